"""`qec-insitu changes`: which operations differ between two runs of a chip."""

from pathlib import Path
from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing
from qec_insitu.cli.help import examples


@click.command("changes", epilog=examples("changes monday tuesday", "changes monday.json tuesday.json --json"))
@click.argument("before")
@click.argument("after")
@click.option(
    "--alpha", type=parsing.number, default=0.01, show_default=True, help="The share of the changes that may be false."
)
@options.path("--table", "Write each change.", "F.csv")
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    before: str,
    after: str,
    alpha: float,
    table: str | None,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
) -> None:
    """Find the operations whose errors changed.

    BEFORE and AFTER are each a gate model, an experiment's folder, or a folder of experiments.
    """
    from qec_insitu.data.shots.experiment import checked_experiments, files_of
    from qec_insitu.files.columns import write_frame
    from qec_insitu.files.outputs import check_outputs

    sides: list[Any] = [side if Path(side).is_file() else checked_experiments(side) for side in (before, after)]
    check_outputs(
        [table, report], [file for side in sides for file in ([side] if isinstance(side, str) else files_of(side))]
    )
    found = qi.changes(*sides, alpha=alpha, seed=seed or 0, workers=inputs.workers_of(workers, scheduler))
    if table is not None:
        write_frame(table, found.to_frame())
    output.show(found, as_json=as_json, report=report)
