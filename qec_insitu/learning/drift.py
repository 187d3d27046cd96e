"""Finds the shots at which a device changed, by binary segmentation of its detection rates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.layout import Layout
from qec_insitu.learning.check import FALSE_ALARM
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.parity import Blocks, count_parities
from qec_insitu.learning.subsets import SetTree

_MOST_WINDOWS = 2048
"""Places a change to a two-thousandth of the run. The search's time grows with it."""
_MOST_COUNTS = 2**23
"""Windows times detectors, which bounds the memory. The widest models still get `_SPARE_WINDOWS`."""
_SPARE_WINDOWS = 64
_WINDOW_SHOTS = 100
"""The fewest in a window."""
_SHORTEST = 4
"""Windows in a segment."""
_ZOOMS = (8, 64)
"""A short burst hardly moves the two halves of a long run, so pieces this many times shorter are looked at too."""
_LARGEST_JUMP = 20
"""A squared step counts toward the scatter as at most this many times the mean, since a change must not pass for it."""
_CLIPPING_PASSES = 3
_LIKE_RATES = 0.1
"""Detection rates are alike if they are within this share of each other, or within the noise."""
_DIFFERENT_SIGMAS = 5


@dataclass(frozen=True, eq=False)
class Timeline:
    edges: Array
    """The first shot of each window, and the number of shots."""
    fraction: Array
    """[window]: the share of detectors that fired."""
    ordered: bool
    searched: bool = False
    """Whether changes were looked for."""
    change_points: tuple[int, ...] = ()

    @classmethod
    def of(cls, blocks: Blocks, width: int, *, ordered: bool) -> Timeline:
        """From counts whose first sets are the single detectors."""
        fraction = blocks.odd[:, :width].mean(axis=1) / blocks.shots
        return cls(np.concatenate([[0], np.cumsum(blocks.shots)]), fraction, ordered)


def most_windows(width: int) -> int:
    return min(_MOST_WINDOWS, _MOST_COUNTS // width + _SPARE_WINDOWS)


def find_changes(shots: Shots, layout: Layout, counter: ShotCounter) -> Timeline:
    windows = int(np.clip(shots.count // _WINDOW_SHOTS, 1, most_windows(shots.width)))
    parities = count_parities(shots, SetTree.of_singles(shots.width), blocks=windows, counter=counter)
    return changes_in(parities.blocks, layout)


def changes_in(windows: Blocks, layout: Layout) -> Timeline:
    """From the counts of single detectors in windows of about equal length."""
    series = _series(windows.odd.astype(float), layout)
    cuts = _segment(series / _dispersion(series, windows.shots), windows.shots)
    timeline = Timeline.of(windows, len(layout.site), ordered=True)
    return replace(timeline, searched=True, change_points=tuple(timeline.edges[cuts].tolist()))


def large_changes(blocks: Blocks, layout: Layout) -> list[int]:
    """The shots at which the rate of some stabilizer, or of all, changed by more than a tenth.

    It reads the few blocks that learning counts anyway, whose first sets are the single detectors.
    """
    series = by_site_and_in_all(blocks.odd[:, : len(layout.site)].astype(float), layout)
    series /= _dispersion(series, blocks.shots)
    starts = [0, *_segment(series, blocks.shots)]
    shots = np.add.reduceat(blocks.shots, starts)[:, None]
    rates = np.add.reduceat(series, starts) / shots
    variances = rates / shots
    is_large = are_unlike(rates[:-1], rates[1:], variances[:-1] + variances[1:]).any(axis=1)
    return list(np.cumsum(shots)[:-1][is_large].tolist())


def are_unlike(rate: Array, other: Array, variance_of_difference: Array) -> Array:
    least = np.maximum(_LIKE_RATES * np.minimum(rate, other), _DIFFERENT_SIGMAS * np.sqrt(variance_of_difference))
    return np.asarray(abs(rate - other) > least)


def by_site_and_in_all(fired: Array, layout: Layout) -> Array:
    """[row, site and then the total], from fired[row, detector]."""
    order = np.argsort(layout.site_number, kind="stable")
    starts = np.searchsorted(layout.site_number[order], np.arange(layout.sites))
    by_site = np.add.reduceat(fired[:, order], starts, axis=1, dtype=float)
    return np.column_stack([by_site, by_site.sum(axis=1)])


def _series(fired: Array, layout: Layout) -> Array:
    """[window, series]. A change may be in one round, in one stabilizer, or spread thinly over the device."""
    return np.hstack([fired, by_site_and_in_all(fired, layout)])


def _dispersion(series: Array, sizes: Array) -> Array:
    """Detectors fire together, so counts vary more than Poisson's. Successive differences say how much more."""
    rate = series / sizes[:, None]
    steps = np.diff(rate, axis=0, append=rate[-1:])
    squares = steps**2 * sizes.mean() / 2 / np.maximum(rate.mean(axis=0), 1e-300)
    for _ in range(_CLIPPING_PASSES):
        squares = np.minimum(squares, _LARGEST_JUMP * np.maximum(squares.mean(axis=0), 1))
    return np.asarray(np.maximum(squares.mean(axis=0), 1))


def _segment(series: Array, sizes: Array) -> list[int]:
    """The windows at which Poisson counts series[window, series] change their rate."""
    tests = series.size * (1 + 2 * len(_ZOOMS))  # A window is in the whole, and in two pieces at each zoom.
    threshold = NormalDist().inv_cdf(FALSE_ALARM / (2 * tests)) ** 2
    threshold *= 1 + threshold / len(sizes)  # For the dispersion's own error.
    cuts = []
    pending = [(0, len(sizes))]
    while pending:
        start, stop = pending.pop()
        for piece in _pieces(start, stop):
            offset = _best_cut(series[piece], sizes[piece], threshold)
            if offset is not None:
                cuts.append(piece.start + offset)
                pending += [(start, cuts[-1]), (cuts[-1], stop)]
                break
    return sorted(cuts)


def _pieces(start: int, stop: int) -> Iterator[slice]:
    """The whole segment if it can be cut, and then shorter pieces that overlap by half."""
    if stop - start >= 2 * _SHORTEST:
        yield slice(start, stop)
    for zoom in _ZOOMS:
        size = max((stop - start) // zoom, 4 * _SHORTEST)
        for first in range(start, stop - size + 1, size // 2):
            yield slice(first, first + size)


def _best_cut(series: Array, sizes: Array, threshold: float) -> int | None:
    """The window at which a change of rate is likeliest, if any series shows one beyond the threshold."""
    events = np.cumsum(series, axis=0)
    shots = np.cumsum(sizes)[:, None]
    allowed = slice(_SHORTEST - 1, -_SHORTEST)
    before = _poisson_fit(events[allowed], shots[allowed])
    after = _poisson_fit(events[-1] - events[allowed], shots[-1] - shots[allowed])
    deviance = 2 * (before + after - _poisson_fit(events[-1], shots[-1]))
    changed = deviance.max(axis=0) > threshold
    if not changed.any():
        return None
    return _SHORTEST + int(deviance[:, changed].sum(axis=1).argmax())


def _poisson_fit(events: Array, shots: Array) -> Array:
    """The log-likelihood at the best rate, without the terms that no cut changes."""
    return np.asarray(events * np.log(np.maximum(events, 1e-300) / shots))
