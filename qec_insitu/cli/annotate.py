"""`qec-insitu annotate`: find the detectors of a circuit that has none."""

import click

import qec_insitu as qi
from qec_insitu.cli import options, output
from qec_insitu.cli.help import examples


@click.command("annotate", epilog=examples('annotate memory.qasm --observable "data[0]" --out memory.stim'))
@click.argument("circuit")
@click.option(
    "--observable",
    "observables",
    multiple=True,
    metavar="BITS",
    help="The bits whose parity is a logical observable, such as data[0] or data[0],data[3]. "
    "In a Stim circuit, rec[-1] is the last measurement.",
)
@options.path("--coordinates", "Where the qubits are: a table of qubit, x and y, or a JSON list of [x, y].", "F")
@options.path("--out", "Write the Stim circuit here.", "F.stim", required=True)
@options.as_json
def command(circuit: str, observables: tuple[str, ...], coordinates: str | None, out: str, as_json: bool) -> None:
    """Find the detectors of a .qasm, .qpy or .stim circuit."""
    found = qi.annotate(circuit, observables, coordinates=coordinates, out=out)
    counts = {"detectors": found.num_detectors, "observables": found.num_observables}
    plural = "s" * (found.num_observables != 1)
    text = f"Wrote {out}, with {found.num_detectors:,} detectors and {found.num_observables} observable{plural}."
    output.say(text, counts, as_json)
