"""Each detector's window: itself, and the earlier detectors that say most about it.

The probability of a shot is the product of each detector's, given all earlier ones. Given only those of its window, it
is nearly the same (Vecchia's approximation), and needs only the window's histogram.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array
from qec_insitu.compiled import inlined, kernel
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.mechanisms import PADDING, incidence
from qec_insitu.learning.counting import ShotCounter

_STEPS_PER_WINDOW = 4
"""What it costs to count one shot in one window, in the units of an `Accumulator`."""

_SIZES = (12, 15)
_ALL_PATTERNS = 2**23
"""A window has the most detectors in that range at which all windows together have no more patterns than this.

Each one more comes nearer to the whole likelihood, and doubles the work.
"""
_TWO_STEPS = 1.0
"""The weight of a neighbour's neighbours. They can explain its events away, and so say something too."""


def window_size(detectors: int) -> int:
    """For a model of this many detectors.

    >>> window_size(88), window_size(264), window_size(10_000)
    (15, 14, 12)
    """
    return int(np.clip(np.log2(_ALL_PATTERNS / detectors), *_SIZES))


def windows_of(flips: scipy.sparse.csr_array, attenuation: Array, time: Array, size: int) -> Array:
    """[detector, place], padded: the detector, and those that a short walk along the mechanisms most often reaches."""
    width = flips.shape[0]
    shared = scipy.sparse.csr_array((flips * attenuation) @ flips.T)
    shared.setdiag(0)
    step = scipy.sparse.csr_array(shared / np.maximum(shared.sum(axis=1), 1e-300)[:, None])
    reach = scipy.sparse.coo_array(step + _TWO_STEPS * (step @ step))

    turn = np.argsort(np.argsort(time, kind="stable"))
    is_earlier = (turn[reach.col] < turn[reach.row]) & (reach.data > 0)
    row, other, weight = reach.row[is_earlier], reach.col[is_earlier], reach.data[is_earlier]
    strength = np.round(np.log(weight), 6)  # Rounded, so that every round breaks its ties alike.
    order = np.lexsort((other, -strength, row))
    place = 1 + np.arange(len(order)) - np.searchsorted(row[order], row[order])
    kept = order[place < size]
    windows = np.full((width, size), PADDING)
    windows[:, 0] = np.arange(width)
    windows[row[kept], place[place < size]] = other[kept]
    return windows


def is_in_a_window(mechanisms: Array, windows: Array, width: int) -> Array:
    """[mechanism]: whether one window holds all its detectors. Both are padded.

    >>> is_in_a_window(np.array([[0, 1], [0, 2], [2, PADDING]]), np.array([[1, 0], [2, 1]]), 3).tolist()
    [True, False, True]
    """
    held = incidence(mechanisms, width).T @ incidence(windows, width)
    return np.asarray(held.max(axis=1).toarray().ravel() == (mechanisms != PADDING).sum(axis=1))


def scattered_windows(width: int, count: int, size: int) -> Array:
    """[window, place]: detectors from all through the shot, each with different others at random."""
    rng = np.random.default_rng(0)
    first = np.arange(count) * width // count
    steps = np.array([rng.choice(width - 1, min(size, width) - 1, replace=False) for _ in first], int)
    return np.column_stack([first, (first[:, None] + 1 + steps) % width])


def count_patterns(
    shots: Shots, windows: Array, counter: ShotCounter, tally: Array | None = None
) -> scipy.sparse.csr_array:
    """[window, pattern]: its shots. Bit k of a pattern is the window's k-th detector. These counts add.

    Given tally[window], which counts from 0, it has a row for each tally, with the sum of its windows.
    """
    tally = np.arange(len(windows)) if tally is None else tally
    first = np.append(0, np.cumsum(np.bincount(tally)))
    accumulator = _PatternAccumulator(windows[np.argsort(tally, kind="stable")].astype(np.int32), first)
    counter.count(shots, accumulator, "counting windows")
    return accumulator.total


class _PatternAccumulator:
    def __init__(self, windows: Array, first: Array) -> None:
        """first[tally] is where its windows begin."""
        self._windows = windows
        self._first = first
        self.total = _no_counts(windows, first)
        self.steps_per_shot = float(_STEPS_PER_WINDOW * len(windows))

    def stop_of_task(self, start: int, most_shots: int) -> int:
        return start + most_shots

    def task(self, start: int, stop: int) -> Callable[[Shots], scipy.sparse.csr_array]:
        return partial(_count_part, windows=self._windows, first=self._first)

    def add(self, start: int, part: scipy.sparse.csr_array) -> None:
        self.total += part

    def arrays(self) -> Sequence[Array]:
        return self.total.data, self.total.indices, self.total.indptr

    def restore(self, arrays: Sequence[Array]) -> None:
        self.total = scipy.sparse.csr_array(tuple(arrays), self.total.shape)


def _no_counts(windows: Array, first: Array) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((len(first) - 1, 1 << windows.shape[1]), dtype=np.int64)


def _count_part(shots: Shots, windows: Array, first: Array) -> scipy.sparse.csr_array:
    return sum((_count_chunk(chunk, windows, first) for chunk in shots.chunks()), _no_counts(windows, first))


def _count_chunk(packed: Array, windows: Array, first: Array) -> scipy.sparse.csr_array:
    patterns = 1 << windows.shape[1]
    room = np.minimum(patterns, np.diff(first) * len(packed)).sum()
    count = np.empty(room, np.int32)
    pattern = np.empty(room, np.int32)
    ends = _histograms(np.ascontiguousarray(packed.T), windows, first, pattern, count)
    return scipy.sparse.csr_array((count[: ends[-1]], pattern[: ends[-1]], ends), (len(first) - 1, patterns))


@kernel
def _histograms(columns: Array, windows: Array, first: Array, seen: Array, count: Array) -> Array:
    """Lists each tally's patterns and their counts, from columns[byte, shot]. Gives where each list ends."""
    patterns = np.empty(columns.shape[1], np.uint16)
    # Most shots have one pattern. Two histograms take turns, so that neither waits for its own last addition.
    histogram = np.zeros((2, 1 << windows.shape[1]), np.int32)
    ends = np.zeros(len(first), np.int64)
    for tally in range(len(first) - 1):
        for window in range(first[tally], first[tally + 1]):
            _fill_patterns(columns, windows[window], patterns)
            for shot in range(len(patterns)):
                histogram[shot & 1, patterns[shot]] += 1
        end = ends[tally]
        for pattern in range(histogram.shape[1]):
            total = histogram[0, pattern] + histogram[1, pattern]
            if total:
                seen[end] = pattern
                count[end] = total
                end += 1
        histogram[:] = 0
        ends[tally + 1] = end
    return ends


@inlined
def _fill_patterns(columns: Array, window: Array, patterns: Array) -> None:
    patterns[:] = 0
    for place, detector in enumerate(window):
        if detector != PADDING:
            column = columns[detector >> 3]
            bit = np.uint8(1 << (detector & 7))
            value = np.uint16(1 << place)
            for shot in range(len(patterns)):
                patterns[shot] |= value if column[shot] & bit else np.uint16(0)
