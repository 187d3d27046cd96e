"""`qec-insitu forecast`: the error per round against distance, Λ and its budget."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing
from qec_insitu.cli.help import examples
from qec_insitu.errors import InputError


@click.command(
    "forecast",
    epilog=examples(
        "forecast --model chip.json --distances 3,5,7 --target 1e-9",
        "forecast --model chip.json --circuit d3.stim --circuit d5.stim --scale gate2=0.5",
    ),
)
@options.noise_model("The gate model, twin or noisy circuit of the device.")
@click.option(
    "--distances",
    type=parsing.counts,
    metavar="D,...",
    help="Of surface codes to build, or of the circuits.  [default: 3,5,7]",
)
@click.option("--circuit", "circuits", multiple=True, metavar="F.stim", help="A memory to use in place of those built.")
@options.path("--like", "Build the codes with this memory's gates and schedule.", "F.stim", multiple=True)
@click.option("--rounds", type=parsing.count, metavar="R", help="Of the codes built.  [default: twice the distance]")
@click.option("--target", type=parsing.number, default=1e-9, show_default=True, metavar="P", help="An error per round.")
@click.option("--decoder", metavar="NAME", help="As for predict.")
@options.together(options.beam, options.scale, options.precision(0.04))
@options.path("--table", "Write the error at each distance.", "F.csv")
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    model: str | None,
    table: str | None,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
    **more: Any,
) -> None:
    """Forecast larger codes: Λ, its budget, and the distance for a target."""
    from qec_insitu.files.columns import write_frame
    from qec_insitu.files.outputs import check_outputs

    if model is None:
        raise InputError("name the device's model, with --model.")
    check_outputs([table, report], [model, *more["circuits"], *more["like"]])
    result = qi.forecast(model, seed=seed or 0, workers=inputs.workers_of(workers, scheduler), **more)
    if table is not None:
        write_frame(table, result.to_frame())
    output.show(result, as_json=as_json, report=report)
