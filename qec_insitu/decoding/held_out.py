"""One experiment's part of a benchmark: each half of its shots is decoded with models learned from the other."""

import hashlib
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, blueprint_of, recording_of
from qec_insitu.data.shots.fitness import sample_of
from qec_insitu.data.shots.measurements import has_pauli_observable
from qec_insitu.decoding.decoders import compile_decoder, compiled_from_text
from qec_insitu.decoding.tally import Entry, Tally
from qec_insitu.decoding.tuning import tuner
from qec_insitu.dem.stim_files import file_text
from qec_insitu.errors import InputError, InsituWarning
from qec_insitu.learning.learner import learn

_CHUNK_DETECTORS = 2**20
"""Shots times detectors in a task: enough that sending its models costs little beside decoding it."""
_FEWEST_CHUNK_SHOTS = 2048


class _Piece(NamedTuple):
    """Some shots, and the text of the model that each entry stands for on them."""

    shots: Experiment
    models: dict[Entry, str]


class HeldOutJob:
    def __init__(
        self, experiment: Experiment, label: str, decoders: Sequence[str], others: Mapping[str, stim.DetectorErrorModel]
    ) -> None:
        recording = recording_of(experiment)
        if recording.obs is None:
            why = (
                "Measurements do not hold an observable with Pauli targets. "
                if has_pauli_observable(experiment.circuit)
                else ""
            )
            raise InputError(f"{label} has no logical outcomes to count errors by. {why}Name them with --obs.")
        if experiment.shots < 2:
            raise InputError(f"{label} has one shot, and a model must be learned from some and scored on others.")
        self._experiment = experiment
        self._label = label
        self._decoders = decoders
        self._layout = blueprint_of(experiment).layout
        self._pieces: list[_Piece] = []
        self.fingerprint = recording.dets.fingerprint() + recording.obs.fingerprint()

        given = blueprint_of(experiment).given_model
        for name, dem in others.items():
            if _sizes(dem) != _sizes(given):
                raise InputError(
                    f"{name} has {_sizes(dem)} detectors and observables, and {label} has {_sizes(given)}."
                )
        for decoder in decoders:
            compile_decoder(decoder, given)  # Refuses a model that it cannot represent, before any work.
        self.fixed_models = {name: str(dem) for name, dem in {"given": given, **others}.items()}
        """The text of the models that are not learned."""

    def learn(self, *, discover: bool, drift: bool, tuning_seed: int | None, workers: parallel.Workers) -> None:
        """Learns from each half, and with a `tuning_seed` tunes that model for each decoder."""
        for parity in (0, 1):
            half = self._experiment[parity::2]
            half.name = f"half of {self._label}"
            with warnings.catch_warnings():
                if parity:  # The other half has given the same warnings.
                    warnings.simplefilter("ignore", InsituWarning)
                learned = learn(half, discover=discover, drift=drift, workers=workers)
            tuners = {}
            if tuning_seed is not None:
                tuners = {name: tuner(learned.dem, name, None, tuning_seed, workers) for name in self._decoders}
            held_out = self._experiment[1 - parity :: 2]
            for stretch in learned.stretches:
                # The halves may differ by one shot, which goes with the last stretch.
                stop = stretch.stop if stretch.stop < learned.shots else None
                self._pieces.append(_Piece(held_out[stretch.start : stop], self._models(stretch.dem, tuners)))

    def _models(self, learned: stim.DetectorErrorModel, tuners: Mapping[str, Callable[[Any], Any]]) -> dict[Entry, str]:
        texts = {"given": self.fixed_models["given"], "learned": str(learned), **self.fixed_models}
        models: dict[Entry, str] = {}
        for decoder in self._decoders:
            models |= {Entry(decoder, name): text for name, text in texts.items()}
            if tuners:
                models[Entry(decoder, "tuned")] = str(tuners[decoder](learned))
        return models

    def _chunks(self) -> Iterator[_Piece]:
        size = max(_CHUNK_DETECTORS // self._experiment.circuit.num_detectors, _FEWEST_CHUNK_SHOTS)
        for piece in self._pieces:
            for start, stop in parallel.spans(0, piece.shots.shots, size):
                yield _Piece(piece.shots[start:stop], piece.models)

    def tasks(self) -> Iterator[tuple[Any, ...]]:
        """The arguments of `count_failures`, for each chunk."""
        for chunk in self._chunks():
            contenders = [(entry.decoder, text) for entry, text in chunk.models.items()]
            yield contenders, chunk.shots.detection_events(), chunk.shots.observables()

    def tally(self, results: Iterator[Array], advance: Callable[[int], None]) -> Tally:
        """Takes the results of its own tasks."""
        total = np.zeros(())
        for chunk in self._chunks():
            total = total + next(results)
            advance(chunk.shots.shots)
        return Tally(
            experiment=self._label,
            shots=self._experiment.shots,
            rounds=self._layout.rounds,
            stabilizers=self._layout.sites,
            patch=self._layout.patch,
            observables=self._experiment.circuit.num_observables,
            detection_rate=self._detection_rate(),
            task_ids=[self._task_id(entry) for entry in self._pieces[0].models],
            entries=list(self._pieces[0].models),
            together=total[:-2].astype(np.int64),
            discards=total[-2].astype(np.int64),
            seconds=total[-1],
        )

    def _detection_rate(self) -> float:
        """Of a detector in the middle rounds, which is the same for memories of any length on one device."""
        time = self._layout.time
        middle = (time > time.min()) & (time < time.max())
        sample = sample_of(recording_of(self._experiment).dets)
        return float(sample[:, middle].mean()) if middle.any() else np.nan

    def _task_id(self, entry: Entry) -> str:
        """Like sinter's own, it covers the circuit, the decoder and its model. Rows that share one are added up."""
        structure = self._experiment.circuit
        models = [piece.models[entry] for piece in self._pieces]
        return hashlib.sha256(repr((file_text(structure), entry, models, self.fingerprint)).encode()).hexdigest()


def _sizes(dem: stim.DetectorErrorModel) -> tuple[int, int]:
    return dem.num_detectors, dem.num_observables


def count_failures(contenders: Sequence[tuple[str, str]], dets: Array, obs: Array) -> Array:
    """The shots on which each two contenders both fail, and in two more rows each one's discards and seconds.

    A contender is a decoder's name and a model's text. The result is one array, since that is what a journal keeps.
    """
    failed = np.empty((len(contenders), len(dets)))
    discards = []
    seconds = []
    for row, (decoder, model) in zip(failed, contenders, strict=True):
        compiled = compiled_from_text(decoder, model)
        started = time.perf_counter()
        decoded = compiled.decode(dets)
        seconds.append(time.perf_counter() - started)
        row[:] = decoded.failed(obs)
        discards.append(decoded.discarded.sum())
    return np.vstack([failed @ failed.T, discards, seconds])
