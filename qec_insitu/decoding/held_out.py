"""One experiment's part of a benchmark: each half of its shots is decoded with models learned from the other."""

import hashlib
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.checking import sample_of
from qec_insitu.data.shots.experiment import Experiment, blueprint_of, recording_of
from qec_insitu.data.shots.measurements import has_pauli_observable
from qec_insitu.decoding.chunks import Contender
from qec_insitu.decoding.decoders import BEST, compile_decoder
from qec_insitu.decoding.discards import Postselection, is_set_aside, postselection_mask
from qec_insitu.decoding.models import check_size
from qec_insitu.decoding.postselection import by_doubt
from qec_insitu.decoding.tally import Entry, Tally, empty_counts
from qec_insitu.decoding.tuning import tuner
from qec_insitu.dem.stim_files import file_text
from qec_insitu.errors import InputError, InsituWarning
from qec_insitu.learning.learned import findings_of
from qec_insitu.learning.learner import learn

_CHUNK_DETECTORS = 2**20
"""Shots times detectors in a task: enough that sending its models costs little beside decoding it."""
_FEWEST_CHUNK_SHOTS = 2048
_LIKELIHOOD_WORK = 2**33
"""Without `best`, a model's likelihood is worked out if it is exact, on as many shots as take about a second."""
_NARROW_SITES = 20
"""The sum of a code with more stabilizers than this, and with hyperedges, is taken to be too wide to be exact."""


class _Piece(NamedTuple):
    """Some shots, and the text of the model that each entry stands for on them."""

    shots: Experiment
    models: dict[Entry, str]


class Learning(NamedTuple):
    """As `learn` takes them."""

    method: str
    discover: bool
    drift: bool


class HeldOutJob:
    def __init__(
        self,
        experiment: Experiment,
        label: str,
        decoders: Sequence[str],
        beam: int | None,
        others: Mapping[str, stim.DetectorErrorModel],
        postselect: Postselection = False,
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
        self._beam = beam
        self._layout = blueprint_of(experiment).layout
        self._pieces: list[_Piece] = []
        self._methods: set[str] = set()
        self._mask = postselection_mask(postselect, experiment.circuit, label)
        self.fingerprint = recording.dets.fingerprint() + recording.obs.fingerprint()
        """Of the shots, and of which are set aside."""
        if self._mask is not None:
            self.fingerprint += self._mask.tobytes().hex()

        given = blueprint_of(experiment).given_model
        for name, dem in others.items():
            check_size(dem, name, given, label)
        for decoder in decoders:
            compile_decoder(decoder, given, beam)  # Refuses a model that it cannot represent, before any work.
        self.fixed_models = {name: str(dem) for name, dem in {"given": given, **others}.items()}
        """The text of the models that are not learned."""
        self._scored_share = 1.0 if BEST in decoders else _affordable_share(experiment, given)
        """Of the shots, whose likelihood is worked out."""

    def learn(self, learning: Learning, tuning_seed: int | None, workers: parallel.Workers) -> None:
        """Learns from each half, and with a `tuning_seed` tunes that model for each decoder."""
        for parity in (0, 1):
            half = self._experiment[parity::2]
            half.name = f"half of {self._label}"
            with warnings.catch_warnings():
                if parity:  # The other half has given the same warnings.
                    warnings.simplefilter("ignore", InsituWarning)
                learned = learn(half, **learning._asdict(), workers=workers)
            found = findings_of(learned)
            self._methods |= {stretch.method for stretch in found.stretches} or {found.method}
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
        if BEST in self._decoders:
            slowest = Contender(BEST, self.fixed_models["given"], self._beam)
            size = min(size, slowest.chunk_shots(self._experiment.circuit.num_detectors))
        for piece in self._pieces:
            for start, stop in parallel.spans(0, piece.shots.shots, size):
                yield _Piece(piece.shots[start:stop], piece.models)

    def tasks(self) -> Iterator[tuple[Any, ...]]:
        """The arguments of `count_failures`, for each chunk."""
        for chunk in self._chunks():
            contenders = [Contender(entry.decoder, text, self._beam) for entry, text in chunk.models.items()]
            scored = math.ceil(self._scored_share * chunk.shots.shots)
            yield contenders, chunk.shots.detection_events(), chunk.shots.observables(), scored, self._mask

    def tally(self, results: Iterator[Array], advance: Callable[[int], None]) -> Tally:
        """Takes the results of its own tasks."""
        total = empty_counts(len(self._pieces[0].models))
        for chunk in self._chunks():
            counts = next(results)
            for name in counts.dtype.names or ():
                total[name] += counts[name]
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
            counts=total,
            method=" and ".join(sorted(self._methods, reverse=True)),
            is_postselected=self._mask is not None,
            metadata=self._experiment.metadata,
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
        beam = self._beam if entry.decoder == BEST else None
        return hashlib.sha256(repr((file_text(structure), entry, beam, models, self.fingerprint)).encode()).hexdigest()


def _affordable_share(experiment: Experiment, given: stim.DetectorErrorModel) -> float:
    layout = blueprint_of(experiment).layout
    if layout.layers > 1 and layout.sites > _NARROW_SITES and blueprint_of(experiment).mechanisms.weight.max() > 2:
        return 0.0  # That spares a large model the search for its narrowest sum.
    error_sum = compile_decoder(BEST, given).error_sum
    if error_sum is None or not error_sum.is_exact:
        return 0.0
    different_shots = min(experiment.shots, 2**given.num_detectors)
    return min(_LIKELIHOOD_WORK / (error_sum.work * different_shots), 1.0)


def count_failures(
    contenders: Sequence[Contender], dets: Array, obs: Array, scored: int, mask: Array | None = None
) -> Array:
    """The counts of a `Tally` for these shots. The likelihood is that of the first `scored` of those that are kept."""
    counts = empty_counts(len(contenders))
    set_aside = is_set_aside(dets, mask)
    counts["discards"] = set_aside.sum()
    dets, obs = dets[~set_aside], obs[~set_aside]
    if not len(dets):
        return counts
    scored = min(scored, len(dets))
    failed = np.empty((len(contenders), len(dets)))
    likelihoods: dict[str, Array] = {}
    for index, contender in enumerate(contenders):
        compiled = contender.compiled
        compiled.decode(dets[:1])  # Tables are built on first use, which is no part of a shot's time.
        started = time.perf_counter()
        decoded = compiled.decode(dets)
        counts["seconds"][index] = time.perf_counter() - started
        failed[index] = decoded.failed(obs)
        counts["discards"][index] += decoded.discarded.sum()
        if contender.decoder == BEST:
            counts["by_doubt"][index] = by_doubt(decoded.doubt, failed[index])
            likelihoods[contender.model] = decoded.log_likelihood
    counts["together"] = failed @ failed.T

    for index, contender in enumerate(contenders if scored else []):
        if contender.model not in likelihoods:
            summing = Contender(BEST, contender.model, contender.beam).compiled
            likelihoods[contender.model] = summing.decode(dets[:scored]).log_likelihood
        is_explained = np.isfinite(likelihoods[contender.model])
        counts["scored"][index] = is_explained.sum()
        counts["unexplained"][index] = scored - is_explained.sum()
        counts["log_likelihood"][index] = likelihoods[contender.model][is_explained].sum()
    return counts
