"""Finds every maximum of a periodic likelihood, with no starting value."""

import numpy as np

from qec_insitu.arrays import Array, distinct
from qec_insitu.estimate.optimize.objective import Objective
from qec_insitu.estimate.optimize.space import ParameterSpace

EQUALLY_GOOD = 3.0
"""Maxima within this much log-likelihood of the best are ones that the data cannot choose between."""
_SCAN = 10_000
_PEAK_SETTINGS = 5000


def climb(
    objective: Objective, starts: Array, *, patience: int = 300, pinned: Array | None = None
) -> tuple[Array, Array]:
    """Fisher scoring with Levenberg–Marquardt damping, from all starts at once. Gives the ends and their heights."""
    space, points = objective.space, starts.copy()
    heights, damping = objective.log_likelihood(points), np.full(len(points), 1e-3)
    active, eye = np.flatnonzero(np.isfinite(heights)), np.eye(points.shape[1])
    for iteration in range(patience):
        if not active.size:
            break
        here = points[active]
        gradient, information = objective.slopes(here)
        free = ~(((here <= space.low) & (gradient < 0)) | ((here >= space.high) & (gradient > 0)))
        free = free if pinned is None else free & ~pinned
        unit = free / np.sqrt(np.einsum("pkk->pk", information) + space.scale**-2)
        scaled = information * unit[:, :, None] * unit[:, None] + damping[active, None, None] * eye
        step = unit * np.linalg.solve(scaled, (gradient * unit)[..., None])[..., 0]
        # A step to a bound of zero can make the data impossible; most of the way there never does.
        trial = np.clip(
            here + step, np.where(space.turns | (damping[active, None] < 1e-3), space.low, here / 100), space.high
        )
        gain = objective.log_likelihood(trial) - heights[active]
        better = gain > 0
        points[active[better]] = trial[better]
        heights[active[better]] += gain[better]
        damping[active] = np.maximum(damping[active] * np.where(better, 0.2, 8), 1e-10)
        hope = (gradient * step).sum(axis=1)
        settled = hope < 1e-7 + 1e-15 * abs(heights[active])
        hopeless = (iteration > 4 and pinned is None) & (
            heights[active] + 1000 * hope / (1 + iteration**2 / 10) < heights.max() - 100
        )
        active = active[~(settled | hopeless)]
    return points, heights


def scatter(space: ParameterSpace, count: int) -> Array:
    """Points all over the space, the same each time: rotations at three ranges, the rest on a log scale."""
    rng, (low, high) = np.random.default_rng(0), space.window
    u, zoom = rng.random((count, len(space.names))), rng.integers(3, size=(count, 1))
    reach = np.choose(zoom, [np.inf, np.pi, 1.0]) * space.scale
    centre = np.where(rng.random((count, 1)) < 0.5, space.pull[0], (low + high) / 2)
    low, high = np.maximum(low, centre - reach), np.minimum(high, centre + reach)
    small = 0.3 * space.scale * 10 ** (-3 * u)
    return np.where(space.turns, low + u * (high - low), np.where(space.chances & (zoom == 0), u, small))


def explore(objective: Objective, *, effort: float = 1.0) -> tuple[Array, Array]:
    """Climbs from the best scattered point in each of many regions."""
    space = objective.space
    size = effort * 4 ** min(int(space.turns.sum()), 3)
    points = scatter(space, int(512 * size))
    points = points[np.argsort(-objective.log_likelihood(points), kind="stable")]
    regions = np.column_stack([np.floor(4 * points[:, space.turns] / space.period), points[:, space.chances] > 0.5])
    best = points[distinct(np.column_stack([regions, np.zeros(len(points))]) + 0.0)[0]]
    # Far copies of a solution must not crowd out the one that is to be reported.
    nearest = best[np.argsort(space.distaste(best), kind="stable")[:24]]
    ends, heights = climb(objective, np.concatenate([best[: int(48 + 6 * size)], nearest, points[:8]]))
    more, their_heights = climb(objective, _along_rotations(objective, ends[heights.argmax()]))
    return np.concatenate([ends, more]), np.concatenate([heights, their_heights])


def _along_rotations(objective: Objective, point: Array) -> Array:
    """The peaks along each rotation rate in turn. Long rounds make near copies of a maximum, too fine to scatter."""
    space, peaks = objective.space, [point[None]]
    for index in np.flatnonzero(space.turns):
        rates = np.arange(space.window[0][index], space.window[1][index], space.period / 8)[:_SCAN]
        line = np.where(np.arange(len(point)) == index, rates[:, None], point)
        heights = np.pad(objective.log_likelihood(line), 1, constant_values=-np.inf)
        tops = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
        peaks.append(line[tops[np.argsort(-heights[1 + tops])][: max(_PEAK_SETTINGS // len(space.settings), 8)]])
    return np.concatenate(peaks)


def maxima(
    objective: Objective, points: Array, heights: Array, *, within: float = EQUALLY_GOOD, most: int = 1000
) -> Array:
    """The different, equally good maxima among the ends of climbs, the preferred one first."""
    good = heights >= heights.max() - within
    points, heights = points[good], heights[good]
    order = np.lexsort((objective.space.distaste(points), np.round(heights.max() - heights, 3)))
    points, heights = points[order], heights[order]
    kept: list[Array] = []
    while len(points) and len(kept) < most:
        kept.append(points[0])
        points, heights = points[1:], heights[1:]
        # Two ends belong to one maximum if there is no valley between them.
        between = [objective.log_likelihood(t * kept[-1] + (1 - t) * points) for t in (0.31, 0.5, 0.77)]
        apart = np.min(between, axis=0) < heights - 0.05
        points, heights = points[apart], heights[apart]
    return np.array(kept)[np.argsort(objective.space.distaste(np.array(kept)), kind="stable")]
