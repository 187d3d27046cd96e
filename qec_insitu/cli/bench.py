"""`qec-insitu bench`: count each decoder's logical errors under each model."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing
from qec_insitu.cli.help import examples


@click.command(
    "bench",
    epilog=examples("bench run --decoder correlated --decoder best", "bench runs --predictions obs_flips_predicted.01"),
)
@click.argument("folders", metavar="EXPERIMENT...", nargs=-1)
@options.experiment
@click.option(
    "--decoder",
    "decoders",
    multiple=True,
    default=("pymatching", "correlated"),
    show_default=True,
    metavar="NAME",
    help="pymatching, correlated, belief, best, one of sinter's, or module:function.",
)
@options.noise_model("Score this .dem, noisy circuit or twin too.", several=True)
@click.option(
    "--predictions", multiple=True, metavar="NAME", help="Score the predictions of this name in each folder too."
)
@options.together(options.beam, options.method)
@options.flag("--discover", "Add missing mechanisms to the learned model.")
@options.flag("--drift", "Learn a model for each segment between change points.")
@options.flag("--tune", "Also score the learned model tuned for each decoder.")
@click.option(
    "--postselect", type=parsing.indices, metavar="0,3,8:16", help="Discard shots where these detectors fire."
)
@options.flag("--postselect_detectors_with_non_zero_4th_coord", "The same for the detectors so marked, as in sinter.")
@options.path("--out", "Write sinter's CSV. A stopped run then resumes.", "F.csv")
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    folders: tuple[str, ...],
    decoders: tuple[str, ...],
    model: tuple[str, ...],
    predictions: tuple[str, ...],
    beam: int | None,
    method: str,
    discover: bool,
    drift: bool,
    tune: bool,
    postselect: list[int] | None,
    postselect_detectors_with_non_zero_4th_coord: bool,
    out: str | None,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
    **files: Any,
) -> None:
    """Count logical errors on shots that the model was not learned from, and measure Λ."""
    from qec_insitu.data.shots.experiment import files_of
    from qec_insitu.decoding.shipped import prediction_files
    from qec_insitu.files.outputs import check_outputs

    if postselect is not None:
        inputs.refuse("with --postselect", "postselect_detectors_with_non_zero_4th_coord")
    runs = inputs.experiments_of(folders, **files)
    check_outputs([out, report], [*model, *files_of(runs), *prediction_files(predictions, runs)])
    result = qi.bench(
        runs,
        decoders=decoders,
        models=model,
        predictions=predictions,
        beam=beam,
        method=method,
        discover=discover,
        drift=drift,
        tune=tune,
        postselect=postselect or postselect_detectors_with_non_zero_4th_coord,
        out=out,
        seed=seed or 0,
        workers=inputs.workers_of(workers, scheduler),
    )
    output.show(result, as_json=as_json, report=report)
