"""The errors of a maximum: from the curvature there, or from the profile likelihood where that cannot be trusted."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.climbing import climb
from qec_insitu.channels.estimate.optimize.objective import Objective
from qec_insitu.report.numbers import Z95

# Floors that keep the inverse finite where the data say next to nothing.
_LEAST_INFORMATION = 1e-8
_LEAST_UNIT_INFORMATION = 1e-6
_LEAST_EIGENVALUE = 1e-14

_NEAR_BOUND = 3
"""Standard errors. Any nearer to its lower bound, a parameter's likelihood may be far from a Gaussian."""
_BROAD = 0.1
"""Over more than this share of a parameter's scale, the curvature is unlikely to stay as it is at the maximum."""
_MOST_PROFILED = 12
"""Each profile costs dozens of climbs, so a fit of more parameters than this makes do with the curvature."""

_PROFILE_STEPS = 24
_FIRST_STEP_DIVISOR = 1000
"""The steps grow geometrically up to the scale, from the curvature's error over this: that error may be far too big."""
_PROFILE_PATIENCE = 30
_STEEPEST = 10 * Z95
"""Caps the fall to a point where the data are impossible, so that it can be interpolated."""


def covariance_at(objective: Objective, point: Array, hidden: int) -> Array:
    """[parameter, parameter]: the inverse of the information, without its `hidden` flattest directions."""
    scale = objective.space.scale
    information = objective.information_at(point) + _LEAST_INFORMATION * np.diag(scale**-2)
    unit = 1 / np.sqrt(np.diag(information) + _LEAST_UNIT_INFORMATION / scale**2)
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))  # The flattest come first.
    axes = unit[:, None] * vectors[:, hidden:]
    return np.asarray(axes / np.maximum(values[hidden:], _LEAST_EIGENVALUE) @ axes.T)


def widths_at(objective: Objective, point: Array, stderr: Array, undetermined: Array) -> Array:
    """[parameter]: the curvature's `stderr` where it holds, and else the profile's. Infinite if nothing bounds it."""
    space = objective.space
    widths = np.where(stderr > space.scale, np.inf, stderr)
    if len(point) > _MOST_PROFILED:
        return widths
    near_bound = point - _NEAR_BOUND * stderr < space.low
    broad = stderr > _BROAD * space.scale
    for index in np.flatnonzero(~undetermined & (near_bound | broad)).tolist():
        widths[index] = profile_width(objective, point, index, guess=stderr[index])
    return widths


def profile_width(objective: Objective, point: Array, index: int, guess: float) -> float:
    """The standard error whose 95% interval holds that of one parameter's profile likelihood.

    A side on which the profile does not fall far enough reaches to the bound. If neither does, the width is infinite.
    """
    space = objective.space
    steps = np.geomspace(min(guess, space.scale[index]) / _FIRST_STEP_DIVISOR, space.scale[index], _PROFILE_STEPS)
    below = _distance_to_interval_end(objective, point, index, -steps)
    above = _distance_to_interval_end(objective, point, index, steps)
    if below is None and above is None:
        return np.inf
    if below is None:
        below = abs(space.low[index] - point[index])
    if above is None:
        above = abs(space.high[index] - point[index])
    return max(below, above) / Z95


def _distance_to_interval_end(objective: Objective, point: Array, index: int, steps: Array) -> float | None:
    """How far one parameter moves, with the others at their best, until the likelihood has fallen by 1.96 σ."""
    space = objective.space
    pinned = np.arange(len(point)) == index
    starts = np.clip(point + np.outer(steps, pinned), space.low, space.high)
    profile = climb(objective, starts, patience=_PROFILE_PATIENCE, pinned=pinned).heights
    fall = np.maximum(objective.height_at(point) - profile, 0)

    # Both begin with the maximum itself. For a Gaussian, one is in proportion to the other.
    sigmas = np.append(0, np.sqrt(2 * fall))
    distances = np.append(0, abs(starts[:, index] - point[index]))
    outside = np.flatnonzero(sigmas > Z95)
    if not outside.size:
        return None
    crossing = [outside[0] - 1, outside[0]]
    return float(np.interp(Z95, np.minimum(sigmas[crossing], _STEEPEST), distances[crossing]))
