"""Counts logical errors, always on shots that the model was not learned from."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from qec_insitu import parallel
from qec_insitu.data.shots.experiment import Experiment, checked_experiments, files_of
from qec_insitu.decoding.collector import collect
from qec_insitu.decoding.decoders import DecoderLike, specs_of
from qec_insitu.decoding.held_out import HeldOut, Learning
from qec_insitu.decoding.postselection import Postselection
from qec_insitu.decoding.scores import Benchmark
from qec_insitu.dem.stim_files import Structure
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike, check_outputs, is_path
from qec_insitu.twin.loader import Model, load_model
from qec_insitu.twin.model import NoiseModel, was_learned_from

_Models: TypeAlias = Model | Sequence[Model] | Mapping[str, Model]

_OUR_MODELS = {"given", "learned", "tuned"}


def bench(
    experiments: Experiment | PathLike | Iterable[Experiment | PathLike],
    *,
    decoders: DecoderLike | Sequence[DecoderLike] = ("pymatching", "correlated"),
    models: _Models = (),
    dems: _Models = (),
    beam: int | None = None,
    method: str = "auto",
    discover: bool = False,
    drift: bool = False,
    tune: bool = False,
    postselect: Postselection = False,
    out: PathLike | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> Benchmark:
    """Counts each decoder's logical errors with the given model, with the learned one, and with any others.

    A model learned from the even shots decodes the odd ones, and the reverse, so none is scored on its own shots.

    Args:
        experiments: One or more experiments with logical outcomes, or their folders.
        decoders: Names: pymatching, correlated, belief, best, one of sinter's, or `module:function` for a function
            that returns a `sinter.Decoder` or a dictionary of them. Such a decoder or dictionary may be given itself.
        models: Further models to score, each as `load_model` takes it: one, a list, or a dictionary by name.
        dems: Another name for `models`.
        beam: The most states that `best` keeps where it is pruned, by default 256.
        method: As for `learn`.
        discover: As for `learn`.
        drift: As for `learn`. Each stretch of shots is then decoded with its own model.
        tune: Whether to score the learned model tuned for each decoder as well.
        postselect: Detectors that discard a shot when they fire: their indices, or a function of a detector's index
            and coordinates, or True for those whose fourth coordinate is not 0, as in sinter. The models are still
            learned from all the shots.
        out: A file for the result, as sinter's CSV. A stopped run with the same arguments then resumes.
        seed: Makes the tuning repeatable. None takes a fresh seed.
        workers: A number of processes, an executor, or None for a process on each core.

    Returns:
        The errors with their 95% intervals, paired differences, and the error per round of a memory of several lengths.

    Raises:
        InputError: An experiment has no logical outcomes, a decoder is unknown or cannot represent a model, a
            model is of another size, or `postselect` chooses no detector.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:3", qi.Flips(p=0.05), rounds=2, noise=0.01)
        >>> scores = qi.bench(qi.sample_circuit(memory, shots=10**4, seed=1), decoders=["pymatching"])
        >>> [(row["model"], row["shots"]) for row in scores.results]
        [('given', 10000), ('learned', 10000)]
    """
    runs = checked_experiments(experiments)
    specs = specs_of(decoders, beam)
    learning = Learning(method, discover, drift)
    check_outputs([out], files_of(runs))
    others = _other_models([*_named(models), *_named(dems)], runs)
    chosen = list(postselect) if isinstance(postselect, Iterable) else postselect  # Each experiment reads it.
    parts = [HeldOut(run, label, specs, others, chosen) for run, label in zip(runs, _labels(runs), strict=True)]
    identity = (
        None
        if out is None
        else ([part.identity() for part in parts], [spec.identity() for spec in specs], learning, tune)
    )
    with Journal(out, identity, seed) as journal:
        # Learning repeats exactly, so only the decoding is kept for resuming.
        for part in parts:
            part.learn(learning, tuning_seed=journal.seed if tune else None, workers=workers)
        counts = iter(collect([job for part in parts for job in part.jobs()], "decoding", workers, journal))
        result = Benchmark([part.tally(counts) for part in parts])
        if not all(fit["fits"] for fit in result.error_per_round):
            warn("the logical errors do not grow with the rounds as one error per round would make them.")
        if emptied := {row["experiment"] for row in result.results if row["discards"] == row["shots"]}:
            warn(f"every shot of {listing(sorted(emptied))} was discarded, so there is no rate of errors.")
        if out is not None:
            result.write_csv(out)
    return result


def _labels(runs: Sequence[Experiment]) -> list[str]:
    """The experiments' names, numbered where two are the same."""
    times_used = Counter(run.name for run in runs)
    return [run.name if times_used[run.name] == 1 else f"{run.name} ({number})" for number, run in enumerate(runs, 1)]


def _named(models: _Models) -> list[tuple[str, Model]]:
    """A file goes by its own name, or by its path if two share that. Anything else is numbered."""
    if isinstance(models, Mapping):
        return list(models.items())
    listed = list(models) if isinstance(models, Iterable) and not isinstance(models, str | Structure) else [models]
    names = [Path(model).name if is_path(model) else f"model {number}" for number, model in enumerate(listed, 1)]
    return [(name if names.count(name) == 1 else str(model), model) for name, model in zip(names, listed, strict=True)]


def _other_models(named: Sequence[tuple[str, Model]], runs: Sequence[Experiment]) -> dict[str, NoiseModel]:
    models: dict[str, NoiseModel] = {}
    for name, source in named:
        if name in _OUR_MODELS:
            raise InputError(f"a model cannot be named {name}: that is one of our own.")
        models[name] = load_model(source)
        if any(was_learned_from(models[name], run) for run in runs):
            warn(f"{name} was learned from these very shots, so its score flatters it. `learned` is held out.")
    return models
