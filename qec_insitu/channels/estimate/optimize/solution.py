"""Reads the maxima of a search: the best point, its errors, its rivals, and what the data leave open."""

from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.objective import TINY, Derivatives, Objective
from qec_insitu.channels.estimate.optimize.search import LocalMaxima, distinct_maxima, maximize_locally
from qec_insitu.channels.estimate.optimize.space import FAINT_STIFFNESS, ParameterSpace
from qec_insitu.errors import listing
from qec_insitu.report.numbers import Z95


@dataclass(frozen=True, eq=False)
class MleSolution:
    point: Array
    """[parameter]: the preferred one of the best points."""
    log_likelihood: float
    covariance: Array
    """[parameter, parameter], of what the data determine: it is zero along hidden directions."""
    undetermined: Array
    """[parameter]: whether it has a part in a hidden direction, or an interval without end."""
    hidden: Array
    """[parameter, direction], in units of the parameters' scales."""
    alternatives: Array
    """[maximum, parameter]: others that are as good."""
    maxima: LocalMaxima
    """All that the search found."""

    @property
    def stderr(self) -> Array:
        return np.asarray(np.sqrt(np.diag(self.covariance)))

    @property
    def rank(self) -> int:
        """How many combinations of the parameters were fitted."""
        return len(self.point) - int(self.hidden.shape[1])


def solve(objective: Objective, maxima: LocalMaxima) -> MleSolution:
    """The best local maximum is either a point on a ridge, or one of some separate maxima."""
    hidden = hidden_near(objective, maxima.best_point)
    others: list[Array] = []
    if hidden.size:
        point = preferred_on_ridge(objective, maxima)
        # A ridge may bend, so its directions are taken anew, unless the new point is special and has more or fewer.
        hidden_there = hidden_near(objective, point)
        if hidden_there.shape == hidden.shape:
            hidden = hidden_there
    else:
        point, *others = distinct_maxima(objective, maxima)

    covariance = covariance_at(objective, point, hidden=hidden.shape[1])
    stderr = np.sqrt(np.diag(covariance))
    along_ridge = np.linalg.norm(hidden, axis=1) > INVOLVED
    widths = widths_at(objective, point, stderr, undetermined=along_ridge)
    undetermined = along_ridge | np.isinf(widths)
    # The widths replace the standard errors, and the correlations stay.
    factor = np.where(undetermined, 1, widths / np.maximum(stderr, TINY))
    beyond_errors = [other for other in others if (abs(other - point) > widths).any()]
    return MleSolution(
        point=point,
        log_likelihood=objective.log_likelihood_at(point),
        covariance=covariance * np.outer(factor, factor),
        undetermined=undetermined,
        hidden=hidden,
        alternatives=np.reshape(beyond_errors, (-1, len(point))),
        maxima=maxima,
    )


# Ridges of equally good points: the hidden directions along which they run, and which point on one to report.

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
_SLIDE_MAGNITUDES = np.geomspace(1e4, 1e10, 4)
"""The data are weighted so that their log-likelihood has each of these sizes in turn."""
_SLIDE_PATIENCE = 60
_NO_ROTATION = 1e-6
"""In radians per typical round. A slide that ends so near to zero was heading there."""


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


def preferred_on_ridge(objective: Objective, maxima: LocalMaxima) -> Array:
    """Slides along the ridge of the best maxima to the point that the space prefers.

    With little weight on the data, the ridge is broad and easy to follow. More and more weight then leads back onto it.
    """
    space = objective.space
    on_ridge = maxima.near_best(_ON_THE_RIDGE).points
    start = np.asarray(on_ridge[space.penalty(on_ridge).argmin()])
    points = start[None]
    for weight in _SLIDE_MAGNITUDES / max(abs(maxima.best_log_likelihood), 1):
        points = maximize_locally(_Penalized(objective, weight), points, patience=_SLIDE_PATIENCE).points
    released = maximize_locally(objective, points)
    end = released.best_point
    end[space.is_rotation & (abs(end) < _NO_ROTATION * space.scale)] = 0
    return end if released.best_log_likelihood > maxima.best_log_likelihood - _ON_THE_RIDGE else start


class _Penalized(Objective):
    """The data at some weight, and a quadratic penalty around the preferred point."""

    def __init__(self, objective: Objective, weight: float) -> None:
        self.space = objective.space
        self._objective = objective
        self._weight = weight
        self._centre = self.space.preference.centre
        # Scaled so that even the faint preference for small values has a stiffness of 1 per scale².
        self._stiffness = (1 / FAINT_STIFFNESS) * self.space.preference.stiffness

    def log_likelihood(self, points: Array) -> Array:
        penalty = (points - self._centre) ** 2 @ self._stiffness / 2
        return np.asarray(self._weight * self._objective.log_likelihood(points) - penalty)

    def derivatives(self, points: Array) -> Derivatives:
        data = self._objective.derivatives(points)
        return Derivatives(
            gradient=self._weight * data.gradient - (points - self._centre) * self._stiffness,
            information=self._weight * data.information + np.diag(self._stiffness),
        )


# The errors of a maximum: from the curvature there, or from the profile likelihood where that cannot be trusted.

# Floors that keep the inverse finite where the data say next to nothing.
_LEAST_INFORMATION = 1e-8
_LEAST_UNIT_INFORMATION = 1e-6
_LEAST_EIGENVALUE = 1e-14

_NEAR_BOUND = 3
"""Standard errors. Any nearer to its lower bound, a parameter's likelihood may be far from a Gaussian."""
_BROAD = 0.1
"""Over more than this share of a parameter's scale, the curvature is unlikely to stay as it is at the maximum."""
_MOST_PROFILED = 12
"""Each profile costs dozens of maximizations, so a fit of more parameters than this makes do with the curvature."""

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
    profile = maximize_locally(objective, starts, patience=_PROFILE_PATIENCE, pinned=pinned).log_likelihoods
    fall = np.maximum(objective.log_likelihood_at(point) - profile, 0)

    # Both begin with the maximum itself. For a Gaussian, one is in proportion to the other.
    sigmas = np.append(0, np.sqrt(2 * fall))
    distances = np.append(0, abs(starts[:, index] - point[index]))
    outside = np.flatnonzero(sigmas > Z95)
    if not outside.size:
        return None
    crossing = [outside[0] - 1, outside[0]]
    return float(np.interp(Z95, np.minimum(sigmas[crossing], _STEEPEST), distances[crossing]))
