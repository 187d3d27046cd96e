"""Each control's slope, tracked by a bank of Kalman filters that assume different drifts.

A filter's state is the slope s and its velocity v, and an epoch takes them to

    s + v + (a step of the walk),    damping × v + (a step of the velocity).

The filters interact: with a small chance in each epoch, a control takes up a new drift, drawn from the prior of its
kind. So a filter that has lost track starts again from the others' estimate (interacting multiple models).

A model's variances are in *widths* squared. If each of a group's controls is off by its width, its error doubles. In
the slope's units, a width squared is the `unit`: curvature × amount / siblings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.compiled import lean_kernel, vector_kernel
from qec_insitu.simd import decay
from qec_insitu.steering.evidence import Measured
from qec_insitu.steering.population import learned_prior, posterior_means

_DAMPING = 0.97
"""A velocity lasts for about 30 epochs, so that a control which is no longer seen soon stops."""
_SWITCH = 0.003
"""The chance of a new drift in an epoch."""

_STILL = [(start, 1e-7, 0) for start in (8, 0.7, 0.05, 1e-3)]
_WALKING = [(10 * walk, walk, 0) for walk in 1e-5 * 3.0 ** np.arange(11)]
_SMOOTH = [(0.01, 0, turn) for turn in 2e-2 / 5.0 ** np.arange(9)]
_START, _WALK, _TURN = np.array(_STILL + _WALKING + _SMOOTH).T.copy()
"""[model]: the variance of the first offset, of a step of the walk, and of a step of the velocity."""
_MOVE = _WALK + _TURN / (1 - _DAMPING**2)
"""[model]: the mean square of an epoch's move."""
_BASE = 1 / (1 + _MOVE / 0.003 + _START / 2)
_BASE /= _BASE.sum()
"""Drifts that would ruin a gate within some hundred epochs are the less likely the faster they are."""

_COUNT = len(_BASE)
_SLOPE, _VELOCITY, _SLOPE_VARIANCE, _COVARIANCE, _VELOCITY_VARIANCE, _ODDS, _WIDTH = range(0, 7 * _COUNT, _COUNT)
"""Where each quantity starts in a control's row, which has it for every model. Kernels vectorize over the models only
if they know these distances. The odds are the model's likelihood, up to a factor for the control."""


class Drift(NamedTuple):
    prior: Array
    """[kind, model]."""
    filters: Array
    """[control, (quantity, model)]."""
    moments: Array
    """[(mean, variance), control]: of the slope, over the whole bank."""
    pending: Array
    """The same, of a change that is yet to be added to each filter."""

    @classmethod
    def unknown(cls, kind: Array, unit: Array) -> Drift:
        filters = np.zeros((len(kind), _WIDTH), np.float32)
        filters[:, _SLOPE_VARIANCE:_COVARIANCE] = np.outer(unit, _START)
        filters[:, _VELOCITY_VARIANCE:_ODDS] = np.outer(unit, _TURN / (1 - _DAMPING**2))
        filters[:, _ODDS:] = 1
        moments = np.outer([0, _BASE @ _START], unit)
        return cls(np.tile(_BASE, (kind.max() + 1, 1)), filters, moments, np.zeros_like(moments))

    @property
    def slope(self) -> Array:
        return np.asarray(self.moments[0] + self.pending[0])

    @property
    def variance(self) -> Array:
        return np.asarray(self.moments[1] + self.pending[1])

    def shifted(self, change: Array, variance: Array) -> Drift:
        """After a move or a jump, which changes each slope by this much, give or take."""
        return self._replace(pending=self.pending + np.array([change, variance]))

    def after(self, new: Measured, kind: Array, unit: Array) -> Drift:
        """For the next epoch, at the same values."""
        filters, moments = self.filters.copy(), np.empty_like(self.moments)
        _update(filters, self.pending, new.value, new.precision)
        prior = learned_prior(self.prior, np.ascontiguousarray(filters[:, _ODDS:]), kind, _BASE)
        _advance(filters, prior, kind, unit, moments)
        return Drift(prior, filters, moments, np.zeros_like(moments))

    def pace(self, kind: Array) -> Array:
        """[control]: the widths that its optimum moves in an epoch, as a geometric mean over the models."""
        return np.asarray(np.exp(posterior_means(self.prior, self.filters[:, _ODDS:], kind, np.log(_MOVE) / 2)[0]))


