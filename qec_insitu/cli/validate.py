"""`qec-insitu validate`: test a likelihood against records or a circuit."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing


@click.command("validate")
@click.argument("records", required=False)
@options.model
@options.settings
@click.option("--shots", type=parsing.count, metavar="N", help="Fresh rounds at each setting.  [default: 1e6]")
@click.option(
    "--alpha", type=parsing.number, default=0.001, show_default=True, help="The p-value below which they disagree."
)
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    records: str | None,
    code: str,
    channel: str,
    values: dict[str, Any],
    exact: bool,
    readout: float,
    shots: int | None,
    alpha: float,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
    **lists: Any,
) -> None:
    """Test the likelihood against RECORDS, or against fresh samples of the circuit.

    The exit status is 1 if they disagree.
    """
    from qec_insitu.files.outputs import check_outputs

    check_outputs([report], [records, lists["controls"]])
    result = qi.validate(
        records,
        code,
        inputs.channel_of(channel, values),
        controls=inputs.controls_of(**lists),
        shots=shots,
        exact=exact,
        readout=readout,
        alpha=alpha,
        seed=seed,
        workers=inputs.workers_of(workers, scheduler),
    )
    output.show(result, as_json=as_json, report=report)
    click.get_current_context().exit(0 if result.agrees else 1)
