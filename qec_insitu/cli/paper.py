"""`qec-insitu paper`: the figures and numbers of the paper."""

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing
from qec_insitu.cli.help import examples


@click.command("paper", epilog=examples("paper --out paper"))
@options.path("--out", "The folder for the figures and their numbers.", "DIR", required=True)
@click.option(
    "--runs", type=parsing.count, default=100, show_default=True, metavar="K", help="Simulated devices for each curve."
)
@click.option(
    "--rounds", type=parsing.count, default=10_000, show_default=True, metavar="N", help="Of each closed loop."
)
@options.together(options.seed, options.workers, options.as_json)
def command(
    out: str, runs: int, rounds: int, seed: int | None, workers: int | None, scheduler: str | None, as_json: bool
) -> None:
    """Reproduce the figures and numbers of Combes et al. (2014)."""
    story = qi.paper(out, runs=runs, rounds=rounds, seed=seed or 0, workers=inputs.workers_of(workers, scheduler))
    output.show(story, as_json=as_json)
