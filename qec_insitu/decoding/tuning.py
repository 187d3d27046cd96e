"""Weights that suit a decoder, chosen by decoding samples of the model. They are no truer for it.

Correlated matching matches once, and then again with the partners of the chosen edges made likelier. An edge whose
partner was not chosen should become less likely too, and is not; and the first pass is trusted as if it were certain.
Four numbers make up for that, and a smooth fit to the logical errors at many values of them finds their best.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim
from scipy.sparse.csgraph import connected_components

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import chunk_shots
from qec_insitu.decoding.decoders import BEST, compile_decoder, compiled_from_text, decoder_names
from qec_insitu.dem.decomposition import Decomposition, for_matchers
from qec_insitu.dem.text import ErrorList, Indices, detectors_of, parts_of
from qec_insitu.errors import InputError, warn, whole

_TRIALS = 28
"""About twice the 15 coefficients of a quadratic in four knobs."""
_SEARCHED_POINTS = 20_000
"""At which that quadratic is evaluated, to find its minimum within the knobs' ranges."""
_DETECTORS_A_TRIAL = 2**23
"""Shots times detectors: what a matcher decodes in about a second."""
_SLOW_DECODER = 8
"""Other decoders get this many times fewer shots."""
_SHOTS_RANGE = (2000, 200_000)
_FEW_ERRORS = 100
"""With fewer logical errors, a gain of a tenth is within the noise."""
_CLEAR_WIN = 2
"""The standard deviations by which tuned weights must beat the faithful ones."""
_LARGEST_TUNED = 0.45
"""Tuning raises no probability beyond this, since matchers need it below one half. Larger ones are left alone."""


class _Knobs(NamedTuple):
    """A model falls into separate graphs, such as those of its X and Z stabilizers. Only some hold an observable."""

    decomposed: float = 1.0
    """The factor on errors that are chains of several edges."""
    observed: float = 1.0
    """The factor on the other errors in a graph that has an observable."""
    unobserved: float = 1.0
    """The factor on the other errors elsewhere."""
    given_back: float = 0.0
    """The share of each decomposed error that is added to its edges elsewhere."""

    @classmethod
    def at(cls, point: Array) -> _Knobs:
        """From the unit cube: the factors on a log scale, and the share on a linear one."""
        low = np.array(_LOWEST[:3])
        factors = low * (np.array(_HIGHEST[:3]) / low) ** point[:3]
        return cls(*np.append(factors, _HIGHEST.given_back * point[3]))


_FAITHFUL = _Knobs()
_LOWEST = _Knobs(decomposed=0.1, observed=0.4, unobserved=0.2, given_back=0.0)
_HIGHEST = _Knobs(decomposed=1.0, observed=1.5, unobserved=1.2, given_back=0.6)


