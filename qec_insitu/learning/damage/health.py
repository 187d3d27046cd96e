"""What the detectors would show if no qubit were dead, and which of them show far more."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.mechanisms import Mechanisms, sum_by_detector
from qec_insitu.learning.inversion import Inversion, faintest_bias

_HEAVY = 1.0
"""A given attenuation beyond this, a probability of 0.32, is itself that of a dead qubit."""
_LOUD_SHARE = 1 / 3
"""Two errors can saturate a detector between them, so each may have less than half of what saturates."""


@dataclass(frozen=True, eq=False)
class Health:
    attenuation: Array
    """[mechanism]: the given one, at the level of noise that most detectors show."""
    by_detector: Array
    """[detector]: the sum of those."""
    least_excess: float
    """Less than this beyond the healthy attenuation is no sign of a dead qubit."""

    @classmethod
    def of(cls, mechanisms: Mechanisms, inversion: Inversion) -> Health:
        given = np.where(mechanisms.given < _HEAVY, mechanisms.given, 0)
        by_detector = sum_by_detector(mechanisms.detectors, given, mechanisms.width)
        usable = inversion.informative & (by_detector > 0)
        ratios = -np.log1p(-2 * inversion.rates[usable]) / by_detector[usable]
        level = np.median(ratios) if usable.any() else 1.0
        return cls(level * given, level * by_detector, -_LOUD_SHARE * np.log(faintest_bias(inversion.shots)))

    def failing(self, inversion: Inversion) -> Array:
        """[detector]: saturated, or far too noisy and so near to it that a plain inversion would be mostly noise."""
        bias = 1 - 2 * inversion.rates
        return np.asarray(inversion.saturated | inversion.nearly_saturated & (~self.is_quiet(bias, self.by_detector)))

    def is_quiet(self, bias: Array, healthy: Array) -> Array:
        """Whether parities with this bias are about as noisy as their `healthy` attenuation says: at most twice."""
        return np.asarray(abs(bias) > np.exp(-healthy - np.maximum(healthy, self.least_excess)))
