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
from qec_insitu.decoding.collector import Job, Sampled, collect
from qec_insitu.decoding.decoders import DecoderLike, DecoderSpec, spec_of
from qec_insitu.dem.decomposition import Decomposition, for_matchers
from qec_insitu.dem.origin import marked_as_tuned
from qec_insitu.dem.text import ErrorList, Indices, detectors_of, parts_of
from qec_insitu.device.loader import Model, load_model
from qec_insitu.device.model import NoiseModel, sampler_of
from qec_insitu.errors import InputError, either, warn, whole

_TRIALS = 28
"""About twice the 15 coefficients of a quadratic in four knobs."""
_SEARCHED_POINTS = 20_000
"""At which that quadratic is evaluated, to find its minimum within the knobs' ranges."""
_DETECTORS_PER_TRIAL = 2**23
"""Shots times detectors: what a matcher decodes in about a second."""
_MOST_SAVING = 8
"""A slower decoder gets fewer shots, by up to this factor."""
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
    """The factor on errors that are made of several edges."""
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
    dem: Model | None = None,
    decoder: DecoderLike = "correlated",
    *,
    model: Model | None = None,
    shots: int | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> stim.DetectorErrorModel:
    """Reweights a model so that a decoder makes fewer errors with it. No shot of the device is used.

    Each trial decodes samples of the model itself. The best is kept only if it wins clearly on fresh samples.

    Args:
        dem: Another name for `model`.
        decoder: As for `decode`.
        model: Anything that `load_model` takes, such as what `learn` returns. A twin is sampled with its hidden states.
        shots: The samples that each of about 30 trials decodes. By default, fewer the larger the model is.
        seed: Makes the result repeatable. None takes a fresh seed.
        workers: A number of processes, an executor, or None for a process on each core.

    Returns:
        A model with the same errors and other probabilities, which are weights for that decoder and no longer
        describe the device. It is marked as tuned. If no trial beat the model's own probabilities, it has
        those.

    Raises:
        InputError: The model has no observable or is tuned already, or the decoder is unknown or cannot represent it.
    """
    noise = load_model(either(model=model, dem=dem))
    return tuner(noise, spec_of(decoder), shots, seed, workers)(noise.dem)


def tuner(
    model: NoiseModel, decoder: DecoderSpec, shots: int | None, seed: int | None, workers: parallel.Workers
) -> Callable[[stim.DetectorErrorModel], stim.DetectorErrorModel]:
    """Finds the tuning on one model, to apply to it and to models like it."""
    if not model.dem.num_observables:
        raise InputError("the model has no observable, so there are no logical errors to tune away.")
    decoder.with_model(model.dem).compiled  # noqa: B018 (it refuses a model that it cannot represent, before any work)
    if decoder.is_maximum_likelihood:  # It gives the likeliest class under the model, which no other weights can beat.
        return lambda dem: dem
    affordable = _DETECTORS_PER_TRIAL // min(decoder.cost, _MOST_SAVING) // model.dem.num_detectors
    shots = int(np.clip(affordable, *_SHOTS_RANGE)) if shots is None else whole("shots", shots)
    rng = np.random.default_rng(parallel.root_seed(seed))
    searching, confirming = (Sampled(sampler_of(model), shots, int(seed)) for seed in rng.integers(2**63, size=2))
    reweighting = _Reweighting(model.dem)

    def errors_with(trials: Sequence[_Knobs]) -> Array:
        jobs = [Job(searching, [decoder.with_model(reweighting.errors(knobs))]) for knobs in trials]
        return _failures(np.concatenate(collect(jobs, "tuning", workers)))

    candidates = [_FAITHFUL, *_finalists(errors_with, rng)]
    job = Job(confirming, [decoder.with_model(reweighting.errors(knobs)) for knobs in candidates])
    (counts,) = collect([job], "confirming", workers)
    failures = _failures(counts)
    if failures[0] < _FEW_ERRORS:
        warn(
            f"{decoder.name} made only {failures[0]} logical errors in {shots:,} samples of the model: too few to "
            "tune much."
        )
    best = int(failures.argmin())
    differing = failures[0] + failures[best] - 2 * counts["together"][0, best]
    if failures[0] - failures[best] <= _CLEAR_WIN * np.sqrt(differing):
        return _untuned
    return lambda dem: marked_as_tuned(_Reweighting(dem).errors(candidates[best]))


def _failures(counts: Array) -> Array:
    """A discard counts as a failure, or the best weights would be those that discard every shot."""
    return np.asarray(counts["errors"] + counts["discards"])


def _untuned(dem: stim.DetectorErrorModel) -> stim.DetectorErrorModel:
    """As the trials decoded with it."""
    errors = ErrorList.of(dem)
    written = for_matchers(errors)
    return dem if written.targets == errors.targets else written.dem()


def _finalists(errors_with: Callable[[Sequence[_Knobs]], Array], rng: np.random.Generator) -> list[_Knobs]:
    """The fit's minimum is the better guess unless it lies where no trial was, so the best trial stands beside it."""
    knobs = len(_FAITHFUL)
    latin_hypercube = rng.permuted(np.tile(np.linspace(0, 1, _TRIALS), (knobs, 1)), axis=1).T
    errors = errors_with([_Knobs.at(point) for point in latin_hypercube])
    coefficients = np.linalg.lstsq(_quadratic_terms(latin_hypercube), np.log(errors + 1.0))[0]
    searched = rng.random((_SEARCHED_POINTS, knobs))
    fitted_best = searched[(_quadratic_terms(searched) @ coefficients).argmin()]
    return [_Knobs.at(fitted_best), _Knobs.at(latin_hypercube[errors.argmin()])]


def _quadratic_terms(points: Array) -> Array:
    """[point, term]: every product of at most two coordinates, measured from the cube's centre."""
    columns = [np.ones(len(points)), *(points.T - 0.5)]
    return np.column_stack([a * b for a, b in itertools.combinations_with_replacement(columns, 2)])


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
        self._through_decomposed = np.zeros(len(targets))
        """[error]: for a lone edge elsewhere, the probability of the decomposed errors that use it."""
        for part in unobserved:
            if self._is_decomposed[part.error] and part.detectors in lone_error:
                self._through_decomposed[lone_error[part.detectors]] += self._faithful.probabilities[part.error]

    def errors(self, knobs: _Knobs) -> ErrorList:
        faithful = self._faithful.probabilities
        lone_factor = np.where(self._is_unobserved, knobs.unobserved, knobs.observed)
        factor = np.where(self._is_decomposed, knobs.decomposed, lone_factor)
        tuned = faithful * factor + knobs.given_back * self._through_decomposed
        tuned = np.where(faithful > _LARGEST_TUNED, faithful, np.minimum(tuned, _LARGEST_TUNED))
        return self._decomposition.with_probabilities(tuned)


def _in_graphs_without_observable(parts: Sequence[_Part], width: int) -> list[_Part]:
    links = np.array([(part.detectors[0], detector) for part in parts for detector in part.detectors]).T
    adjacency = scipy.sparse.coo_array((np.ones(links.shape[1]), links), (width, width))
    graph = connected_components(adjacency, directed=False)[1].tolist()
    observed = {graph[part.detectors[0]] for part in parts if part.names_observable}
    return [part for part in parts if graph[part.detectors[0]] not in observed]
