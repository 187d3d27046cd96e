"""The log-likelihood of the windows' histograms, and its slopes by the mechanisms' attenuations."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.compiled import vector_kernel
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.mechanisms import PADDING, set_sizes
from qec_insitu.dem.walsh import walsh_in_place
from qec_insitu.learning.counting import Counter
from qec_insitu.learning.likelihood.patterns import to_distribution, to_odd_sums, to_slopes
from qec_insitu.learning.likelihood.windows import count_patterns, incidence, window_size, windows_of

_PATTERNS_FOR_ERRORS = 2**11
"""Error bars take hundreds of passes, so they come from smaller windows. That makes them slightly too wide."""
_COINS = 32
"""Random bits that are drawn at once."""
_PARTS = 16
"""The windows are shared out among threads in so many parts. Each makes slopes of its own, for the whole model."""


class _Table(NamedTuple):
    """Two lists for each window: the mechanisms that touch it, and the patterns that were seen."""

    size: Array
    """[window]: its number of patterns."""
    first_touch: Array
    mechanism: Array
    mask: Array
    """[touch]: the pattern that the mechanism flips."""
    first_seen: Array
    pattern: Array
    shots: Array


class Histograms:
    """One circuit's shots, counted in its windows."""

    def __init__(self, detectors: Array, attenuation: Array, time: Array, shots: Shots, counter: Counter) -> None:
        """The windows suit a model with these padded `detectors` and attenuations."""
        flips = incidence(detectors, shots.width)
        windows = windows_of(flips, attenuation, time, window_size(shots.width))
        counts = count_patterns(shots, windows, counter)
        window, place = np.nonzero(windows != PADDING)
        place_values = scipy.sparse.csr_array(
            (2.0**place, (window, windows[window, place])), (len(windows), shots.width)
        )
        masks = place_values @ flips
        self._shots = shots.count
        self._table = _Table(
            size=1 << set_sizes(windows),
            first_touch=masks.indptr.astype(np.int64),
            mechanism=masks.indices.astype(np.uint32),
            mask=masks.data.astype(np.uint16),
            first_seen=counts.indptr.astype(np.int64),
            pattern=counts.indices.astype(np.uint16),
            shots=counts.data.astype(float),
        )
        # A window's detectors stand in order of importance, so its low bits are a smaller window.
        self._smaller = self._table._replace(
            size=np.minimum(self._table.size, _PATTERNS_FOR_ERRORS), mask=self._table.mask % _PATTERNS_FOR_ERRORS
        )

    def log_likelihood(self, attenuation: Array, threads: Executor) -> tuple[float, Array]:
        """Also gives its slope by each attenuation."""
        heights, slopes = zip(*_by_part(_log_likelihood, threads, self._table, attenuation), strict=True)
        return sum(heights), np.asarray(sum(slopes))

    def information_times(self, attenuation: Array, changes: Array, threads: Executor) -> Array:
        """Fisher's information, times each row of changes[row, mechanism]."""
        return np.asarray(self._shots * sum(_by_part(_information_times, threads, self._smaller, attenuation, changes)))

    def chance_slopes(self, attenuation: Array, rows: int, seed: int, threads: Executor) -> Array:
        """[row, mechanism]: slopes such as the luck of the counts would give, with the information as covariance."""
        return np.asarray(
            self._shots**0.5 * sum(_by_part(_chance_slopes, threads, self._smaller, attenuation, rows, seed))
        )


def _by_part(function: Callable[..., Any], threads: Executor, table: _Table, *arguments: Any) -> Any:
    """The parts are fixed, and come in order, so their sum does not depend on the threads."""
    spans = parallel.spans(0, len(table.size), len(table.size) // _PARTS + 1)
    return parallel.run(function, ((table, start, stop, *arguments) for start, stop in spans), threads)


@vector_kernel
def _log_likelihood(table: _Table, start: int, stop: int, attenuation: Array) -> tuple[float, Array]:
    height = 0.0
    slopes = np.zeros(len(attenuation))
    for window in range(start, stop):
        bias, chance = _distribution(table, window, attenuation)
        counts = np.zeros(len(chance))
        for seen in range(table.first_seen[window], table.first_seen[window + 1]):
            pattern = table.pattern[seen]
            counts[pattern] = table.shots[seen]
            height += table.shots[seen] * np.log(chance[pattern] / (chance[pattern] + chance[pattern ^ 1]))
        _add_slopes(table, window, bias, chance, counts, slopes)
    return height, slopes


@vector_kernel
def _information_times(table: _Table, start: int, stop: int, attenuation: Array, changes: Array) -> Array:
    """For one shot. It is the slope at the counts by which each change would move the expected ones."""
    products = np.zeros(changes.shape)
    for window in range(start, stop):
        bias, chance = _distribution(table, window, attenuation)
        for row in range(len(changes)):
            moved = _by_pattern(table, window, changes[row])
            to_odd_sums(moved)
            for parity in range(len(moved)):
                moved[parity] *= -bias[parity] / len(moved)
            walsh_in_place(moved)
            _add_slopes(table, window, bias, chance, moved, products[row])
    return products


@vector_kernel
def _chance_slopes(table: _Table, start: int, stop: int, attenuation: Array, rows: int, seed: int) -> Array:
    """For one shot. Each count is off by its standard deviation, up or down at random."""
    np.random.seed(seed + start)  # Numba's own generator, of this thread.
    slopes = np.zeros((rows, len(attenuation)))
    for window in range(start, stop):
        bias, chance = _distribution(table, window, attenuation)
        for row in range(rows):
            luck = np.sqrt(chance)
            coins = 0
            for pattern in range(len(luck)):
                coins = coins >> 1 if pattern % _COINS else np.random.randint(1 << _COINS)
                luck[pattern] *= 2 * (coins & 1) - 1
            _add_slopes(table, window, bias, chance, luck, slopes[row])
    return slopes


@vector_kernel
def _distribution(table: _Table, window: int, attenuation: Array) -> tuple[Array, Array]:
    """The bias of each parity, and the probability of each pattern."""
    bias = _by_pattern(table, window, attenuation)
    chance = np.empty(len(bias))
    to_distribution(bias, chance)
    return bias, chance


@vector_kernel
def _by_pattern(table: _Table, window: int, values: Array) -> Array:
    """[pattern]: the sum of values[mechanism] over those that flip just that."""
    sums = np.zeros(table.size[window])
    for touch in range(table.first_touch[window], table.first_touch[window + 1]):
        sums[table.mask[touch]] += values[table.mechanism[touch]]
    return sums


@vector_kernel
def _add_slopes(table: _Table, window: int, bias: Array, chance: Array, counts: Array, slopes: Array) -> None:
    """This overwrites `counts`."""
    to_slopes(counts, bias, chance)
    for touch in range(table.first_touch[window], table.first_touch[window + 1]):
        slopes[table.mechanism[touch]] += counts[table.mask[touch]]
