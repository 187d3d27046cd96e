"""Reads the ends of a search: the best point, its errors, its rivals, and what the data leave open."""

from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.estimate.optimize.objective import Objective
from qec_insitu.estimate.optimize.search import climb, maxima
from qec_insitu.estimate.optimize.space import ParameterSpace
from qec_insitu.report.numbers import Z95

_PROFILED = 12
"""The most parameters for which widths are measured, where the curvature cannot be trusted."""


@dataclass(frozen=True, eq=False)
class Solution:
    point: Array
    height: float
    covariance: Array
    """Of what the data determine: it is zero along hidden directions."""
    undetermined: Array
    """[parameter]."""
    hidden: Array
    alternatives: Array
    ends: tuple[Array, Array]
    """Where every climb ended, and how high."""

    @property
    def rank(self) -> int:
        """How many combinations of the parameters were fitted."""
        return len(self.point) - int(self.hidden.shape[1])


def generic(space: ParameterSpace, point: Array) -> Array:
    """A point nearby with no accident about it, such as a rate of zero or a rotation that a control cancels."""
    nudge = np.random.default_rng(1).uniform(0.5, 1, len(point)) * space.scale
    return np.where(space.turns, point + 0.1 * nudge, np.where(space.chances, 0.95 * point, point) + 0.003 * nudge)


def hidden_directions(information: Array, scale: Array) -> Array:
    """[parameter, direction], in units of `scale`: the changes that leave the likelihood as it is."""
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return np.asarray(vectors[:, values <= 1e-11 * max(values.max(), 1)])


def hidden_near(objective: Objective, point: Array) -> Array:
    return hidden_directions(objective.slopes(generic(objective.space, point)[None])[1][0], objective.space.scale)


def solve(objective: Objective, points: Array, heights: Array) -> Solution:
    space, hidden = objective.space, hidden_near(objective, points[heights.argmax()])
    if hidden.size:
        good = points[heights >= heights.max() - 0.01]
        point = _slide(objective, good[space.distaste(good).argmin()], heights.max())
        others: list[Array] = []
        hidden = moved if (moved := hidden_near(objective, point)).shape == hidden.shape else hidden
    else:
        point, *others = maxima(objective, points, heights)
    height = float(objective.log_likelihood(point[None])[0])
    undetermined = np.linalg.norm(hidden, axis=1) > 1e-3
    covariance = _covariance(objective, point, hidden.shape[1])
    stderr = np.sqrt(np.diag(covariance))
    # At a bound, or where the likelihood is flat or even, the curvature says little of the width.
    doubtful = ~undetermined & ((point - 3 * stderr < space.low) | (stderr > 0.1 * space.scale))
    width = np.where(stderr > space.scale, np.inf, stderr)
    for index in np.flatnonzero(doubtful).tolist() if len(point) <= _PROFILED else ():
        width[index] = _profile_width(objective, point, height, index, stderr[index])
    undetermined |= np.isinf(width)
    stretch = np.where(undetermined, 1, width / np.maximum(stderr, 1e-300))
    rivals = np.reshape([other for other in others if (abs(other - point) > width).any()], (-1, len(point)))
    return Solution(
        point, height, covariance * np.outer(stretch, stretch), undetermined, hidden, rivals, (points, heights)
    )


def _covariance(objective: Objective, point: Array, hidden: int) -> Array:
    information = objective.slopes(point[None])[1][0] + 1e-8 * np.diag(objective.space.scale**-2)
    unit = 1 / np.sqrt(np.diag(information) + 1e-6 / objective.space.scale**2)
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    vectors = unit[:, None] * vectors[:, hidden:]
    return np.asarray(vectors / np.maximum(values[hidden:], 1e-14) @ vectors.T)


def _profile_width(objective: Objective, point: Array, height: float, index: int, guess: float) -> float:
    """The standard error whose 95% interval holds that of the profile likelihood; infinite if that has no end."""
    space, pinned = objective.space, np.arange(len(point)) == index
    steps = np.geomspace(min(guess, space.scale[index]) / 1000, space.scale[index], 24)
    reach = 0.0
    ends = 0
    for side, bound in ((-1, space.low[index]), (1, space.high[index])):
        starts = np.clip(point + side * np.outer(steps, pinned), space.low, space.high)
        falls = np.sqrt(2 * np.maximum(height - climb(objective, starts, patience=30, pinned=pinned)[1], 0))
        if beyond := np.flatnonzero(falls > Z95)[:1].tolist():
            distances = np.append(0, abs(starts[:, index] - point[index]))[beyond[0] : beyond[0] + 2]
            rises = np.minimum(np.append(0, falls)[beyond[0] : beyond[0] + 2], 10 * Z95)
            reach, ends = max(reach, float(np.interp(Z95, rises, distances))), ends + 1
        else:
            reach = max(reach, abs(bound - point[index]))
    return reach / Z95 if ends else np.inf


class _Pulled(Objective):
    """The data at some weight, and a spring toward the preferred point."""

    def __init__(self, objective: Objective, weight: float) -> None:
        self.space, self._objective, self._weight = objective.space, objective, weight
        self._centre, self._stiffness = objective.space.pull[0], 1000 * objective.space.pull[1]

    def log_likelihood(self, points: Array) -> Array:
        spring = (points - self._centre) ** 2 @ self._stiffness / 2
        return np.asarray(self._weight * self._objective.log_likelihood(points) - spring)

    def slopes(self, points: Array) -> tuple[Array, Array]:
        gradient, information = (self._weight * part for part in self._objective.slopes(points))
        return gradient - (points - self._centre) * self._stiffness, information + np.diag(self._stiffness)


def _slide(objective: Objective, point: Array, height: float) -> Array:
    """Moves along a ridge of equally good points to the preferred one. With less data the ridge is easy to follow."""
    moved = point[None]
    for weight in np.geomspace(1e4, 1e10, 4) / max(abs(height), 1):
        moved, _ = climb(_Pulled(objective, weight), moved, patience=60)
    moved, (reached,) = climb(objective, moved)
    moved[objective.space.turns & (abs(moved) < 1e-6 * objective.space.scale)] = 0
    return moved[0] if reached > height - 0.01 else point