def tune(
    dem: stim.DetectorErrorModel,
    decoder: str = "correlated",
    *,
    shots: int | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> stim.DetectorErrorModel:
    """Reweights a model so that a decoder makes fewer errors with it. No shot of the device is used.

    Each trial decodes samples of the model itself. The best is kept only if it wins clearly on fresh samples.

    Args:
        dem: The faithful model, such as `learn` gives.
        decoder: The decoder's name, as for `bench`.
        shots: The samples that each of about 30 trials decodes. By default, fewer the larger the model is.
        seed: Makes the result repeatable. None takes a fresh seed.
        workers: A number of processes, an executor, or None for a process on each core.

    Returns:
        A model with the same errors and other probabilities, which are weights for that decoder and no longer
        describe the device. If no trial beat them, they are the probabilities of `dem`.

    Raises:
        InputError: The model has no observable, or the decoder is unknown or cannot represent the model.
    """
    return tuner(dem, decoder, shots, seed, workers)(dem)


def tuner(
    dem: stim.DetectorErrorModel, decoder: str, shots: int | None, seed: int | None, workers: parallel.Workers
) -> Callable[[stim.DetectorErrorModel], stim.DetectorErrorModel]:
    """Finds the tuning on one model, to apply to it and to models like it."""
    if len(decoder_names(decoder)) > 1:
        raise InputError(f"{decoder} gives several decoders. Tune for one of {', '.join(decoder_names(decoder))}.")
    if not dem.num_observables:
        raise InputError("the model has no observable, so there are no logical errors to tune away.")
    compile_decoder(decoder, dem)  # Refuses a model that it cannot represent, before any work.
    if decoder == BEST:  # It is the likeliest class under the model, which no other weights can beat on its samples.
        return lambda model: model
    shots = _default_shots(dem, decoder) if shots is None else whole("shots", shots)
    rng = np.random.default_rng(parallel.root_seed(seed))
    trials = _Trials(dem, decoder, shots, int(rng.integers(2**63)), workers)

    finalists = _finalists(trials, rng)
    faithful, *rivals = trials.failures([_FAITHFUL, *finalists], "confirming")
    if faithful.sum() < _FEW_ERRORS:
        warn(
            f"{decoder} made only {faithful.sum()} logical errors in {shots:,} samples of the model: too few to "
            "tune much."
        )
    best = int(np.sum(rivals, axis=1).argmin())
    gain = faithful.sum() - rivals[best].sum()
    if gain <= _CLEAR_WIN * np.sqrt((faithful != rivals[best]).sum()):
        return _untuned
    return lambda model: _Reweighting(model).errors(finalists[best]).dem()


def _untuned(dem: stim.DetectorErrorModel) -> stim.DetectorErrorModel:
    """As the trials decoded with it."""
    errors = ErrorList.of(dem)
    written = for_matchers(errors)
    return dem if written.targets == errors.targets else written.dem()


def _default_shots(dem: stim.DetectorErrorModel, decoder: str) -> int:
    is_matcher = "correlated" in decoder or decoder == "pymatching"
    detectors = _DETECTORS_A_TRIAL // (1 if is_matcher else _SLOW_DECODER)
    return int(np.clip(detectors // dem.num_detectors, *_SHOTS_RANGE))


def _finalists(trials: _Trials, rng: np.random.Generator) -> list[_Knobs]:
    """The fit's minimum is the better guess unless it lies where no trial was, so the best trial stands beside it."""
    knobs = len(_FAITHFUL)
    latin_hypercube = rng.permuted(np.tile(np.linspace(0, 1, _TRIALS), (knobs, 1)), axis=1).T
    errors = trials.failures([_Knobs.at(point) for point in latin_hypercube], "tuning").sum(axis=1)
    coefficients = np.linalg.lstsq(_quadratic_terms(latin_hypercube), np.log(errors + 1.0))[0]
    searched = rng.random((_SEARCHED_POINTS, knobs))
    fitted_best = searched[(_quadratic_terms(searched) @ coefficients).argmin()]
    return [_Knobs.at(fitted_best), _Knobs.at(latin_hypercube[errors.argmin()])]


def _quadratic_terms(points: Array) -> Array:
    """[point, term]: every product of at most two coordinates, measured from the cube's centre."""
    columns = [np.ones(len(points)), *(points.T - 0.5)]
    return np.column_stack([a * b for a, b in itertools.combinations_with_replacement(columns, 2)])


class _Trials:
    """Decodes samples of a model with reweighted copies of it."""

    def __init__(self, dem: stim.DetectorErrorModel, decoder: str, shots: int, seed: int, workers: parallel.Workers):
        self._reweighting = _Reweighting(dem)
        self._sampler = dem.compile_sampler(seed=seed)
        self._chunks = [stop - start for start, stop in parallel.spans(0, shots, chunk_shots(dem.num_detectors))]
        self._decoder = decoder
        self._workers = workers

    def failures(self, trials: Sequence[_Knobs], label: str) -> Array:
        """[trial, shot], on one fresh set of samples."""
        samples = [self._sampler.sample(size, bit_packed=True) for size in self._chunks]
        texts = (str(self._reweighting.errors(knobs)) for knobs in trials)
        tasks = ((self._decoder, text, dets, obs) for text in texts for dets, obs, _ in samples)
        results = []
        with parallel.progress(label, sum(self._chunks) * len(trials)) as advance:
            for result in parallel.run(_failures, tasks, self._workers):
                results.append(result)
                advance(len(result))
        return np.concatenate(results).reshape(len(trials), -1)


def _failures(decoder: str, dem: str, dets: Array, obs: Array) -> Array:
    """A discard counts as a failure, or the best weights would be those that discard every shot."""
    decoded = compiled_from_text(decoder, dem).decode(dets)
    return np.asarray(decoded.failed(obs) | decoded.discarded)


class _Part(NamedTuple):
    error: int
    detectors: Indices
    names_observable: bool


class _Reweighting:
    """A model's errors, sorted into the kinds that the knobs act on."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        self._decomposition = Decomposition(ErrorList.of(dem))
        self._faithful = self._decomposition.errors
        targets = self._faithful.targets
        parts = [
            _Part(error, detectors_of(part), "L" in part)
            for error, text in enumerate(targets)
            for part in parts_of(text)
            if detectors_of(part)
        ]
        unobserved = _in_graphs_without_observable(parts, dem.num_detectors)
        self._is_decomposed = np.array([len(parts_of(text)) > 1 for text in targets])
        self._is_unobserved = np.isin(np.arange(len(targets)), [part.error for part in unobserved])

        lone_error = {part.detectors: part.error for part in unobserved if not self._is_decomposed[part.error]}
        self._through_chains = np.zeros(len(targets))
        """[error]: for a lone edge elsewhere, the probability of the decomposed errors that use it."""
        for part in unobserved:
            if self._is_decomposed[part.error] and part.detectors in lone_error:
                self._through_chains[lone_error[part.detectors]] += self._faithful.probabilities[part.error]

    def errors(self, knobs: _Knobs) -> ErrorList:
        faithful = self._faithful.probabilities
        lone_factor = np.where(self._is_unobserved, knobs.unobserved, knobs.observed)
        factor = np.where(self._is_decomposed, knobs.decomposed, lone_factor)
        tuned = faithful * factor + knobs.given_back * self._through_chains
        tuned = np.where(faithful > _LARGEST_TUNED, faithful, np.minimum(tuned, _LARGEST_TUNED))
        return self._decomposition.with_probabilities(tuned)


def _in_graphs_without_observable(parts: Sequence[_Part], width: int) -> list[_Part]:
    links = np.array([(part.detectors[0], detector) for part in parts for detector in part.detectors]).T
    adjacency = scipy.sparse.coo_array((np.ones(links.shape[1]), links), (width, width))
    graph = connected_components(adjacency, directed=False)[1].tolist()
    observed = {graph[part.detectors[0]] for part in parts if part.names_observable}
    return [part for part in parts if graph[part.detectors[0]] not in observed]
