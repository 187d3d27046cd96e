"""From weighted particles to equal ones, and from those to the modes that they form."""

import numpy as np

from qec_insitu.arrays import Array

_PARTS_OF_SMALLEST_MODE = 50
"""A mode holds at least one part in so many of the particles. Smaller groups are taken for a tail's stragglers."""
_WIDE_GAP = 0.05
"""The share of a group's range that must be empty for it to be cut there."""
_CHANCE_GAP = 60
"""Among few points gaps are wide by chance, so a gap must also be this many times their mean spacing."""


def resample(weights: Array, offset: float) -> Array:
    """Systematic resampling: the particles that a comb of evenly spaced teeth picks from the cumulative weights.

    `offset`, from 0 to 1, shifts the comb by up to one tooth. A random one makes the result unbiased.

    >>> resample(np.array([0.5, 0.0, 0.25, 0.25]), offset=0.5)
    array([0, 0, 2, 3])
    """
    teeth = (np.arange(len(weights)) + offset) / len(weights)
    return np.searchsorted(np.cumsum(weights)[:-1], teeth, side="right")


def modes(points: Array) -> list[Array]:
    """The members of each cluster of points[particle, parameter], found by cutting at wide gaps until none is left."""
    count, parameters = points.shape
    enough_for_covariance = 2 * parameters + 2
    smallest = max(count // _PARTS_OF_SMALLEST_MODE, enough_for_covariance)
    found = []
    pending = [np.arange(count)]
    while pending:
        members = pending.pop()
        sides = _cut_at_widest_gap(points[members], smallest)
        if sides:
            pending += [members[side] for side in sides]
        else:
            found.append(members)
    return found


def _cut_at_widest_gap(points: Array, smallest: int) -> list[Array]:
    """The points on each side of the widest gap in any parameter, at least `smallest` of them; or no sides at all."""
    order = np.argsort(points, axis=0)
    ascending = np.take_along_axis(points, order, axis=0)
    inner = ascending[smallest - 1 : len(points) - smallest + 1]
    if len(inner) < 2:
        return []
    wide = max(_WIDE_GAP, _CHANCE_GAP / len(points)) * (inner[-1] - inner[0])
    gaps = np.diff(inner, axis=0) / np.where(wide, wide, np.inf)  # A parameter with no spread has no gap.
    if gaps.max() <= 1:
        return []
    place, parameter = np.unravel_index(gaps.argmax(), gaps.shape)
    return np.split(order[:, parameter], [place + smallest])
