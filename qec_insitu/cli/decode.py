"""`qec-insitu decode`: each shot's prediction, confidence and log-likelihood."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output
from qec_insitu.cli.help import examples
from qec_insitu.errors import InputError


@click.command("decode", epilog=examples("decode run --model learned.dem --out predictions.csv"))
@click.argument("folder", metavar="EXPERIMENT", required=False)
@options.experiment
@options.noise_model("The .dem, noisy circuit or twin to decode with.")
@click.option(
    "--decoder",
    default="best",
    show_default=True,
    metavar="NAME",
    help="best, belief, correlated, pymatching, one of sinter's, or module:function.",
)
@options.beam
@options.path(
    "--out", "A row per shot as .csv or .parquet, or the predictions in one of Stim's formats.", required=True
)
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    folder: str | None,
    model: str | None,
    decoder: str,
    beam: int | None,
    out: str,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
    **files: Any,
) -> None:
    """Predict each shot's observables, with a confidence. No logical outcomes are needed."""
    from qec_insitu.data.shots.experiment import files_of
    from qec_insitu.files.outputs import check_outputs

    if model is None:
        raise InputError("name the model to decode with, with --model.")
    run = inputs.one_experiment(folder, model, **files)
    check_outputs([out, report], [model, *files_of([run])])
    executor = inputs.workers_of(workers, scheduler)
    result = qi.decode(run, model, decoder=decoder, beam=beam, out=out, seed=seed or 0, workers=executor)
    output.show(result, as_json=as_json, report=report, out=out)
