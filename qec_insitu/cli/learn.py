"""`qec-insitu learn`: a detector error model from detection events."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output
from qec_insitu.cli.help import examples
from qec_insitu.errors import InputError

if TYPE_CHECKING:
    from qec_insitu.parallel import Workers
    from qec_insitu.report.result import Result

_Writers: TypeAlias = dict[str, Callable[[str], None]]
"""For each file that is yet to be written, the function that takes its path and writes it."""
_MOST_IN_FULL = 4
"""The models of more circuits get a row each."""


@click.command(
    "learn",
    epilog=examples(
        "learn run --out learned.dem --report report.html",
        "learn --circuit memory.stim --measurements job.json\n--budget budget.csv",
        "learn run --twin twin.json",
    ),
)
@click.argument("folders", metavar="EXPERIMENT...", nargs=-1)
@options.experiment
@options.path("--out", "Write the model. Further circuits get F.2.dem, and so on.", "F.dem")
@options.path("--table", "Write each mechanism's probability and standard error.", "F.csv")
@options.method
@options.flag("--discover", "Add the mechanisms that the given model lacks.")
@options.flag("--drift", "Find change points, and write each segment's model as F.from_SHOT.dem.")
@options.flag("--no_pool", "Give the plain inversion, clipped to valid probabilities.")
@click.option("--tune_for", metavar="DECODER", help="Write weights tuned for this decoder. The table stays faithful.")
@options.path("--twin", "Write a twin: the model with its leakage, bursts and slow states.", "F.json")
@options.path("--nearest", "Write the twin's moment-matched model, which has no hidden states.", "F.dem")
@options.path("--budget", "Write the noise by gate, measurement and idle.", "F.csv")
@options.path("--budget_circuit", "Write the circuit with that noise.", "F.stim")
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    folders: tuple[str, ...],
    out: str | None,
    table: str | None,
    method: str,
    discover: bool,
    drift: bool,
    no_pool: bool,
    tune_for: str | None,
    twin: str | None,
    nearest: str | None,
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

    An EXPERIMENT is a folder with a circuit and its shots; --circuit with --dets or --measurements names the files
    instead. Several experiments on one device are learned together.
    """
    from qec_insitu.data.shots.experiment import files_of
    from qec_insitu.files.outputs import check_outputs
    from qec_insitu.learning.overview import Overview

    if out is None:
        inputs.refuse("without --out", "tune_for")
    if twin is None:
        inputs.refuse("without --twin", "nearest")
    runs = inputs.experiments_of(folders, **files)
    executor = inputs.workers_of(workers, scheduler)
    if twin is not None and len(runs) > 1:
        raise InputError(f"a twin is learned from one experiment, and {len(runs):,} were given.")
    outputs = [out, table, twin, nearest, budget, budget_circuit, report]
    check_outputs(outputs, files_of(runs))
    first_output = next(filter(None, outputs), None)
    # A twin starts from the moments. If nothing else is asked for, a better plain model would be made for nobody.
    only_twin = twin is not None and not any((out, table, budget, budget_circuit, report, discover, drift))
    method = "moments" if only_twin and method == "auto" else method
    models = qi.learn_together(
        runs, method=method, pool=not no_pool, discover=discover, drift=drift, workers=executor, resume=first_output
    )

    # All is worked out before anything is written, so that a refusal leaves no file.
    are_many = len(models) > _MOST_IN_FULL
    writers: _Writers = {}
    results: list[Result] = []
    for number, model in enumerate(models, 1):
        infix = f".{number}" if number > 1 else ""
        results.append(model)
        if out is not None:
            tuned = None if tune_for is None else _tuner(model, tune_for, seed or 0, executor)
            writers |= _dem_writers(model, out, infix, tuned)
        if table:
            writers[_beside(table, infix)] = model.write_table
        if budget or budget_circuit:
            found = qi.error_budget(model)
            results.append(found)
            writers |= _budget_writers(found, budget, budget_circuit, infix)
        elif report and not are_many:
            with suppress(InputError):  # A report does without a budget where there can be none.
                results.append(qi.error_budget(model))
    if twin is not None:
        learned = qi.learn_twin(runs[0], workers=executor)
        writers[twin] = learned.twin.save
        if nearest is not None:
            writers[nearest] = partial(models[0].write_dem, dem=learned.twin.dem)
        results[:0] = [learned]
        if report and learned.twin.circuit.num_observables:
            results.insert(1, qi.predict(learned.twin, seed=seed or 0, workers=executor))

    check_outputs([*writers, report], files_of(runs))
    for path, write in writers.items():
        write(path)
    for_people = [Overview(models)] if are_many else results[:1] if only_twin else results
    output.show(*results, for_people=for_people, as_json=as_json, report=report, **_totals(models, list(writers)))


def _dem_writers(model: qi.LearnedModel, out: str, infix: str, tuned: Callable[[Any], Any] | None) -> _Writers:
    """The whole model's file, and if the noise changed, one for each segment."""
    dems = {_beside(out, infix): None if tuned is None else tuned(model.dem)}
    if model.change_points:
        for start, _, dem in model.stretches:
            dems[_beside(out, f"{infix}.from_{start}")] = dem if tuned is None else tuned(dem)
    return {path: partial(model.write_dem, dem=dem) for path, dem in dems.items()}


def _budget_writers(budget: qi.ErrorBudget, table: str | None, circuit: str | None, infix: str) -> _Writers:
    writers: _Writers = {}
    if table:
        writers[_beside(table, infix)] = budget.write_table
    if circuit:
        writers[_beside(circuit, infix)] = budget.write_circuit
    return writers


def _totals(models: Sequence[qi.LearnedModel], files: list[str]) -> dict[str, Any]:
    """What the JSON holds beyond the first model's own fields."""
    totals = {"shots": sum(model.shots for model in models), "files": files}
    if len(models) > 1:
        totals["models"] = [model.to_dict() for model in models]
    return totals


def _beside(path: str, infix: str) -> str:
    """A path with something put before its extension.

    >>> _beside("model.dem.gz", ".2")
    'model.2.dem.gz'
    """
    return re.sub(r"(\.[^./]+)?(\.gz)?$", lambda ending: infix + ending[0], path, count=1)


def _tuner(model: qi.LearnedModel, decoder: str, seed: int, workers: Workers) -> Callable[[Any], Any]:
    """What tunes a detector error model for the decoder."""
    from qec_insitu.decoding.decoders import spec_of
    from qec_insitu.decoding.tuning import tuner

    return tuner(qi.load_model(model), spec_of(decoder), None, seed, workers)
