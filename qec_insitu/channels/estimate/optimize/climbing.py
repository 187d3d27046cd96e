"""Climbs from many starts at once to the nearest maxima: Fisher scoring with Levenberg–Marquardt damping."""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.objective import Objective, Slopes
from qec_insitu.channels.estimate.optimize.space import ParameterSpace

_PATIENCE = 300
"""Steps. It only ends climbs that crawl, since the others stop once they have settled."""

# Damping is added to an information whose diagonal is scaled to at most 1. With little of it a step is Newton's, and
# with much a short one up the gradient. It falls after a step that gains, and rises more steeply after one that fails.
_FIRST_DAMPING = 1e-3
_DAMPING_AFTER_GAIN = 0.2
_DAMPING_AFTER_LOSS = 8
_LEAST_DAMPING = 1e-10
"""Keeps the step finite where the information is singular."""

_MOST_SHRINKAGE = 100
"""A wary step divides a rate or a probability by at most this."""

_SETTLED_GAIN = 1e-7
"""In log-likelihood. A step that promises no more is under a thousandth of a standard error long."""
_ROUNDING = 1e-15
"""A gain below this share of the height is lost in rounding."""

_GRACE = 4
"""No climb is given up until after this iteration."""
_OPTIMISM = 1000
"""Early steps may be heavily damped, so a climb may gain this many times what its next step promises."""
_OPTIMISM_FADES = 10
"""The squared iteration at which that factor has halved."""
_FAR_BELOW = 100
"""In log-likelihood. A wider margin keeps more rivals, and spends more steps on losers."""


class Climbs(NamedTuple):
    ends: Array
    """[climb, parameter]."""
    heights: Array
    """[climb]: the log-likelihood at each end."""

    @property
    def best_end(self) -> Array:
        return np.asarray(self.ends[self.heights.argmax()])

    @property
    def best_height(self) -> float:
        return float(self.heights.max())

    def near_best(self, margin: float) -> "Climbs":
        """Those that ended within so much log-likelihood of the best."""
        return self.select(self.heights >= self.best_height - margin)

    def select(self, which: Array | slice) -> "Climbs":
        return Climbs(self.ends[which], self.heights[which])

    def joined_with(self, other: "Climbs") -> "Climbs":
        return Climbs(np.concatenate([self.ends, other.ends]), np.concatenate([self.heights, other.heights]))


def climb(objective: Objective, starts: Array, *, patience: int = _PATIENCE, pinned: Array | None = None) -> Climbs:
    """Climbs from each start, within the bounds. A start at which the data are impossible stays where it is.

    Args:
        objective: What to maximize.
        starts: [climb, parameter].
        patience: The most steps.
        pinned: [parameter]: which to hold at their starting values. Without it the climbs are rivals, and those that
            cannot catch up with the best are left where they are.
    """
    space = objective.space
    points = starts.copy()
    heights = objective.log_likelihood(points)
    damping = np.full(len(points), _FIRST_DAMPING)
    active = np.flatnonzero(np.isfinite(heights))
    for iteration in range(patience):
        if not active.size:
            break
        here = points[active]
        slopes = objective.slopes(here)
        free = _free_to_move(space, here, slopes.gradient, pinned)
        step = _damped_step(space, slopes, free, damping[active])
        trial = np.clip(here + step, _lowest_allowed(space, here, damping[active]), space.high)

        gain = objective.log_likelihood(trial) - heights[active]
        gained = gain > 0
        points[active[gained]] = trial[gained]
        heights[active[gained]] += gain[gained]
        damping[active] = _next_damping(damping[active], gained)

        promised_gain = (slopes.gradient * step).sum(axis=1)
        done = promised_gain < _SETTLED_GAIN + _ROUNDING * abs(heights[active])
        if pinned is None and iteration > _GRACE:
            done |= _cannot_catch_up(heights[active], promised_gain, heights.max(), iteration)
        active = active[~done]
    return Climbs(points, heights)


def _free_to_move(space: ParameterSpace, points: Array, gradient: Array, pinned: Array | None) -> Array:
    """[climb, parameter]: those that are neither pinned nor pressed against a bound."""
    pressed_down = (points <= space.low) & (gradient < 0)
    pressed_up = (points >= space.high) & (gradient > 0)
    free = ~(pressed_down | pressed_up)
    return np.asarray(free if pinned is None else free & ~pinned)


def _damped_step(space: ParameterSpace, slopes: Slopes, free: Array, damping: Array) -> Array:
    """[climb, parameter]: solves (information + damping) step = gradient, in units that make the parameters alike."""
    curvature = np.einsum("pkk->pk", slopes.information)
    # A standard error, or the parameter's scale if that is less. A unit of zero holds a parameter still.
    unit = free / np.sqrt(curvature + space.scale**-2)
    information = slopes.information * unit[:, :, None] * unit[:, None]
    damped = information + damping[:, None, None] * np.eye(len(space.names))
    gradient = slopes.gradient * unit
    return np.asarray(unit * np.linalg.solve(damped, gradient[..., None])[..., 0])


def _lowest_allowed(space: ParameterSpace, points: Array, damping: Array) -> Array:
    """[climb, parameter]. A step to a bound of zero can make the data impossible; most of the way there never does.

    So only a climb that is going well may step onto the bound.
    """
    going_well = damping[:, None] < _FIRST_DAMPING
    return np.where(space.is_rotation | going_well, space.low, points / _MOST_SHRINKAGE)


def _next_damping(damping: Array, gained: Array) -> Array:
    factor = np.where(gained, _DAMPING_AFTER_GAIN, _DAMPING_AFTER_LOSS)
    return np.asarray(np.maximum(damping * factor, _LEAST_DAMPING))


def _cannot_catch_up(heights: Array, promised_gain: Array, best: float, iteration: int) -> Array:
    """The climbs that would end far below the best one, even on a generous guess at what they will gain."""
    generous_gain = _OPTIMISM * promised_gain / (1 + iteration**2 / _OPTIMISM_FADES)
    return heights + generous_gain < best - _FAR_BELOW
