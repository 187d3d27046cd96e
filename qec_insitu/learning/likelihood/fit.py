"""Refines the pooled moments by the composite likelihood.

There is one attenuation for each group of mechanisms that the moments pooled: one fault in its different rounds, and in
different experiments. Its prior comes from its causes.

On hardware, some shots are far noisier than the rest, at least in places. Independent errors can imitate that only by
heavy mechanisms, which misleads a decoder. So each window may be given levels of noise, which explain it as such.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION, SMALLEST_ATTENUATION
from qec_insitu.dem.levels import Levels
from qec_insitu.dem.mechanisms import incidence
from qec_insitu.errors import warn
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.likelihood.causes import Causes, MechanismPrior
from qec_insitu.learning.likelihood.composite import CompositeLikelihood
from qec_insitu.learning.likelihood.merging import MergedWindows, WindowedShots
from qec_insitu.learning.likelihood.parameters import LikelihoodParameters
from qec_insitu.learning.likelihood.posterior import (
    NOT_CONVERGED,
    FisherInformation,
    log_posterior,
    maximize,
    standard_errors,
)
from qec_insitu.learning.likelihood.prior import ALL_NOISE
from qec_insitu.learning.likelihood.windows import is_in_a_window, scattered_windows, window_size, windows_of
from qec_insitu.learning.moments import Moments
from qec_insitu.learning.pooling import Attenuations, Pooled

_FIRST_STEPS = 10
_REACH = 0.7
"""No term moves further in those. From afar, a rate would overshoot to next to nothing, where it has no gradient."""
_ROUGH_STEPS = 15
"""Of L-BFGS. The information changes quickly at first, so it is taken anew for each stage."""
_SPREAD_STEPS = (12, 12)
_LAST_STEPS = 40
"""Each of these stages begins by fitting the spreads."""
_MOST_LAST_STAGES = 4
"""The last is repeated while it moves the parameters by more than their errors. It seldom does, even once."""
_SPREAD_DRAWS = 3
"""Only a sum over each family is needed of them."""

_LEVEL_STEPS = (8, 15, 40)
_SCATTERED_SIZE = 10
_MOST_SCATTERED = 256
"""Windows. With as many, the shares are as well known as the shots allow."""
_LEAST_SUPPORT = 20
"""In log-likelihood, for all the levels together. Noise gives their seven shares about half of that at the most."""
_DIGITS = 4
"""Levels are rounded to this many, far finer than they are known, so that a file reads well."""


class LikelihoodFit:
    """Every array runs through the mechanisms of each circuit in turn.

    Args:
        circuits: With their shots.
        causes: Those that are known for each circuit, or None for no pooling.
        start: The moments' fit.
        counter: Of the shots.
        threads: For the likelihood.
        with_levels: Whether the level of noise in a window may vary from shot to shot.
    """

    def __init__(
        self,
        circuits: Sequence[Moments],
        causes: Sequence[Causes] | None,
        start: Pooled,
        counter: ShotCounter,
        threads: Executor,
        *,
        with_levels: bool,
    ) -> None:
        self._start = start
        self._threads = threads
        value = off_zero(start.value, start.stderr)
        mean = _means(value, start.group)
        self._design = scipy.sparse.csr_array((value / mean[start.group], (np.arange(len(value)), start.group)))
        rows = np.split(np.arange(len(value)), np.cumsum([len(each.mechanisms) for each in circuits])[:-1])
        has_cause = np.zeros(len(value), bool)
        if causes is None:
            prior = MechanismPrior.unpooled(mean)
        else:
            completed = map(Causes.completed, causes, circuits, (value[own] for own in rows))
            prior = MechanismPrior.of(list(completed), start.group)
            has_cause = np.concatenate([each.has_cause for each in causes])

        # Every round gets the same windows, so that they merge. The moments alone may have lost the light mechanisms.
        strength = (mean + prior.centre.base)[start.group]
        experiments = [
            WindowedShots(
                _with_rare_events(each),
                each.layout.position,
                _near_windows(each, strength[own], with_levels),
                each.mechanisms.detectors,
                self._design[own],
                start.group[own],
            )
            for each, own in zip(circuits, rows, strict=True)
        ]
        self._windows = MergedWindows(experiments, counter)

        # Of a mechanism that no operation causes and no window holds, only the moments can tell.
        is_held = np.concatenate([_is_held(each) for each in experiments])
        self._is_unseen = _means(has_cause | is_held, start.group) == 0
        self._prior = prior.with_known(self._is_unseen, Attenuations(mean, _means(start.group_stderr, start.group)))
        # Without operations, the prior's centre is only the given model, which may be far off.
        first_point = self._prior.point_at(np.where(_means(has_cause, start.group) > 0, self._prior.centre.base, mean))
        self._parameters = first_point.with_levels() if with_levels else first_point
        self._fit_roughly()

    def _fit_roughly(self) -> None:
        likelihood = self._likelihood(self._windows)
        first = FisherInformation(likelihood, self._parameters).diagonal_preconditioner()
        counts = self._windows.counts
        self._parameters = maximize(likelihood, self._parameters, counts, first, steps=_FIRST_STEPS, reach=_REACH)
        self._maximize(likelihood, _ROUGH_STEPS)

    @property
    def attenuation(self) -> Array:
        """In a quiet shot, as far as the fit has come. At first it is rough."""
        return np.asarray(np.clip(self._design @ self._parameters.base, SMALLEST_ATTENUATION, LARGEST_ATTENUATION))

    def fitted(self, dispersion: float = 1.0) -> Attenuations:
        """The shots count as `dispersion` times fewer."""
        likelihood = self._likelihood(self._windows.discounted(dispersion))
        for steps in _SPREAD_STEPS:
            self._fit_with_spreads(likelihood, steps)
        for _ in range(_MOST_LAST_STAGES):
            # A move by a standard error in each direction gains a half for each.
            if self._fit_with_spreads(likelihood, _LAST_STEPS) < len(self._parameters.value) / 2:
                break
        else:
            warn(NOT_CONVERGED)

        parameters, start = self._parameters, self._start
        changes = self._draws(likelihood) @ parameters.base_jacobian().T
        # What a member differs from its group by stays as the moments found it.
        own_variance = np.maximum(start.stderr**2 - start.group_stderr**2, 0)
        stderr = np.sqrt(own_variance + (self._design @ standard_errors(changes)) ** 2)
        # A prior from the same shots counts them twice, which must not narrow the errors.
        stderr = np.where(self._is_unseen[start.group], np.maximum(stderr, start.stderr), stderr)
        return Attenuations(self.attenuation, np.minimum(stderr, LARGEST_ATTENUATION))

    def _likelihood(self, windows: MergedWindows) -> CompositeLikelihood:
        return CompositeLikelihood(windows, self._parameters.chains, self._threads, states=len(self._parameters.shares))

    def _fit_with_spreads(self, likelihood: CompositeLikelihood, steps: int) -> float:
        """Fits the spreads, and then the rest. Gives what that second part gained in log posterior."""
        draws = self._draws(likelihood, _SPREAD_DRAWS)
        before = self._parameters = self._prior.hierarchy.with_fitted_spreads(self._parameters, draws)
        self._maximize(likelihood, steps)
        old, new = (
            log_posterior(likelihood, each, likelihood.windows.counts)[0] for each in (before, self._parameters)
        )
        return new - old

    def _maximize(self, likelihood: CompositeLikelihood, steps: int) -> None:
        parameters = self._parameters
        preconditioner = self._prior.preconditioner(parameters, FisherInformation(likelihood, parameters))
        self._parameters = maximize(likelihood, parameters, likelihood.windows.counts, preconditioner, steps=steps)

    def _draws(self, likelihood: CompositeLikelihood, *number: int) -> Array:
        information = FisherInformation(likelihood, self._parameters)
        return information.error_draws(self._prior.preconditioner(self._parameters, information), *number)


def fit_levels(moments: Moments, attenuation: Array, counter: ShotCounter, threads: Executor) -> Levels | None:
    """The levels of whole shots, for a model with these attenuations, or None if the shots do not support any.

    They are read from detectors that are scattered over the shot, which nothing else makes fire together.
    """
    width = moments.mechanisms.width
    experiment = WindowedShots(
        _with_rare_events(moments),
        moments.layout.position,
        scattered_windows(width, min(width, _MOST_SCATTERED), _SCATTERED_SIZE),
        moments.mechanisms.detectors,
        scipy.sparse.csr_array(attenuation[:, None]),
    )
    windows = MergedWindows([experiment], counter)
    steady = LikelihoodParameters.without_chains(np.ones(1), np.array([ALL_NOISE.width]))
    log_likelihoods = []
    for parameters in (steady, steady.with_levels()):
        likelihood = CompositeLikelihood(windows, parameters.chains, threads, states=len(parameters.shares))
        for steps in _LEVEL_STEPS:
            preconditioner = FisherInformation(likelihood, parameters).diagonal_preconditioner()
            parameters = maximize(likelihood, parameters, windows.counts, preconditioner, steps=steps)
        log_likelihoods.append(likelihood.log_likelihoods(parameters.natural(1), windows.counts).sum())
    without_levels, with_levels = log_likelihoods
    if with_levels - without_levels < _LEAST_SUPPORT:
        return None
    return Levels(float(parameters.base[0]), tuple(float(f"{share:.{_DIGITS}g}") for share in parameters.shares))


def off_zero(attenuation: Array, stderr: Array) -> Array:
    """Where a fit may begin. In its logarithm, an attenuation of next to nothing has no gradient."""
    return np.asarray(np.maximum(attenuation, np.minimum(stderr, attenuation.max()) / 4))


def _means(values: Array, group: Array) -> Array:
    return np.asarray(np.bincount(group, values) / np.bincount(group))


def _is_held(experiment: WindowedShots) -> Array:
    return is_in_a_window(experiment.mechanisms, experiment.windows, experiment.shots.width)


def _with_rare_events(moments: Moments) -> Shots:
    """The shots, with each detector inverted that usually fires."""
    return moments.shots.mapped(partial(np.bitwise_xor, pack(moments.inversion.inverted)))


def _near_windows(moments: Moments, attenuation: Array, with_levels: bool) -> Array:
    """Levels double the work on each pattern, so their windows have one detector fewer."""
    width = moments.mechanisms.width
    flips = incidence(moments.mechanisms.detectors, width)
    return windows_of(flips, attenuation, moments.layout.time, window_size(width) - with_levels)
