"""Counts logical errors, always on shots that the model was not learned from."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import stim

from qec_insitu import parallel
from qec_insitu.data.shots.experiment import Experiment, checked_experiments, files_of, identity_of
from qec_insitu.decoding.decoders import check_beam, decoder_identity, decoder_names
from qec_insitu.decoding.discards import Postselection
from qec_insitu.decoding.held_out import HeldOutJob, Learning, count_failures
from qec_insitu.decoding.models import read_model, was_learned_from
from qec_insitu.decoding.scores import Benchmark
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike, check_outputs

_OUR_MODELS = {"given", "learned", "tuned"}


def bench(
    experiments: Experiment | PathLike | Iterable[Experiment | PathLike],
    *,
    decoders: Sequence[str] = ("pymatching", "correlated"),
    dems: Mapping[str, stim.DetectorErrorModel] | Sequence[PathLike] = (),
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
            that returns a `sinter.Decoder` or a dictionary of them.
        dems: Further models to score, by name or as files.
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
    names = _each_decoder(decoders)
    check_beam(beam, names)
    learning = Learning(method, discover, drift)
    check_outputs([out], files_of(runs))
    others = _other_models(dems, runs)
    chosen = list(postselect) if isinstance(postselect, Iterable) else postselect  # Each experiment reads it.
    labelled = zip(runs, _labels(runs), strict=True)
    jobs = [HeldOutJob(run, label, names, beam, others, chosen) for run, label in labelled]
    identity = None
    if out is not None:
        inputs = [(identity_of(run), job.fingerprint, job.fixed_models) for run, job in zip(runs, jobs, strict=True)]
        identity = (inputs, list(map(decoder_identity, names)), beam, learning, tune)
    with Journal(out, identity, seed) as journal:
        # Learning is cheap and repeats exactly, so only the decoding is kept for resuming.
        for job in jobs:
            job.learn(learning, tuning_seed=journal.seed if tune else None, workers=workers)
        results = journal.run(count_failures, (task for job in jobs for task in job.tasks()), workers)
        with parallel.progress("decoding", sum(run.shots for run in runs)) as advance:
            result = Benchmark([job.tally(results, advance) for job in jobs])
        if not all(fit["fits"] for fit in result.error_per_round):
            warn("the logical errors do not grow with the rounds as one error per round would make them.")
        if emptied := {row["experiment"] for row in result.results if row["discards"] == row["shots"]}:
            warn(f"every shot of {listing(sorted(emptied))} was discarded, so there is no rate of errors.")
        if out is not None:
            result.write_csv(out)
    return result


def _each_decoder(decoders: Sequence[str]) -> list[str]:
    listed = dict.fromkeys([decoders] if isinstance(decoders, str) else decoders)
    names = [name for given in listed for name in decoder_names(given)]
    if not names:
        raise InputError("no decoder was given.")
    return names


def _labels(runs: Sequence[Experiment]) -> list[str]:
    """The experiments' names, numbered where two are the same."""
    times_used = Counter(run.name for run in runs)
    return [run.name if times_used[run.name] == 1 else f"{run.name} ({number})" for number, run in enumerate(runs, 1)]


def _other_models(
    dems: Mapping[str, stim.DetectorErrorModel] | Sequence[PathLike], runs: Sequence[Experiment]
) -> dict[str, stim.DetectorErrorModel]:
    if isinstance(dems, Mapping):
        models = dict(dems)
    else:
        models = _read_models([dems] if isinstance(dems, str | Path) else dems, runs)
    if reserved := models.keys() & _OUR_MODELS:
        raise InputError(f"a model cannot be named {reserved.pop()}: that is one of our own.")
    return models


def _read_models(paths: Sequence[PathLike], runs: Sequence[Experiment]) -> dict[str, stim.DetectorErrorModel]:
    names = [Path(path).name for path in paths]
    models = {}
    for path, name in zip(paths, names, strict=True):
        models[name if names.count(name) == 1 else str(path)] = read_model(path)
        if any(was_learned_from(path, run) for run in runs):
            warn(f"{path} was learned from these very shots, so its score flatters it. `learned` is held out.")
    return models
