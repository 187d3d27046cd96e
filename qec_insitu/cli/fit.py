from pathlib import Path
from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import options, output
from qec_insitu.errors import InputError, warn


@click.command("fit")
@click.argument("sources", metavar="RECORDS | EXPERIMENT...", nargs=-1, required=True)
@options.together(options.code(), options.channel(required=True), options.values, options.exact, options.priors)
@click.option("--method", type=click.Choice(["mle", "smc", "qinfer"]), default="mle", show_default=True)
@options.flag("--per_qubit", "Give each qubit its own parameters.")
@options.flag("--drift", "Follow the rotation through ordered records.")
@click.option("--drift_sd", type=options.number, metavar="SD", help="The same, when its step a round is known.")
@click.option("--particles", type=options.count, default=4000, show_default=True, metavar="N")
@options.path("--circuit", "The experiments' circuit, instead of their own.")
@options.path("--out", "Write the controls that cancel the estimated rotation.", "controls.json")
@options.path("--table", "Write the estimates, or with --drift the track.", "F.csv")
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    sources: tuple[str, ...],
    code: str | None,
    channel: str,
    values: dict[str, Any],
    priors: dict[str, str],
    per_qubit: bool,
    drift: bool,
    drift_sd: float | None,
    circuit: str | None,
    out: str | None,
    table: str | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
    **more: Any,
) -> None:
    """Estimate a channel's parameters, from records or from noisy memory experiments."""
    from qec_insitu.data.shots.experiment import as_experiments, files_of
    from qec_insitu.files.columns import write_frame
    from qec_insitu.files.outputs import check_outputs

    chosen = options.channel_of(channel, values, priors)
    if all(Path(source).is_dir() for source in sources):
        options.refuse(
            "with experiments",
            "exact",
            "drift",
            "drift_sd",
            "particles",
            *(["method"] if more["method"] != "mle" else []),
        )
        if code is not None:
            warn("--code is not used: the experiments' circuit says what the code is.")
        runs = as_experiments(sources, circuit=circuit)
        check_outputs([out, table, report], files_of(runs))
        result = qi.fit_memory(
            runs, chosen, per_qubit=per_qubit, priors=priors, workers=output.executor(workers, scheduler)
        )
    elif missing := [source for source in sources if not Path(source).exists()]:
        raise InputError(f"{missing[0]} does not exist.")
    elif len(sources) > 1 or code is None:
        raise InputError("give one file of records with its --code, or folders of experiments.")
    else:
        options.refuse("with records", "circuit", "scheduler")
        if more["method"] == "mle":
            options.refuse("with the method mle", "particles")
        check_outputs([out, table, report], sources)
        result = qi.fit(
            sources[0],
            code,
            chosen,
            priors=priors,
            per_qubit=per_qubit,
            drift=drift if drift_sd is None else drift_sd,
            **more,
        )
    if out is not None:
        result.write_controls(out)
    if table is not None:
        write_frame(table, result.to_frame() if result.track is None else result.track)
    output.show(result, as_json=as_json, report=report)
