"""Finds every maximum of a periodic likelihood, with no starting value.

Points are scattered over the space, and the best of each region starts a local search. So does every peak along each
rotation rate, through the best point. More points and starts take longer, and miss fewer maxima.
"""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, distinct
from qec_insitu.channels.estimate.optimize.objective import Derivatives, Objective
from qec_insitu.channels.estimate.optimize.space import ParameterSpace

# Local maxima, from many starts at once: Fisher scoring with Levenberg–Marquardt damping.

_PATIENCE = 300
"""Steps. It only ends searches that converge slowly, since the others stop earlier."""

# Damping is added to an information whose diagonal is scaled to at most 1. With little of it a step is Newton's, and
# with much a short one up the gradient. It falls after a step that gains, and rises more steeply after one that fails.
_FIRST_DAMPING = 1e-3
_DAMPING_AFTER_GAIN = 0.2
_DAMPING_AFTER_LOSS = 8
_LEAST_DAMPING = 1e-10
"""Keeps the step finite where the information is singular."""

_MOST_SHRINKAGE = 100
"""A heavily damped step divides a rate or a probability by at most this."""

_SETTLED_GAIN = 1e-7
"""In log-likelihood. A step that promises no more is under a thousandth of a standard error long."""
_ROUNDING = 1e-15
"""A gain below this share of the log-likelihood is lost in rounding."""

_FIRST_PRUNING = 4
"""No start is given up until after this iteration."""
_OPTIMISM = 1000
"""Early steps may be heavily damped, so a search may gain this many times what its next step promises."""
_OPTIMISM_FADES = 10
"""The squared iteration at which that factor has halved."""
_FAR_BELOW = 100
"""In log-likelihood. A wider margin keeps more rivals, and spends more steps on losers."""


class LocalMaxima(NamedTuple):
    points: Array
    """[start, parameter]."""
    log_likelihoods: Array
    """[start]: the log-likelihood at each point."""

    @property
    def best_point(self) -> Array:
        return np.asarray(self.points[self.log_likelihoods.argmax()])

    @property
    def best_log_likelihood(self) -> float:
        return float(self.log_likelihoods.max())

    def near_best(self, margin: float) -> "LocalMaxima":
        """Those within this much log-likelihood of the best."""
        return self.select(self.log_likelihoods >= self.best_log_likelihood - margin)

    def select(self, which: Array | slice) -> "LocalMaxima":
        return LocalMaxima(self.points[which], self.log_likelihoods[which])

    def joined_with(self, other: "LocalMaxima") -> "LocalMaxima":
        return LocalMaxima(
            np.concatenate([self.points, other.points]), np.concatenate([self.log_likelihoods, other.log_likelihoods])
        )


def maximize_locally(
    objective: Objective, starts: Array, *, patience: int = _PATIENCE, pinned: Array | None = None
) -> LocalMaxima:
    """Maximizes from each start, within the bounds. A start at which the data are impossible stays where it is.

    Args:
        objective: What to maximize.
        starts: [start, parameter].
        patience: The most steps.
        pinned: [parameter]: which to hold at their starting values. Without it the starts are rivals, and those that
            cannot catch up with the best are left where they are.
    """
    space = objective.space
    points = starts.copy()
    logs = objective.log_likelihood(points)
    damping = np.full(len(points), _FIRST_DAMPING)
    active = np.flatnonzero(np.isfinite(logs))
    for iteration in range(patience):
        if not active.size:
            break
        here = points[active]
        derivatives = objective.derivatives(here)
        free = _free_to_move(space, here, derivatives.gradient, pinned)
        step = _damped_step(space, derivatives, free, damping[active])
        trial = np.clip(here + step, _lowest_allowed(space, here, damping[active]), space.high)

        gain = objective.log_likelihood(trial) - logs[active]
        gained = gain > 0
        points[active[gained]] = trial[gained]
        logs[active[gained]] += gain[gained]
        damping[active] = _next_damping(damping[active], gained)

        promised_gain = (derivatives.gradient * step).sum(axis=1)
        done = promised_gain < _SETTLED_GAIN + _ROUNDING * abs(logs[active])
        if pinned is None and iteration > _FIRST_PRUNING:
            done |= _cannot_catch_up(logs[active], promised_gain, logs.max(), iteration)
        active = active[~done]
    return LocalMaxima(points, logs)


