"""`qec-insitu apply`: a circuit with a gate model's noise."""

import click

import qec_insitu as qi
from qec_insitu.cli import options, output
from qec_insitu.cli.help import examples


@click.command("apply", epilog=examples("apply chip.json memory.stim --out noisy.stim"))
@click.argument("model")
@click.argument("circuit")
@options.path("--out", "Write the noisy Stim circuit here.", "F.stim", required=True)
@options.as_json
def command(model: str, circuit: str, out: str, as_json: bool) -> None:
    """Put a gate model's noise on any circuit."""
    output.show(qi.apply(model, circuit, out=out), as_json=as_json)
