"""Finds every maximum of a periodic likelihood, with no starting value.

Points are scattered over the space, and the best of each region is climbed. So is every peak along each rotation rate,
through the best end. The numbers of points and of climbs trade time against the chance of missing a maximum.
"""

import numpy as np

from qec_insitu.arrays import Array, distinct
from qec_insitu.channels.estimate.optimize.climbing import Climbs, climb
from qec_insitu.channels.estimate.optimize.objective import Objective
from qec_insitu.channels.estimate.optimize.space import ParameterSpace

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