def _free_to_move(space: ParameterSpace, points: Array, gradient: Array, pinned: Array | None) -> Array:
    """[start, parameter]: those that are neither pinned nor pressed against a bound."""
    pressed_down = (points <= space.low) & (gradient < 0)
    pressed_up = (points >= space.high) & (gradient > 0)
    free = ~(pressed_down | pressed_up)
    return np.asarray(free if pinned is None else free & ~pinned)


def _damped_step(space: ParameterSpace, derivatives: Derivatives, free: Array, damping: Array) -> Array:
    """[start, parameter]: solves (information + damping) step = gradient, in units that make the parameters alike."""
    curvature = np.einsum("pkk->pk", derivatives.information)
    # A standard error, or the parameter's scale if that is less. A unit of zero holds a parameter still.
    unit = free / np.sqrt(curvature + space.scale**-2)
    information = derivatives.information * unit[:, :, None] * unit[:, None]
    damped = information + damping[:, None, None] * np.eye(len(space.names))
    gradient = derivatives.gradient * unit
    return np.asarray(unit * np.linalg.solve(damped, gradient[..., None])[..., 0])


def _lowest_allowed(space: ParameterSpace, points: Array, damping: Array) -> Array:
    """[start, parameter]. A step to a bound of zero can make the data impossible; most of the way there never does.

    So only a search that is going well may step onto the bound.
    """
    going_well = damping[:, None] < _FIRST_DAMPING
    return np.where(space.is_rotation | going_well, space.low, points / _MOST_SHRINKAGE)


def _next_damping(damping: Array, gained: Array) -> Array:
    factor = np.where(gained, _DAMPING_AFTER_GAIN, _DAMPING_AFTER_LOSS)
    return np.asarray(np.maximum(damping * factor, _LEAST_DAMPING))


def _cannot_catch_up(logs: Array, promised_gain: Array, best: float, iteration: int) -> Array:
    """The starts that would end far below the best one, even on a generous guess at what they will gain."""
    generous_gain = _OPTIMISM * promised_gain / (1 + iteration**2 / _OPTIMISM_FADES)
    return logs + generous_gain < best - _FAR_BELOW


# The global search.

EQUALLY_GOOD = 3.0
"""Maxima within this much log-likelihood of the best are ones that the data cannot choose between."""

_ROTATION_REACHES = (np.inf, np.pi, 1.0)
"""In radians per typical round. A third of the points each span the whole window, half a turn, and small angles."""
_LARGEST_SMALL = 0.3
_DECADES = 3
"""Rates and probabilities are scattered over this many decades below `_LARGEST_SMALL` of their scale."""

_GROWTH_PER_ROTATION = 4
_MOST_ROTATIONS = 3
"""Each rotation rate multiplies the maxima, and so the size of the search, up to this many of them."""
_POINTS_PER_SIZE = 512
_REGIONS_PER_PERIOD = 4
_FEWEST_BEST_REGIONS = 48
_BEST_REGIONS_PER_SIZE = 6
_PREFERRED_REGIONS = 24
_BEST_POINTS = 8

_SCAN_STEPS_PER_PERIOD = 8
_LONGEST_SCAN = 10_000
_PEAKS_TIMES_SETTINGS = 5000
"""A local search's cost grows with the settings, so the more of those there are, the fewer peaks start one."""
_FEWEST_PEAKS = 8

_MOST_MAXIMA = 1000
_TIED_DECIMALS = 3
"""Log-likelihoods that agree to this many decimals are tied, and the preferred point stands for their maximum."""
_VALLEY_PROBES = (0.31, 0.5, 0.77)
"""Shares of the way between two points. They are uneven, so as not to all land on a row of evenly spaced maxima."""
_VALLEY_DEPTH = 0.05
"""In log-likelihood. A shallower dip is taken for a bend in one ridge."""


def maximize_globally(objective: Objective, *, effort: float = 1.0) -> LocalMaxima:
    """Maximizes from all over the space. `effort` scales the number of points that are tried."""
    broad = maximize_locally(objective, _promising_starts(objective, effort))
    fine = maximize_locally(objective, _peaks_along_rotations(objective, broad.best_point))
    return broad.joined_with(fine)


def scatter(space: ParameterSpace, count: int) -> Array:
    """Points all over the space, the same each time: rotations at three ranges, the rest on a log scale."""
    rng = np.random.default_rng(0)
    window = space.search_window
    shares = rng.random((count, len(space.names)))
    zoom = rng.integers(len(_ROTATION_REACHES), size=(count, 1))
    around_preference = rng.random((count, 1)) < 0.5

    centre = np.where(around_preference, space.preference.centre, (window.low + window.high) / 2)
    reach = np.choose(zoom, _ROTATION_REACHES) * space.scale
    low = np.maximum(window.low, centre - reach)
    high = np.minimum(window.high, centre + reach)
    rotations = low + shares * (high - low)

    small = _LARGEST_SMALL * space.scale * 10 ** (-_DECADES * shares)
    # At the widest zoom, a probability too covers its whole range.
    others = np.where(space.is_probability & (zoom == 0), shares, small)
    return np.where(space.is_rotation, rotations, others)


