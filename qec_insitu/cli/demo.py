"""`qec-insitu demo`: the whole story on a simulated device."""

import click

import qec_insitu as qi
from qec_insitu.cli import options, output, parsing
from qec_insitu.cli.help import examples


@click.command("demo", epilog=examples("demo --out demo"))
@options.path("--out", "The folder for its files.", "DIR", default="demo", show_default=True)
@click.option(
    "--seed", type=parsing.count, default=1, show_default=True, metavar="N", help="Picks the device's hidden noise."
)
@options.as_json
def command(out: str, seed: int, as_json: bool) -> None:
    """Go from shots to steering on a simulated chip, and write a report."""
    output.show(qi.demo(out, seed=seed), as_json=as_json)
