"""Finds the shots at which a device changed, by binary segmentation of its detection rates."""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array, sum_by
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.layout import Layout
from qec_insitu.learning.check import FALSE_ALARM
from qec_insitu.learning.parity import Parities, count_parities

_WINDOWS = 2048
_WINDOW_SHOTS = 100
_ZOOMS = (8, 64)
_SHORTEST = 4
"""Windows in a stretch."""


@dataclass(frozen=True, eq=False)
class Timeline:
    edges: Array
    """The first shot of each window, and the number of shots."""
    fraction: Array
    """[window]: the share of detectors that fired."""
    ordered: bool
    searched: bool = False
    change_points: tuple[int, ...] = ()

    @classmethod
    def of(cls, parities: Parities, shots: Shots) -> "Timeline":
        """From counts whose first sets are the single detectors."""
        fraction = parities.odd[:, : shots.width].mean(axis=1) / parities.shots
        return cls(np.concatenate([[0], np.cumsum(parities.shots)]), fraction, shots.ordered)


def find_changes(shots: Shots, layout: Layout, workers: parallel.Workers) -> Timeline:
    windows = int(np.clip(shots.count // _WINDOW_SHOTS, 1, min(_WINDOWS, 2**23 // shots.width + 64)))
    singles = np.arange(shots.width, dtype=np.int32)[:, None]
    parities = count_parities(shots, singles, blocks=windows, workers=workers)
    fired, sizes = parities.odd.astype(float), parities.shots
    # A change may be in one round, in one stabilizer, or spread thinly over the device.
    site = np.unique(layout.site, return_inverse=True)[1]
    series = np.hstack([fired, sum_by(site, fired.T, site.max() + 1).T, fired.sum(axis=1, keepdims=True)])
    dispersion = _dispersion(series, sizes)
    threshold = NormalDist().inv_cdf(FALSE_ALARM / (2 * series.size * (1 + 2 * len(_ZOOMS)))) ** 2
    threshold *= 1 + threshold / len(sizes)  # For the dispersion's own error.
    cuts, pending = [], [(0, len(sizes))]
    while pending:
        start, stop = pending.pop()
        # A short burst hardly moves the two halves of a long run, so shorter pieces are looked at too.
        pieces = [(start, stop)] + [
            (first, first + size)
            for size in (max((stop - start) // zoom, 4 * _SHORTEST) for zoom in _ZOOMS)
            for first in range(start, stop - size + 1, size // 2)
        ]
        tried = (
            _best_cut(series[a:b] / dispersion, sizes[a:b], threshold, a) for a, b in pieces if b - a >= 2 * _SHORTEST
        )
        if cut := next(filter(None, tried), None):
            cuts.append(cut)
            pending += [(start, cut), (cut, stop)]
    found = Timeline.of(parities, shots)
    return replace(found, searched=True, change_points=tuple(found.edges[sorted(cuts)].tolist()))


def _dispersion(series: Array, sizes: Array) -> Array:
    """Detectors fire together, so counts vary more than Poisson's. Successive differences say how much more."""
    rate = series / sizes[:, None]
    squares = np.diff(rate, axis=0, append=rate[-1:]) ** 2 * sizes.mean() / 2 / np.maximum(rate.mean(axis=0), 1e-300)
    for _ in range(3):  # A change must not pass for scatter.
        squares = np.minimum(squares, 20 * np.maximum(squares.mean(axis=0), 1))
    return np.asarray(np.maximum(squares.mean(axis=0), 1))


def _best_cut(series: Array, sizes: Array, threshold: float, start: int) -> int | None:
    """The window at which a change of rate is likeliest, if any series shows one beyond the threshold."""
    events, shots = np.cumsum(series, axis=0), np.cumsum(sizes)[:, None]
    inner = slice(_SHORTEST - 1, -_SHORTEST)

    def fit(count: Array, exposure: Array) -> Array:
        return np.asarray(count * np.log(np.maximum(count, 1e-300) / exposure))

    apart = fit(events[inner], shots[inner]) + fit(events[-1] - events[inner], shots[-1] - shots[inner])
    deviance = 2 * (apart - fit(events[-1], shots[-1]))
    changed = deviance.max(axis=0) > threshold
    return start + _SHORTEST + int(deviance[:, changed].sum(axis=1).argmax()) if changed.any() else None
