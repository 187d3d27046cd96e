"""`qec-insitu validate`: test a likelihood against records or a circuit, or a model against an experiment."""

from pathlib import Path
from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing
from qec_insitu.cli.help import examples
from qec_insitu.errors import InputError

_CONTROLS = ("tau", "omega_c", "omega_cy", "omega_cz", "controls")
_OF_RECORDS = ("code", "channel", "values", "exact", "readout", "shots", *_CONTROLS)


@click.command(
    "validate",
    epilog=examples(
        "validate run --model learned.dem",
        "validate rounds.parquet --code repetition:3 --channel bitflip\n--set omega=1 --set gamma=0.01",
    ),
)
@click.argument("records", metavar="[RECORDS | EXPERIMENT]", required=False)
@options.together(options.code(), options.channel(), options.values, options.exact, options.readout)
@options.settings
@click.option("--shots", type=parsing.count, metavar="N", help="Fresh rounds at each setting.  [default: 1e6]")
@options.noise_model("Test this .dem, noisy circuit or twin against the EXPERIMENT.")
@options.together(options.beam, options.experiment)
@click.option(
    "--alpha", type=parsing.number, default=0.001, show_default=True, help="The p-value below which they disagree."
)
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    records: str | None,
    model: str | None,
    beam: int | None,
    alpha: float,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
    **more: Any,
) -> None:
    """Test a channel against RECORDS or fresh samples of its circuit, or a model against an EXPERIMENT.

    The exit status is 1 if they disagree.
    """
    from qec_insitu.data.shots.experiment import files_of
    from qec_insitu.files.outputs import check_outputs

    of_records = {name: more.pop(name) for name in _OF_RECORDS}
    job: dict[str, Any] = {"alpha": alpha, "workers": inputs.workers_of(workers, scheduler)}
    result: qi.Validation | qi.ModelValidation
    if model is None:
        if records is not None and Path(records).is_dir():
            raise InputError(f"{records} is a folder. To test a model against an experiment, name it with --model.")
        inputs.refuse("without --model", "beam", *more)
        check_outputs([report], [records, of_records["controls"]])
        result = _validate_channel(records, seed, job, **of_records)
    else:
        inputs.refuse("with --model", *_OF_RECORDS)
        run = inputs.one_experiment(records, model, **more)
        check_outputs([report], [model, *files_of([run])])
        result = qi.validate_model(run, model, beam=beam, seed=seed or 0, **job)
    output.show(result, as_json=as_json, report=report)
    click.get_current_context().exit(0 if result.agrees else 1)


def _validate_channel(
    records: str | None,
    seed: int | None,
    job: dict[str, Any],
    code: str | None,
    channel: str | None,
    values: dict[str, Any],
    **more: Any,
) -> "qi.Validation":
    if code is None or channel is None:
        raise InputError("give --code and --channel, or an experiment and its --model.")
    controls = inputs.controls_of(**{name: more.pop(name) for name in _CONTROLS})
    return qi.validate(records, code, inputs.channel_of(channel, values), controls=controls, seed=seed, **job, **more)
