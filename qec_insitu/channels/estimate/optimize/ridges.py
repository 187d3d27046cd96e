"""Ridges of equally good points: the hidden directions along which they run, and which point on one to report."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.climbing import Climbs, climb
from qec_insitu.channels.estimate.optimize.objective import Objective, Slopes
from qec_insitu.channels.estimate.optimize.space import FAINT_STIFFNESS, ParameterSpace
from qec_insitu.errors import listing

INVOLVED = 1e-3
"""A parameter with a smaller part in a hidden direction is taken to owe it to the error of finite differences."""

# A generic point must be far enough from an accident to escape it, and near enough to speak for the solution.
_ROTATION_NUDGE = 0.1
_RATE_NUDGE = 0.003
_PROBABILITY_SHRINKAGE = 0.95
"""Makes room for the nudge below a probability of 1."""

_NO_INFORMATION = 1e-11
"""An eigenvalue below this share of the largest is taken for numerical error."""

_ON_THE_RIDGE = 0.01
"""Points within this much log-likelihood of the best count as being on its ridge."""
_SLIDE_HEIGHTS = np.geomspace(1e4, 1e10, 4)
"""The data are weighted so that their log-likelihood has each of these sizes in turn."""
_SLIDE_PATIENCE = 60
_NO_ROTATION = 1e-6
"""In radians a typical round. A slide that ends so near to zero was heading there."""


def generic_point(space: ParameterSpace, point: Array) -> Array:
    """A point nearby with no accident about it, such as a rate of zero or a rotation that a control cancels."""
    nudge = np.random.default_rng(1).uniform(0.5, 1, len(point)) * space.scale
    rotations = point + _ROTATION_NUDGE * nudge
    others = np.where(space.is_probability, _PROBABILITY_SHRINKAGE * point, point) + _RATE_NUDGE * nudge
    return np.where(space.is_rotation, rotations, others)


def hidden_directions(information: Array, scale: Array) -> Array:
    """[parameter, direction], in units of `scale`: the changes that leave the likelihood as it is."""
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return np.asarray(vectors[:, values <= _NO_INFORMATION * max(values.max(), 1)])


def hidden_near(objective: Objective, point: Array) -> Array:
    """The directions that are hidden all around this point, and not just at it."""
    space = objective.space
    return hidden_directions(objective.information_at(generic_point(space, point)), space.scale)


def name_directions(directions: Array, names: tuple[str, ...]) -> list[str]:
    """Each direction by its parameters, with as few to a direction as Gaussian elimination leaves.

    >>> name_directions(np.array([[0.0], [0.7], [-0.7]]), ("px", "py", "pz"))
    ['a trade between py, pz']
    """
    texts = []
    for row in _eliminated(directions.T):
        involved = [name for name, part in zip(names, row, strict=True) if abs(part) > INVOLVED]
        texts.append(involved[0] if len(involved) == 1 else f"a trade between {listing(involved)}")
    return texts


def _eliminated(rows: Array) -> Array:
    """Rows that span the same space, each with a 1 in a column where the others have 0."""
    rows = rows.copy()
    for index, row in enumerate(rows):
        pivot = abs(row).argmax()
        row /= row[pivot]
        multiples = rows[:, pivot].copy()
        multiples[index] = 0
        rows -= np.outer(multiples, row)
    return rows


def preferred_on_ridge(objective: Objective, climbs: Climbs) -> Array:
    """Slides along the ridge of the best climbs to the point that the space prefers.

    With little weight on the data, the ridge is broad and easy to follow. More and more weight then leads back onto it.
    """
    space = objective.space
    on_ridge = climbs.near_best(_ON_THE_RIDGE).ends
    start = np.asarray(on_ridge[space.distaste(on_ridge).argmin()])
    points = start[None]
    for weight in _SLIDE_HEIGHTS / max(abs(climbs.best_height), 1):
        points = climb(_Pulled(objective, weight), points, patience=_SLIDE_PATIENCE).ends
    released = climb(objective, points)
    end = released.best_end
    end[space.is_rotation & (abs(end) < _NO_ROTATION * space.scale)] = 0
    return end if released.best_height > climbs.best_height - _ON_THE_RIDGE else start


class _Pulled(Objective):
    """The data at some weight, and a spring toward the preferred point."""

    def __init__(self, objective: Objective, weight: float) -> None:
        self.space = objective.space
        self._objective = objective
        self._weight = weight
        self._centre = self.space.preference.centre
        # Scaled so that even the faint preference for small values has a stiffness of 1 per scale².
        self._stiffness = (1 / FAINT_STIFFNESS) * self.space.preference.stiffness

    def log_likelihood(self, points: Array) -> Array:
        spring = (points - self._centre) ** 2 @ self._stiffness / 2
        return np.asarray(self._weight * self._objective.log_likelihood(points) - spring)

    def slopes(self, points: Array) -> Slopes:
        data = self._objective.slopes(points)
        return Slopes(
            gradient=self._weight * data.gradient - (points - self._centre) * self._stiffness,
            information=self._weight * data.information + np.diag(self._stiffness),
        )
