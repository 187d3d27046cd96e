"""`qec-insitu circuit`: the Stim circuit of a code under a channel."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output
from qec_insitu.cli.help import examples


@click.command(
    "circuit",
    epilog=examples(
        "circuit --code repetition:3 --channel bitflip --set omega=1 --tau 0.7",
        "circuit --code surface:3 --channel flips --rounds 5 --noise 0.003\n--out memory.stim",
    ),
)
@options.together(options.code(required=True), options.channel(required=True), options.values, options.readout)
@click.option("--exact", is_flag=True, hidden=True)  # Known only so that its refusal can say why.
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
    """Write the Stim circuit of one round, or of a memory."""
    from qec_insitu.dem.stim_files import circuit_text, file_text
    from qec_insitu.files.outputs import write_text

    inputs.refuse("with a circuit: Stim simulates Pauli noise only", "exact")
    chosen = inputs.channel_of(channel, values)
    rotation = inputs.rotation_of(omega_c, omega_cy, omega_cz)
    circuit = qi.circuit(code, chosen, omega_c=rotation, **more)
    if out is not None:
        write_text(out, file_text(circuit))
    text = circuit_text(circuit)
    fields = {"circuit": text, "detectors": circuit.num_detectors}
    output.say(f"Wrote {out}." if out else text.rstrip(), fields, as_json)
