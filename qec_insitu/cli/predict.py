"""`qec-insitu predict`: a decoder's logical error rate on a twin or a model, and what causes it."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing
from qec_insitu.cli.help import examples
from qec_insitu.errors import InputError


@click.command(
    "predict",
    epilog=examples("predict --model twin.json", "predict --model chip.json --circuit memory.stim --scale gate2=0.5"),
)
@options.noise_model("The gate model, twin, .dem or noisy circuit to sample.")
@click.option("--decoder", metavar="NAME", help="As for decode.  [default: correlated, or best if errors are no edges]")
@options.beam
@options.path("--circuit", "The circuit for a gate model; one of more rounds for a twin; or a .dem's own.", "F.stim")
@click.option("--without", multiple=True, metavar="SOURCE", help='Take a source away: leakage, or "qubit 7", say.')
@options.scale
@click.option(
    "--shots",
    type=parsing.count,
    metavar="N",
    help="Just sample this many.  [default: until 20,000 fail, or else split]",
)
@options.precision(0.06)
@options.path("--table", "Write every source's share.", "F.csv")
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
    """Predict a decoder's logical error rate, and say what to fix first."""
    from qec_insitu.files.columns import write_frame
    from qec_insitu.files.outputs import check_outputs

    if model is None:
        raise InputError("name the model to sample, with --model.")
    check_outputs([table, report], [model, more["circuit"]])
    result = qi.predict(model, seed=seed or 0, workers=inputs.workers_of(workers, scheduler), **more)
    if table is not None:
        write_frame(table, result.to_frame())
    output.show(result, as_json=as_json, report=report)
