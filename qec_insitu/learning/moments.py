"""The method of moments: count parities, invert them, and pool the estimates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION, SMALLEST_ATTENUATION, attenuation, probability
from qec_insitu.dem.layout import Layout, translation_keys
from qec_insitu.dem.levels import Levels
from qec_insitu.dem.mechanisms import Mechanisms, sum_by_detector
from qec_insitu.errors import warn
from qec_insitu.learning import pooling
from qec_insitu.learning.check import Check, band_for
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.inversion import Inversion, at_mean_level
from qec_insitu.learning.pooling import Pooled, UnpooledEstimates, neighbour_keys

_LIKE_LEVELS = 0.1
"""Experiments share one level of noise if the logarithms of theirs are within this, or within the noise."""
_LEVEL_SIGMAS = 10
"""That noise, in standard errors of a Poisson count. Sums of unpooled estimates are noisier than such counts."""

_MOST_PAIRS = 2**14
"""A median of more would be no better known."""
_LARGEST_LEVEL_VARIANCE = 20.0
"""That is as if one shot in twenty had all the errors."""
_FURTHEST_LEVEL = 6.0
"""In its logarithm, from that of a fit."""
_BISECTIONS = 24
"""They find either to about 1e-6."""


@dataclass(frozen=True, eq=False)
class Moments:
    """One circuit's shots, counted and inverted."""

    mechanisms: Mechanisms
    layout: Layout
    shots: Shots
    """Those that can be read again. A running learner keeps none."""
    inversion: Inversion
    prior: Array
    """[mechanism]: the attenuation to pool toward."""

    @classmethod
    def of(
        cls, mechanisms: Mechanisms, layout: Layout, shots: Shots, *, thorough: bool, counter: ShotCounter
    ) -> Moments:
        """`thorough` counts more pairs of detectors, for discovery."""
        band = band_for(shots.width, thorough=thorough)
        inversion = Inversion.of(shots, mechanisms.detectors, mechanisms.given, band=band, counter=counter)
        return cls.of_inversion(mechanisms, layout, shots, inversion)

    @classmethod
    def of_inversion(cls, mechanisms: Mechanisms, layout: Layout, shots: Shots, inversion: Inversion) -> Moments:
        # Mechanisms with no given probability start from their own average.
        absent = mechanisms.given <= 0
        typical = max(inversion.estimate[absent].mean(), 1 / inversion.shots) if absent.any() else 0
        return cls(mechanisms, layout, shots, inversion, np.where(absent, typical, mechanisms.given))

    def unpooled_estimates(self) -> UnpooledEstimates:
        return UnpooledEstimates(
            attenuation=self.inversion.estimate,
            variance=self.inversion.variance,
            shots=np.where(self.inversion.blind, 0, self.inversion.shots),
            prior=np.maximum(self.prior, SMALLEST_ATTENUATION),
            weight=self.mechanisms.weight,
            translation_key=translation_keys(self.mechanisms, self.layout),
            neighbour_keys=neighbour_keys(self.mechanisms, self.layout),
        )


def fit_moments(circuits: Sequence[Moments], *, pool: bool) -> Pooled:
    """The mechanisms of each circuit in turn. With `pool`, they share what they have in common."""
    unpooled = UnpooledEstimates.joined([moments.unpooled_estimates() for moments in _levelled(circuits)])
    together = pooling.pool(unpooled) if pool else _without_pooling(unpooled)
    return together._replace(
        value=np.clip(together.value, SMALLEST_ATTENUATION, LARGEST_ATTENUATION),
        stderr=np.minimum(together.stderr, LARGEST_ATTENUATION),
        group_stderr=np.minimum(together.group_stderr, LARGEST_ATTENUATION),
    )


def _levelled(circuits: Sequence[Moments]) -> Sequence[Moments]:
    """Where experiments differ clearly in their level of noise, each gets its own, and they share only its pattern."""
    levels = np.array([moments.inversion.estimate.sum() / moments.prior.sum() for moments in circuits])
    levels = np.maximum(levels, SMALLEST_ATTENUATION)
    events = levels * np.array([moments.prior.sum() * moments.inversion.shots for moments in circuits])
    if np.ptp(np.log(levels)) < max(_LIKE_LEVELS, _LEVEL_SIGMAS / np.sqrt(events.min())):
        return circuits
    factor = levels.max() / levels.min()
    warn(f"the experiments' noise differs by a factor of {factor:.2g}, so only its pattern is pooled.")
    return [replace(moments, prior=moments.prior * level) for moments, level in zip(circuits, levels, strict=True)]


def _without_pooling(unpooled: UnpooledEstimates) -> Pooled:
    one_error = 4 / np.maximum(unpooled.shots, 1) ** 2  # The variance of an attenuation that is one error off.
    variance = np.maximum(unpooled.variance, one_error)
    stderr = np.sqrt(variance + pooling.overdrawn(unpooled.attenuation, variance) ** 2)
    return Pooled(unpooled.attenuation, stderr, group=np.arange(len(stderr)), group_stderr=stderr)


def level_variance(moments: Moments, misfit: Check) -> float:
    """The variance of the level of noise from shot to shot, at which the median unjoined pair shares no attenuation."""
    first, offset = np.nonzero(misfit.is_unjoined)
    first, offset = (column[:: len(column) // _MOST_PAIRS + 1] for column in (first, offset))
    one, other = attenuation(moments.inversion.rates)[np.array([first, first + offset + 1])]
    parities = np.array([one, other, one + other - 2 * misfit.correlation[first, offset]])

    def is_too_low(variance: float) -> bool:
        return bool(len(first) and np.median([1, 1, -1] @ at_mean_level(parities, variance)) > 0)

    return _bisected(is_too_low, 0, _LARGEST_LEVEL_VARIANCE)


def at_observed_level(moments: Moments, attenuation: Array, levels: Levels | None = None) -> float:
    """The factor on these attenuations with which the model has the shots' mean number of detection events."""
    rates = moments.inversion.rates
    observed = np.minimum(rates, 1 - rates).sum()
    by_detector = sum_by_detector(moments.mechanisms.detectors, attenuation, len(rates))

    def is_too_low(logarithm: float) -> bool:
        scaled = np.exp(logarithm) * by_detector
        return bool(probability(scaled if levels is None else levels.effective(scaled)).sum() < observed)

    return float(np.exp(_bisected(is_too_low, -_FURTHEST_LEVEL, _FURTHEST_LEVEL)))


def _bisected(is_too_low: Callable[[float], bool], low: float, high: float) -> float:
    """SciPy's would take longer to import than the moments take to fit."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_too_low(middle) else (low, middle)
    return low
