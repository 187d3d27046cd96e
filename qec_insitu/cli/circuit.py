from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import options, output


@click.command("circuit")
@options.together(options.code(required=True), options.channel(required=True), options.values)
@click.option("--exact", is_flag=True, hidden=True)
@options.setting
@options.memory
@options.path("--out", "Write it to this file instead.")
@options.as_json
def command(
    code: str,
    channel: str,
    values: dict[str, Any],
    exact: bool,
    omega_c: Any,
    omega_cy: Any,
    omega_cz: Any,
    out: str | None,
    as_json: bool,
    **more: Any,
) -> None:
    """The Stim circuit of one round, or of a memory."""
    from qec_insitu.dem.stim_files import circuit_text, file_text
    from qec_insitu.files.outputs import write_text

    options.refuse("with a circuit: Stim simulates Pauli noise only", "exact")
    circuit = qi.circuit(
        code, options.channel_of(channel, values), omega_c=options.rotation_of(omega_c, omega_cy, omega_cz), **more
    )
    text = circuit_text(circuit)
    if out is not None:
        write_text(out, file_text(circuit))
    output.say(
        f"Wrote {out}." if out else text.rstrip(), {"circuit": text, "detectors": circuit.num_detectors}, as_json
    )
