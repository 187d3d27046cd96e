import re
from collections.abc import Callable
from functools import partial
from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import options, output
from qec_insitu.errors import InputError


@click.command("learn")
@click.argument("folders", metavar="EXPERIMENT...", nargs=-1)
@options.experiment
@options.path("--out", "Write the model. Further circuits get F.2.dem, and so on.", "F.dem")
@options.path("--table", "Write each mechanism's probability and standard error.", "F.csv")
@options.flag("--discover", "Add the mechanisms that the given model lacks.")
@options.flag("--drift", "Find change points, and write each stretch's model as F.from_SHOT.dem.")
@options.flag("--no_pool", "Give the plain inversion, clipped to valid probabilities.")
@click.option("--tune_for", metavar="DECODER", help="Write weights tuned for this decoder. The table stays faithful.")
@options.path("--budget", "Write the noise by gate, measurement and idle.", "F.csv")
@options.path("--budget_circuit", "Write the circuit with that noise.", "F.stim")
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    folders: tuple[str, ...],
    out: str | None,
    table: str | None,
    discover: bool,
    drift: bool,
    no_pool: bool,
    tune_for: str | None,
    budget: str | None,
    budget_circuit: str | None,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
    **files: Any,
) -> None:
    """Learn a detector error model from detection events alone.

    Several experiments on one device are learned together.
    """
    from qec_insitu.data.shots.experiment import files_of
    from qec_insitu.files.outputs import check_outputs

    if out is None:
        options.refuse("without --out", "tune_for")
    runs, executor = options.experiments_of(folders, **files), output.executor(workers, scheduler)
    inputs = files_of(runs)
    check_outputs([out, table, budget, budget_circuit, report], inputs)
    models = qi.learn_together(runs, pool=not no_pool, discover=discover, drift=drift, workers=executor)

    # All is worked out before anything is written, so that a refusal leaves no file.
    writes: dict[str, Callable[[str], None]] = {}
    results: list[Any] = []
    for number, model in enumerate(models, 1):
        suffix = f".{number}" if number > 1 else ""
        results.append(model)
        if out is not None:
            dems = {f"{suffix}.from_{start}": dem for start, _, dem in model.stretches if model.change_points}
            tuned = _tuner(model.dem, tune_for, seed or 0, executor)
            for infix, dem in {suffix: model.dem, **dems}.items():
                writes[_beside(out, infix)] = partial(model.write_dem, dem=tuned(dem))
        writes |= {_beside(table, suffix): model.write_table} if table else {}
        if budget or budget_circuit or report:
            try:
                results.append(found := qi.error_budget(model))
            except InputError:
                if budget or budget_circuit:  # A report does without a budget where there can be none.
                    raise
            writes |= {_beside(budget, suffix): found.write_table} if budget else {}
            writes |= {_beside(budget_circuit, suffix): found.write_circuit} if budget_circuit else {}
    check_outputs([*writes, report], inputs)
    for path, write in writes.items():
        write(path)
    totals = {"shots": sum(model.shots for model in models), "files": list(writes)}
    each = {"models": [model.to_dict() for model in models]} if len(models) > 1 else {}
    output.show(*results, as_json=as_json, report=report, **totals, **each)


def _beside(path: str, infix: str) -> str:
    """A path with something put before its extension.

    >>> _beside("model.dem.gz", ".2")
    'model.2.dem.gz'
    """
    return re.sub(r"(\.[^./]+)?(\.gz)?$", lambda ending: infix + ending[0], path, count=1)


def _tuner(dem: Any, decoder: str | None, seed: int, workers: Any) -> Callable[[Any], Any]:
    if decoder is None:
        return lambda model: model
    from qec_insitu.decoding.tuning import tuner

    return tuner(dem, decoder, None, seed, workers)