def _promising_starts(objective: Objective, effort: float) -> Array:
    space = objective.space
    rotations = min(int(space.is_rotation.sum()), _MOST_ROTATIONS)
    size = effort * _GROWTH_PER_ROTATION**rotations
    points = scatter(space, int(_POINTS_PER_SIZE * size))
    best_first = points[np.argsort(-objective.log_likelihood(points), kind="stable")]
    leaders = _first_in_each_region(space, best_first)
    best_leaders = leaders[: int(_FEWEST_BEST_REGIONS + _BEST_REGIONS_PER_SIZE * size)]
    # Far copies of a solution must not crowd out the one that is to be reported.
    preferred_leaders = space.by_preference(leaders)[:_PREFERRED_REGIONS]
    return np.concatenate([best_leaders, preferred_leaders, best_first[:_BEST_POINTS]])


def _first_in_each_region(space: ParameterSpace, points: Array) -> Array:
    """A region spans part of a period in each rotation rate, and one side of ½ in each probability."""
    rotation_bins = np.floor(_REGIONS_PER_PERIOD * points[:, space.is_rotation] / space.period)
    above_half = points[:, space.is_probability] > 0.5
    never_empty = np.zeros(len(points))
    regions = np.column_stack([rotation_bins, above_half, never_empty])
    first, _ = distinct(regions + 0.0)  # Rows are compared by their bytes, and this turns −0.0 into 0.0.
    return points[first]


def _peaks_along_rotations(objective: Objective, point: Array) -> Array:
    """The point, and the peaks along each rotation rate through it.

    Long rounds make near copies of a maximum, too close together for scattered points to find them all.
    """
    space = objective.space
    most = max(_PEAKS_TIMES_SETTINGS // len(space.settings), _FEWEST_PEAKS)
    starts = [point[None]]
    for index in np.flatnonzero(space.is_rotation).tolist():
        line = _line_through(space, point, index)
        peaks = _peaks_of(objective.log_likelihood(line))
        starts.append(line[peaks[:most]])
    return np.concatenate(starts)


def _line_through(space: ParameterSpace, point: Array, index: int) -> Array:
    """Copies of the point in which one rotation rate runs across its window."""
    window = space.search_window
    step = space.period / _SCAN_STEPS_PER_PERIOD
    steps = np.ceil((window.high[index] - window.low[index]) / step)
    rates = window.low[index] + step * np.arange(min(steps, _LONGEST_SCAN))
    line = np.tile(point, (len(rates), 1))
    line[:, index] = rates
    return line


def _peaks_of(logs: Array) -> Array:
    """The places of the local maxima, the highest first.

    >>> _peaks_of(np.array([2.0, 1.0, 3.0, 0.0]))
    array([2, 0])
    """
    padded = np.pad(logs, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((logs > padded[:-2]) & (logs >= padded[2:]))
    return peaks[np.argsort(-logs[peaks])]


def distinct_maxima(
    objective: Objective, maxima: LocalMaxima, *, within: float = EQUALLY_GOOD, most: int = _MOST_MAXIMA
) -> Array:
    """[maximum, parameter]: the different maxima that came `within` this much of the best, the preferred one first."""
    good = maxima.near_best(within)
    shortfall = np.round(good.best_log_likelihood - good.log_likelihoods, _TIED_DECIMALS)
    waiting = good.select(np.lexsort((objective.space.penalty(good.points), shortfall)))
    found: list[Array] = []
    while len(waiting.points) and len(found) < most:
        highest = waiting.points[0]
        found.append(highest)
        rest = waiting.select(slice(1, None))
        waiting = rest.select(_across_a_valley(objective, highest, rest))
    return objective.space.by_preference(np.array(found))


def _across_a_valley(objective: Objective, best: Array, maxima: LocalMaxima) -> Array:
    """[start]: whether the likelihood dips on the way from its point to `best`. If not, they are one maximum."""
    on_the_way = [objective.log_likelihood(share * best + (1 - share) * maxima.points) for share in _VALLEY_PROBES]
    return np.asarray(np.min(on_the_way, axis=0) < maxima.log_likelihoods - _VALLEY_DEPTH)