@vector_kernel
def _update(filters: Array, pending: Array, value: Array, precision: Array) -> None:
    """Kalman's update of each filter by a measured slope, and the likelihood of that measurement."""
    surprise = np.empty(_COUNT)
    for control in range(len(filters)):
        own, change, variance = filters[control], pending[0, control], pending[1, control]
        for model in range(_COUNT):
            own[_SLOPE + model] += change
            own[_SLOPE_VARIANCE + model] += variance
        if not precision[control]:
            continue
        measured, noise = value[control], 1 / precision[control]
        for model in range(_COUNT):
            ss, sv = own[_SLOPE_VARIANCE + model], own[_COVARIANCE + model]
            innovation, weight = measured - own[_SLOPE + model], 1 / (ss + noise)
            own[_SLOPE + model] += ss * weight * innovation
            own[_VELOCITY + model] += sv * weight * innovation
            own[_SLOPE_VARIANCE + model] = ss * weight * noise
            own[_COVARIANCE + model] = sv * weight * noise
            own[_VELOCITY_VARIANCE + model] = max(own[_VELOCITY_VARIANCE + model] - sv * weight * sv, 0.0)
            own[_ODDS + model] *= np.sqrt(weight * noise)
            surprise[model] = weight * innovation**2 / 2
        least = surprise.min()
        for model in range(_COUNT):
            own[_ODDS + model] *= decay(surprise[model] - least)


@lean_kernel
def _advance(filters: Array, prior: Array, kind: Array, unit: Array, moments: Array) -> None:
    """Mixes each filter with the whole bank as far as its model may be new, and then takes it an epoch on."""
    for control in range(len(filters)):
        own, weight, own_unit = filters[control], prior[kind[control]], unit[control]
        total, s, v, ss, sv, vv = _mixture(own, weight)
        for model in range(_COUNT):
            odds = (1 - _SWITCH) * own[_ODDS + model] / total + _SWITCH
            new = _SWITCH / odds
            old = 1 - new
            ds, dv = own[_SLOPE + model] - s, own[_VELOCITY + model] - v
            is_smooth = _TURN[model] > 0
            velocity = (v + old * dv) * is_smooth
            own_ss = old * (own[_SLOPE_VARIANCE + model] + new * ds * ds) + new * ss
            own_sv = (old * (own[_COVARIANCE + model] + new * ds * dv) + new * sv) * is_smooth
            own_vv = (old * (own[_VELOCITY_VARIANCE + model] + new * dv * dv) + new * vv) * is_smooth
            own[_SLOPE + model] = s + old * ds + velocity
            own[_VELOCITY + model] = _DAMPING * velocity
            own[_SLOPE_VARIANCE + model] = own_ss + 2 * own_sv + own_vv + own_unit * _WALK[model]
            own[_COVARIANCE + model] = _DAMPING * (own_sv + own_vv)
            own[_VELOCITY_VARIANCE + model] = _DAMPING**2 * own_vv + own_unit * _TURN[model]
            own[_ODDS + model] = odds
        _, moments[0, control], _, moments[1, control], _, _ = _mixture(own, weight)


@lean_kernel
def _mixture(own: Array, weight: Array) -> tuple[float, float, float, float, float, float]:
    """The sum of the models' weights; and the whole bank's s, v and three covariances."""
    total = s = v = ss = sv = vv = 0.0
    for model in range(_COUNT):
        share = weight[model] * own[_ODDS + model]
        slope, velocity = np.float64(own[_SLOPE + model]), np.float64(own[_VELOCITY + model])
        total += share
        s += share * slope
        v += share * velocity
        ss += share * (own[_SLOPE_VARIANCE + model] + slope * slope)
        sv += share * (own[_COVARIANCE + model] + slope * velocity)
        vv += share * (own[_VELOCITY_VARIANCE + model] + velocity * velocity)
    s, v = s / total, v / total
    return total, s, v, max(ss / total - s * s, 0.0), sv / total - s * v, max(vv / total - v * v, 0.0)
