"""Chooses the settings of an epoch.

A *probe* moves one control to either side of its value, in a pair of settings. What probes tell of the slope depends
only on what they cost in all, and what they tell of the curvature grows with their size. So each is large, and it is
their number that follows the need.

If the optimum walks and exploring costs E, the miss costs P ∝ 1/√E, and E + P is least at E = P/2. If it moves
smoothly, that is at 3P/4. But a miss so small that it would take very long to see is not worth exploring for.
"""

from __future__ import annotations

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.steering.controls import Controls
from qec_insitu.steering.response import Response
from qec_insitu.steering.tracking import Tracking

_PROBE = 0.1
"""The share that a probe adds to its group's error. A larger one would add to the noise, and leave the parabola."""
_WHILE_UNSURE = 0.4
"""It adds this much more while the curvature is unknown."""
_OF_MISS = 0.6
"""E over P."""
_PAYBACK = 6
"""Exploring must pay for itself within this many spans of the running means, which is about a hundred epochs."""
_WATCH = 0.003
"""The share that exploring adds to a group's error at the least, so that a new drift is noticed."""
_WATCH_OF_FAINT = 0.05
"""And for a control that is held as faint, to see whether it has an effect. If it has none, that costs nothing."""


def planned(
    tracking: Tracking,
    response: Response,
    controls: Controls,
    *,
    count: int,
    budget: float,
    credit: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """The settings[setting, control]; which controls they probe; and the fraction of a probe that each is now owed."""
    pairs = max(count // 2 - tracking.is_new, 1)  # At first one pair is left alone, to show the device as it is.
    amount, spread = tracking.amounts(response), tracking.curvature.spread
    ratio = tracking.curvature.value / amount
    room = np.minimum(controls.step, controls.high - controls.low) / controls.scale
    size = np.minimum(np.sqrt((_PROBE + _WHILE_UNSURE * spread) / ratio), np.minimum(tracking.reach, room))
    cost = ratio * size**2 * 2 / count
    share = response.events[response.group] * amount / response.events_of(tracking.levels.attenuation)
    share *= 1 + spread / 2  # The budget should hold even where a curvature is higher than it seems.

    pressure = tracking.is_pinned(controls) * abs(tracking.drift.slope)
    cost += pressure / amount * size * 3 / count  # Probes at a bound are one-sided, so they also cost the slope.

    wanted = _wanted(tracking, response, pressure)
    wanted = np.minimum(wanted * response.is_seen, max(pairs / 2, 1) * cost)  # The other pairs show the curvature.
    wanted *= _within(budget, share @ wanted)
    probes, credit = np.divmod(credit + wanted / np.where(cost > 0, cost, 1), 1)
    size *= np.sqrt(_within(budget, share @ (probes * cost)))

    return _placed(tracking.values, controls, probes, size * controls.scale, pairs, count, rng), probes > 0, credit


def _wanted(tracking: Tracking, response: Response, pressure: Array) -> Array:
    """[control]: the share of its group's error that is worth exploring with. pressure is its slope against a bound."""
    amount, levels = tracking.amounts(response), tracking.levels
    miss = tracking.drift.variance / (tracking.curvature.value * amount)
    # Exploring with E lowers P by 4·E·P² × the information on the group's relative error, in each epoch from then on.
    information = response.information(levels.shots / levels.variance(response))[response.group] * amount**2
    pays = 1 if tracking.is_new else np.minimum(4 * miss**2 * information * _PAYBACK, 1)
    # At a bound, all that matters is whether the optimum has come back.
    matters = 1 / (1 + pressure**2 / tracking.drift.variance)
    watch = np.where(tracking.is_faint(response), _WATCH_OF_FAINT, _WATCH)
    return np.asarray(np.maximum(_OF_MISS * miss * pays * matters, watch / response.siblings))


def _placed(
    values: Array, controls: Controls, probes: Array, shift: Array, pairs: int, count: int, rng: np.random.Generator
) -> Array:
    """[setting, control]. Each control's probes fall in pairs of its own choosing, with signs at random."""
    # A stride that shares no factor with the number of pairs visits none twice.
    strides = np.flatnonzero(np.gcd(np.arange(pairs), pairs) == 1)
    control = np.repeat(np.arange(len(values)), probes.astype(int))
    first, stride = rng.integers(pairs, size=len(values)), rng.choice(strides, len(values))
    pair = (first[control] + stride[control] * np.arange(len(control))) % pairs
    offset = shift[control] * rng.choice([-1, 1], len(control))
    settings = np.tile(values, (count, 1))
    for side, sign in enumerate((1, -1)):
        moved = _inside(values[control], sign * offset, controls.low[control], controls.high[control])
        settings[2 * pair + side, control] = moved
    return settings


def _within(budget: float, cost: float) -> float:
    """The factor that brings a cost within the budget."""
    return budget / cost if cost > budget else 1.0


def _inside(value: Array, offset: Array, low: Array, high: Array) -> Array:
    """A probe is cut short at a bound. If little is left of it, it goes half as far the other way instead."""
    cut = np.clip(value + offset, low, high)
    return np.where(abs(cut - value) < abs(offset) / 4, np.clip(value - offset / 2, low, high), cut)
