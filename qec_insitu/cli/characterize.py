"""`qec-insitu characterize`: the noise of each operation on a chip."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output
from qec_insitu.cli.help import examples


@click.command(
    "characterize",
    epilog=examples("characterize run --out chip.json --report chip.html"),
)
@click.argument("folders", metavar="EXPERIMENT...", nargs=-1)
@options.experiment
@options.path("--out", "Write the gate model.", "F.json")
@options.path("--table", "Write each operation's rate and interval.", "F.csv")
@options.flag(
    "--plain", "No hidden states: leakage and bursts count as the operations' errors. Quicker, and rates are higher."
)
@options.path(
    "--calibration", "Reported errors: a noisy circuit, or a table of gate, qubits and error.", "F", multiple=True
)
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    folders: tuple[str, ...],
    out: str | None,
    table: str | None,
    plain: bool,
    calibration: tuple[str, ...],
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
    **files: Any,
) -> None:
    """Learn the error of each gate, readout and wait on a chip.

    An EXPERIMENT is as for learn. Give all that the chip has run: other bases, lengths and patches tell more
    operations apart.
    """
    from qec_insitu.data.shots.experiment import files_of
    from qec_insitu.files.outputs import check_outputs

    runs = inputs.experiments_of(folders, **files)
    check_outputs([out, table, report], [*files_of(runs), *calibration])
    executor = inputs.workers_of(workers, scheduler)
    model = qi.characterize(runs, plain=plain, calibration=calibration or None, seed=seed or 0, workers=executor)
    if out is not None:
        model.save(out)
    if table is not None:
        model.write_table(table)
    output.show(model, as_json=as_json, report=report)
