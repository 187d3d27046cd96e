"""Each control's curvature, whose posterior lies on a grid of its ratio to what the user's `scale` says."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.compiled import lean_kernel
from qec_insitu.simd import decay
from qec_insitu.steering.evidence import Measured
from qec_insitu.steering.population import learned_prior, posterior_means

_LOG_RATIO = np.linspace(-10, 10, 40)
_RATIO = np.exp(_LOG_RATIO)
"""A scale may be wrong by a factor of 150 either way."""
_BASE = 0.9 * np.exp(-(_LOG_RATIO**2) / 2) + 0.1 / 4 * np.exp(-((_LOG_RATIO / 4) ** 2) / 2)
_BASE[0] = 0.03 * _BASE.sum()
_BASE /= _BASE.sum()
"""Most scales are right to a factor of two, one in ten is anything, and a few controls have no effect."""
_NO_PARABOLA = 0.2
"""No curvature is known better than to this share, since an error is only roughly a parabola."""
_KEPT = 0.998
"""Of the evidence so far, at each measurement, since a curvature changes too."""
_CONFLICT = 5
"""Standard errors between a measurement and the earlier ones, beyond which those are doubted."""
_YOUNG, _POOLING = 16, 4
"""After this many epochs the priors change slowly, and are learned only once in that many. That takes most time."""
_LARGEST_SCORE = 6
"""No epoch counts for more standard errors than this."""


class Curvature(NamedTuple):
    """Each array is [control], but for the prior."""

    measured: Measured
    """The weighted mean of the measurements."""
    prior: Array
    """[kind, point of the grid]."""
    value: Array
    """The square of the posterior mean of its root, which far tails sway less than they do its mean."""
    spread: Array
    """Its relative standard error, up to 1."""
    epochs: int

    @classmethod
    def unknown(cls, kind: Array, amount: Array) -> Curvature:
        nothing = Measured.nothing(len(kind))
        return cls(nothing, np.tile(_BASE, (kind.max() + 1, 1)), amount, amount, -1).after(nothing, amount, kind)

    def after(self, new: Measured, amount: Array, kind: Array) -> Curvature:
        """amount[control] is that of its group."""
        # One wild epoch must not outweigh all that follow it, nor a long stay on a plateau the arrival in the well.
        difference = Measured(new.value - self.measured.value, new.precision).blurred(self.measured.stderr)
        earlier = self.measured.blurred(difference.value * (abs(difference.score) > _CONFLICT))
        tamed = Measured(new.value, new.precision / np.maximum(abs(new.score) / _LARGEST_SCORE, 1) ** 2)
        measured = earlier.joined(tamed, np.where(new.precision > 0, _KEPT, 1))

        pools = self.epochs < _YOUNG or self.epochs % _POOLING == 0
        own = np.flatnonzero(pools | (new.precision > 0))
        likelihood = np.empty((len(own), len(_RATIO)))
        _likelihood((measured.value / amount)[own], (measured.precision * amount**2)[own], _RATIO, likelihood)
        prior = learned_prior(self.prior, likelihood, kind, _BASE) if pools and new.precision.any() else self.prior
        root, mean = posterior_means(prior, likelihood, kind[own], np.sqrt(_RATIO), _RATIO)
        value, spread = self.value.copy(), self.spread.copy()
        value[own], spread[own] = amount[own] * root**2, 2 * np.sqrt(np.clip(mean / root**2 - 1, 0, 1 / 4))
        return Curvature(measured, prior, value, spread, self.epochs + 1)


@lean_kernel
def _likelihood(value: Array, precision: Array, grid: Array, likelihood: Array) -> None:
    """[control, point]: normal, over its largest. The error of `_NO_PARABOLA` never makes a large value pass for 0."""
    for control in range(len(value)):
        own, weight, least = likelihood[control], precision[control], np.inf
        for point in range(len(grid)):
            blur = _NO_PARABOLA * min(grid[point], max(value[control], 0.0))
            own[point] = weight * (grid[point] - value[control]) ** 2 / (1 + weight * blur**2)
        for point in range(len(grid)):
            least = min(least, own[point])
        for point in range(len(grid)):
            own[point] = decay((own[point] - least) / 2)
