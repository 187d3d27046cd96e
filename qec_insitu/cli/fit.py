"""`qec-insitu fit`: a channel's parameters, from records or memory experiments."""

from pathlib import Path
from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing
from qec_insitu.cli.help import examples
from qec_insitu.errors import InputError, warn


@click.command("fit", epilog=examples("fit rounds.parquet --code repetition:3 --channel bitflip"))
@click.argument("sources", metavar="RECORDS | EXPERIMENT...", nargs=-1, required=True)
@options.together(options.code(), options.channel(required=True), options.values, options.exact)
@options.together(options.fitted_readout, options.priors)
@click.option(
    "--method",
    type=click.Choice(["mle", "smc", "qinfer"]),
    default="mle",
    show_default=True,
    help="mle is maximum likelihood. smc and qinfer give a posterior and the evidence.",
)
@options.flag("--per_qubit", "Give each qubit its own parameters.")
@options.flag("--drift", "Follow the rotation through ordered records.")
@click.option("--drift_sd", type=parsing.number, metavar="SD", help="The same, when its step per round is known.")
@options.particles(4000)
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
    method: str,
    **more: Any,
) -> None:
    """Estimate a channel's parameters, from records or from noisy memory experiments."""
    from qec_insitu.data.shots.experiment import as_experiments, files_of
    from qec_insitu.files.columns import write_frame
    from qec_insitu.files.outputs import check_outputs

    chosen = inputs.channel_of(channel, values, priors)
    outputs = [out, table, report]
    executor = inputs.workers_of(workers, scheduler)
    if all(Path(source).is_dir() for source in sources):
        _check_options_for_experiments(code, method)
        runs = as_experiments(sources, circuit=circuit)
        check_outputs(outputs, files_of(runs))
        result = qi.fit_memory(runs, chosen, per_qubit=per_qubit, priors=priors, workers=executor)
    else:
        records, code = _records_and_code(sources, code)
        _check_options_for_records(method)
        check_outputs(outputs, [records])
        walk = drift if drift_sd is None else drift_sd
        result = qi.fit(
            records,
            code,
            chosen,
            priors=priors,
            per_qubit=per_qubit,
            drift=walk,
            method=method,
            workers=executor,
            **more,
        )
    if out is not None:
        result.write_controls(out)
    if table is not None:
        write_frame(table, result.to_frame() if result.track is None else result.track)
    output.show(result, as_json=as_json, report=report)


def _check_options_for_experiments(code: str | None, method: str) -> None:
    unused = ["exact", "readout", "drift", "drift_sd", "particles"]
    if method != "mle":
        unused.append("method")
    inputs.refuse("with experiments", *unused)
    if code is not None:
        warn("--code is not used: the experiments' circuit says what the code is.")


def _records_and_code(sources: tuple[str, ...], code: str | None) -> tuple[str, str]:
    for source in sources:
        if not Path(source).exists():
            raise InputError(f"{source} does not exist.")
    if len(sources) > 1 or code is None:
        raise InputError("give one file of records with its --code, or folders of experiments.")
    return sources[0], code


def _check_options_for_records(method: str) -> None:
    inputs.refuse("with records", "circuit")
    if method == "mle":
        inputs.refuse("with the method mle", "particles")
