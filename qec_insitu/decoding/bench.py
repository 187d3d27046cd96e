"""Counts logical errors, always on shots that the model was not learned from."""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, as_experiments, files_of, recording_of
from qec_insitu.decoding.decoders import compile_decoder, compiled_from_text, decoder_names
from qec_insitu.decoding.scores import Benchmark, Tally
from qec_insitu.decoding.tuning import tuner
from qec_insitu.dem.instructions import rounds_of
from qec_insitu.dem.layout import layout_of
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.stim_files import read_structure
from qec_insitu.errors import InputError, InsituWarning, warn
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike, check_outputs
from qec_insitu.files.streams import text_blocks
from qec_insitu.learning.learned import LEARNED_FROM
from qec_insitu.learning.learner import learn


def bench(
    experiments: Experiment | PathLike | Iterable[Experiment | PathLike],
    *,
    decoders: Sequence[str] = ("pymatching", "correlated"),
    dems: Mapping[str, stim.DetectorErrorModel] | Sequence[PathLike] = (),
    discover: bool = False,
    drift: bool = False,
    tune: bool = False,
    out: PathLike | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> Benchmark:
    """Each decoder with the given model, the learned one, and any `dems` by name or file.

    A model learned from the even shots decodes the odd ones, and the reverse; `discover` and `drift` are as for
    `learn`, and `tune` adds that model tuned for each decoder. With `out`, the result is written as sinter's CSV, and
    a stopped run resumes.
    """
    runs = as_experiments(experiments)
    listed = dict.fromkeys([decoders] if isinstance(decoders, str) else decoders)
    if not (names := [name for given in listed for name in decoder_names(given)]):
        raise InputError("no decoder was given.")
    dems = [dems] if isinstance(dems, str | Path) else dems
    check_outputs([out], files_of(runs))
    others = dict(dems) if isinstance(dems, Mapping) else _read_models(dems, runs)
    if reserved := others.keys() & {"given", "learned", "tuned"}:
        raise InputError(f"a model cannot be named {reserved.pop()}: that is one of our own.")
    alike = Counter(run.name for run in runs)
    labels = [run.name if alike[run.name] == 1 else f"{run.name} ({number})" for number, run in enumerate(runs, 1)]
    jobs = [_Job(run, label, names, others) for run, label in zip(runs, labels, strict=True)]
    identity = [(job.fingerprint, job.fixed) for job in jobs], names, discover, drift, tune
    with Journal(out, identity, seed) as journal:
        # Learning is cheap and repeats exactly, so only the decoding is kept for resuming.
        for job in jobs:
            job.learn(discover, drift, journal.seed if tune else None, workers)
        results = journal.run(_decode, (task for job in jobs for task in job.tasks()), workers)
        with parallel.progress("decoding", sum(run.shots for run in runs)) as advance:
            result = Benchmark([job.tally(results, advance) for job in jobs])
        if out is not None:
            result.write_csv(out)
    return result


def _read_models(paths: Sequence[PathLike], runs: Sequence[Experiment]) -> dict[str, stim.DetectorErrorModel]:
    names, models = [Path(path).name for path in paths], {}
    for path, name in zip(paths, names, strict=True):
        model = read_structure(path)
        if isinstance(model, stim.Circuit):
            model = (mechanisms := Mechanisms.of(model)).dem(mechanisms.given)
        seen = next(text_blocks(Path(path)), "")[:1000].partition(LEARNED_FROM)[2]
        if any(recording_of(run).dets.fingerprint() in seen for run in runs):
            warn(f"{path} was learned from these very shots, so its score flatters it. `learned` is held out.")
        models[name if names.count(name) == 1 else str(path)] = model
    return models


class _Job:
    """One experiment, in pieces that each have their own held-out models."""

    def __init__(
        self, experiment: Experiment, label: str, decoders: list[str], others: Mapping[str, stim.DetectorErrorModel]
    ) -> None:
        recording = recording_of(experiment)
        if recording.obs is None:
            raise InputError(f"{label} has no logical outcomes to count errors by. Name them with --obs.")
        if experiment.shots < 2:
            raise InputError(f"{label} has one shot, and a model must be learned from some and scored on others.")
        self._experiment, self._label, self._decoders = experiment, label, decoders
        self.fingerprint = recording.dets.fingerprint() + recording.obs.fingerprint()
        circuit, mechanisms = experiment.circuit, Mechanisms.of(experiment.circuit)
        self._layout = layout_of(mechanisms)
        given = mechanisms.dem(mechanisms.given) if isinstance(circuit, stim.Circuit) else circuit
        for name, dem in others.items():
            sizes = [(model.num_detectors, model.num_observables) for model in (dem, given)]
            if sizes[0] != sizes[1]:
                raise InputError(f"{name} has {sizes[0]} detectors and observables, and {label} has {sizes[1]}.")
        for decoder in decoders:
            compile_decoder(decoder, given)  # Refuses a model that it cannot represent, before any work.
        self.fixed = {name: str(dem) for name, dem in {"given": given, **others}.items()}
        self._pieces: list[tuple[Experiment, dict[tuple[str, str], str]]] = []
        """Some shots, and the text of the model that each decoder and model name stands for on them."""

    def learn(self, discover: bool, drift: bool, tuning_seed: int | None, workers: parallel.Workers) -> None:
        for parity in (0, 1):
            half, held_out = self._experiment[parity::2], self._experiment[1 - parity :: 2]
            half.name = f"half of {self._label}"
            with warnings.catch_warnings():
                if parity:  # The other half has given the same warnings.
                    warnings.simplefilter("ignore", InsituWarning)
                model = learn(half, discover=discover, drift=drift, workers=workers)
            tuned = [] if tuning_seed is None else self._decoders
            tuners = {decoder: tuner(model.dem, decoder, None, tuning_seed, workers) for decoder in tuned}
            for start, stop, dem in model.stretches:
                texts = {"given": self.fixed["given"], "learned": str(dem), **self.fixed}
                models: dict[tuple[str, str], str] = {}
                for decoder in self._decoders:
                    models |= {(decoder, name): text for name, text in texts.items()}
                    if tuners:
                        models[decoder, "tuned"] = str(tuners[decoder](dem))
                self._pieces.append((held_out[start : stop if stop < model.shots else None], models))

    def _chunks(self) -> Iterator[tuple[Experiment, dict[tuple[str, str], str]]]:
        for shots, models in self._pieces:
            for start, stop in parallel.spans(0, shots.shots, max(2**20 // recording_of(shots).dets.width, 2048)):
                yield shots[start:stop], models

    def tasks(self) -> Iterator[tuple[Any, ...]]:
        for chunk, models in self._chunks():
            entries = [(decoder, text) for (decoder, _), text in models.items()]
            yield entries, chunk.detection_events(), chunk.observables()

    def tally(self, results: Iterator[Array], advance: Callable[[int], None]) -> Tally:
        """Takes the results of its own tasks."""
        total, circuit = np.zeros(()), self._experiment.circuit
        for chunk, _ in self._chunks():
            total = total + next(results)
            advance(chunk.shots)
        return Tally(
            experiment=self._label,
            fingerprint=self.fingerprint,
            shots=self._experiment.shots,
            rounds=rounds_of(circuit) if isinstance(circuit, stim.Circuit) else self._layout.rounds,
            stabilizers=len(np.unique(self._layout.site)),
            patch=self._layout.patch,
            entries=list(self._pieces[0][1]),
            together=total[:-1].astype(np.int64),
            seconds=total[-1],
        )


def _decode(entries: Sequence[tuple[str, str]], dets: Array, obs: Array) -> Array:
    """The shots on which each two entries both fail, and in a last row each one's seconds."""
    failed, seconds = np.empty((len(entries), len(dets))), []
    for row, entry in zip(failed, entries, strict=True):
        decode, started = compiled_from_text(*entry), time.perf_counter()
        row[:] = (decode(dets) != obs).any(axis=1)
        seconds.append(time.perf_counter() - started)
    return np.vstack([failed @ failed.T, seconds])
