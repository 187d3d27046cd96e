from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import options, output


@click.command("validate")
@click.argument("records", required=False)
@options.model
@options.settings
@click.option("--shots", type=options.count, metavar="N", help="Fresh rounds at each setting.  [default: 1e6]")
@click.option(
    "--alpha", type=options.number, default=0.001, show_default=True, help="The p-value below which they disagree."
)
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    records: str | None,
    code: str,
    channel: str,
    values: dict[str, Any],
    exact: bool,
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
        options.channel_of(channel, values),
        controls=options.controls_of(**lists),
        shots=shots,
        exact=exact,
        alpha=alpha,
        seed=seed,
        workers=output.executor(workers, scheduler),
    )
    output.show(result, as_json=as_json, report=report)
    click.get_current_context().exit(0 if result.agrees else 1)
