"""What a batch says of each control's slope and curvature.

Near the present value x, a control adds 2·s·δ + k·δ² to its group's amount at x + δ. Here k is its *curvature*, and
s = k·(x − optimum) its *slope*. The best linear statistic of the mechanisms gives each group's amount in each setting.
What the filters expected is taken off, and the rest is regressed on δ and δ² for one control at a time. The probes are
independent, so other controls only add to the scatter, which is measured.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.steering.response import Batch, Response

_PRIOR_DEGREES = 10
"""The variance that the mechanisms lead one to expect counts as much as the scatter of this many settings."""
_LARGEST_DISPERSION = 25
"""One group counts for no more than this in the mean of the scatter over what was expected."""
_LEAST_PRECISION = 1e-100
_ROUNDING = 1e-9
"""A regressor that varies by less than this share of its square does not vary."""


class Measured(NamedTuple):
    """[control]."""

    value: Array
    precision: Array
    """One over its variance, and 0 where nothing was measured."""

    @classmethod
    def nothing(cls, count: int) -> Measured:
        return cls(np.zeros(count), np.zeros(count))

    @property
    def score(self) -> Array:
        """The value in standard errors."""
        return np.asarray(self.value * np.sqrt(self.precision))

    @property
    def stderr(self) -> Array:
        """It is finite, though huge where nothing was measured."""
        return np.asarray(np.maximum(self.precision, _LEAST_PRECISION) ** -0.5)

    def blurred(self, stderr: Array) -> Measured:
        """With a further, independent error."""
        return Measured(self.value, self.precision / (1 + self.precision * stderr**2))

    def joined(self, new: Measured, kept: Array | float) -> Measured:
        """The weighted mean, in which these keep only a share of their weight."""
        precision = kept * self.precision + new.precision
        gain = _ratio(new.precision, precision)
        return Measured(self.value + gain * (new.value - self.value), precision)


class Evidence(NamedTuple):
    slope: Measured
    """If the curvature were 0."""
    curvature: Measured
    leverage: Array
    """[control]: the slope that each unit of curvature passes for. Mirrored probes make it 0."""
    span: Array
    """[control]: its largest offset, or 0 if it did not vary."""
    variance: Array
    """[group]: of its amount, as one shot would give it."""

    def slope_at(self, curvature: Array, stderr: Array) -> Measured:
        """Given a curvature that is known this well."""
        slope = Measured(self.slope.value - self.leverage * curvature, self.slope.precision)
        return slope.blurred(self.leverage * stderr)


class Offsets(NamedTuple):
    """Where the settings that ran were not at the values. Each array is [entry]."""

    setting: Array
    control: Array
    delta: Array
    """In scales."""

    @classmethod
    def of(cls, settings: Array, values: Array, scale: Array) -> Offsets:
        setting, control = np.divmod(np.flatnonzero(settings != values), len(values))
        return cls(setting, control, (settings[setting, control] - values[control]) / scale[control])

    def added(self, response: Response, batch: Batch, slope: Array, curvature: Array) -> Array:
        """[group, setting]: the amount that they add."""
        groups, settings = len(response.events), len(batch.shots)
        each = self.delta * (2 * slope[self.control] + curvature[self.control] * self.delta)
        place = response.group[self.control] * settings + self.setting
        return np.bincount(place, each, groups * settings).astype(float).reshape(groups, settings)


class Statistic:
    """The matched filter for each group's amount: Σ effect × attenuation / variance, over the mechanisms."""

    def __init__(self, response: Response, weight: Array) -> None:
        """weight[mechanism] is one over its variance."""
        self.information = response.information(weight)
        """[group]: in one shot."""
        self._filter = response.by_mechanism.copy()
        self._filter.data *= weight[self._filter.indices]

    def __call__(self, attenuation: Array) -> Array:
        """[group, column], from attenuation[mechanism, column]."""
        return _ratio(self._filter @ attenuation, self.information[:, None])


def evidence_of(
    response: Response, batch: Batch, statistic: Statistic, offsets: Offsets, slope: Array, curvature: Array
) -> Evidence:
    """The slope and the curvature are those that were expected."""
    expected = offsets.added(response, batch, slope, curvature)
    expected -= (expected @ batch.share)[:, None]
    residual = statistic(batch.change - response.effect @ expected)
    scatter, degrees = residual**2 @ batch.shots, len(batch.shots) - 1
    dispersion = np.minimum(scatter / degrees * statistic.information, _LARGEST_DISPERSION)
    mean_dispersion = dispersion.sum() / max(np.count_nonzero(statistic.information), 1)
    prior = _PRIOR_DEGREES * _ratio(max(mean_dispersion, 1), statistic.information)

    # Weighted least squares of each control's residuals r on u = 2δ, and then on what u leaves of v = δ².
    def total(term: Array) -> Array:
        return np.bincount(offsets.control, shots * term, len(slope)).astype(float)

    shots, r = batch.shots[offsets.setting], residual[response.group[offsets.control], offsets.setting]
    u, v = 2 * offsets.delta, offsets.delta**2
    sum_u, sum_v, sum_vv, count = total(u), total(v), total(v * v), batch.shots.sum()
    uu = 4 * sum_v - sum_u**2 / count
    uu *= uu > _ROUNDING * sum_v
    leverage = _ratio(total(u * v) - sum_u * sum_v / count, uu)
    vv = sum_vv - sum_v**2 / count - leverage**2 * uu
    vv *= vv > _ROUNDING * sum_vv
    ur = total(u * r)
    of_u, of_v = _ratio(ur, uu), _ratio(total(v * r) - leverage * ur, vv)

    left = np.maximum(scatter[response.group] - of_u**2 * uu - of_v**2 * vv, 0)
    variance = (left + prior[response.group]) / (degrees - 1 - (vv > 0) + _PRIOR_DEGREES)
    span = np.zeros(len(slope))
    np.maximum.at(span, offsets.control, abs(offsets.delta))
    return Evidence(
        slope=Measured(slope + of_u + leverage * curvature, _ratio(uu, variance)),
        curvature=Measured(curvature + of_v, _ratio(vv, variance)),
        leverage=leverage,
        span=span * (uu > 0),
        variance=(scatter + prior) / (degrees + _PRIOR_DEGREES),
    )


def _ratio(numerator: Array | float, denominator: Array) -> Array:
    """0 where the denominator is."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))
