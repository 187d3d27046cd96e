"""Finds every maximum of a periodic likelihood, with no starting value.

Points are scattered over the space, and the best of each region is climbed. So is every peak along each rotation rate,
through the best end. The numbers of points and of climbs trade time against the chance of missing a maximum.
"""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, distinct
from qec_insitu.channels.estimate.optimize.objective import Objective, Slopes
from qec_insitu.channels.estimate.optimize.space import ParameterSpace

# Local maxima, from many starts at once: Fisher scoring with Levenberg–Marquardt damping.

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


# The global search.

EQUALLY_GOOD = 3.0
"""Maxima within this much log-likelihood of the best are ones that the data cannot choose between."""

_ROTATION_REACHES = (np.inf, np.pi, 1.0)
"""In radians a typical round. A third of the points each reach over the whole window, half a turn, and small angles."""
_LARGEST_SMALL = 0.3
_DECADES = 3
"""Rates and probabilities are scattered over so many decades below `_LARGEST_SMALL` of their scale."""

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
"""A climb's cost grows with the settings, so the more of those there are, the fewer peaks are climbed."""
_FEWEST_PEAKS = 8

_MOST_MAXIMA = 1000
_TIED_DECIMALS = 3
"""Heights that agree to so many decimals are tied, and the preferred end stands for their maximum."""
_VALLEY_PROBES = (0.31, 0.5, 0.77)
"""Shares of the way between two ends. They are uneven, so as not to all land on a row of evenly spaced maxima."""
_VALLEY_DEPTH = 0.05
"""In log-likelihood. A shallower dip is taken for a bend in one ridge."""


def explore(objective: Objective, *, effort: float = 1.0) -> Climbs:
    """Climbs from all over the space. `effort` scales the number of points that are tried."""
    broad = climb(objective, _promising_starts(objective, effort))
    fine = climb(objective, _peaks_along_rotations(objective, broad.best_end))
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


def _peaks_of(heights: Array) -> Array:
    """The places of the local maxima, the highest first.

    >>> _peaks_of(np.array([2.0, 1.0, 3.0, 0.0]))
    array([2, 0])
    """
    padded = np.pad(heights, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
    return peaks[np.argsort(-heights[peaks])]


def maxima(objective: Objective, climbs: Climbs, *, within: float = EQUALLY_GOOD, most: int = _MOST_MAXIMA) -> Array:
    """[maximum, parameter]: the different maxima that came `within` so much of the best, the preferred one first."""
    good = climbs.near_best(within)
    shortfall = np.round(good.best_height - good.heights, _TIED_DECIMALS)
    waiting = good.select(np.lexsort((objective.space.distaste(good.ends), shortfall)))
    found: list[Array] = []
    while len(waiting.ends) and len(found) < most:
        highest = waiting.ends[0]
        found.append(highest)
        rest = waiting.select(slice(1, None))
        waiting = rest.select(_across_a_valley(objective, highest, rest))
    return objective.space.by_preference(np.array(found))


def _across_a_valley(objective: Objective, summit: Array, climbs: Climbs) -> Array:
    """[climb]: whether the likelihood dips on the way from its end to the summit. If not, they are one maximum."""
    on_the_way = [objective.log_likelihood(share * summit + (1 - share) * climbs.ends) for share in _VALLEY_PROBES]
    return np.asarray(np.min(on_the_way, axis=0) < climbs.heights - _VALLEY_DEPTH)
