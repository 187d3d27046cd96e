"""The exact sum, for a model that is narrow: it keeps the odds of every pattern of the live bits.

Every term is positive, so nothing cancels, however low the noise.
"""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, aligned_zeros
from qec_insitu.compiled import lean_kernel, vector_kernel
from qec_insitu.decoding.maximum_likelihood.sweep import Likeliest, Sweep
from qec_insitu.simd import ROW, choose_rows, mix_rows, scale_row

_LANES = ROW
"""Shots side by side. More would push the patterns out of the nearest cache."""
_UNTOUCHED = -1
"""The place of a detector that no error flips."""


class _Program(NamedTuple):
    """A pattern's number has a bit for each live one. New bits go on top, and those above a compared one move down."""

    order: Array
    ends: Array
    odds: Array
    """[error]."""
    mask: Array
    """[error]: the bits of a pattern that it flips."""
    width: Array
    """[error]."""
    place: Array
    """[turn]: its detector's bit in a pattern."""


class ExactSum:
    def __init__(self, sweep: Sweep) -> None:
        self._errors = sweep.errors
        flips = sweep.errors.flips
        live: list[int] = []
        masks: list[int] = []
        places = []
        for turn, stop in enumerate(sweep.ends.tolist(), start=-1):
            for error in range(len(masks), stop):
                bits = flips.indices[flips.indptr[error] : flips.indptr[error + 1]].tolist()
                live += [bit for bit in bits if bit not in live]
                masks.append(sum(1 << live.index(bit) for bit in bits))
            if turn >= 0:
                detector = sweep.order[turn]
                places.append(live.index(detector) if detector in live else _UNTOUCHED)
                live = [bit for bit in live if bit != detector]
        self._observable_at = np.array(live, np.int64) - sweep.errors.detectors
        odds = sweep.errors.odds
        self._program = _Program(
            sweep.order, sweep.ends, odds, np.array(masks, np.int64), sweep.width, np.array(places, np.int64)
        )

    def __call__(self, fired: Array) -> Likeliest:
        """From fired[shot, detector]."""
        table = aligned_zeros(_LANES << self._program.width.max(initial=0), float)
        pattern, failure_probability, log_odds = _sum(self._program, fired, table)
        flips = np.zeros((len(fired), self._errors.observables), np.uint8)
        flips[:, self._observable_at] = (pattern[:, None] >> np.arange(len(self._observable_at))) & 1
        return Likeliest(flips, failure_probability, log_odds + self._errors.log_no_error)


@vector_kernel
def _sum(program: _Program, fired: Array, table: Array) -> tuple[Array, Array, Array]:
    """For each shot: the likeliest pattern of the observables, the share of the others, and the log odds of all.

    `table` is room for [pattern, lane].
    """
    shots = len(fired)
    pattern = np.zeros(shots, np.int64)
    failure_probability = np.ones(shots)
    log_odds = np.zeros(shots)
    wanted = np.empty(_LANES, np.uint8)
    total = np.empty(_LANES)
    scale = np.empty(_LANES)
    for first in range(0, shots, _LANES):
        lanes = min(_LANES, shots - first)
        table[:_LANES] = 1.0
        size = _apply(program, 0, program.ends[0], table, 1)
        for turn in range(len(program.order)):
            size = _apply(program, program.ends[turn], program.ends[turn + 1], table, size)
            for lane in range(_LANES):  # Assigning a slice would take Numba seconds more to compile.
                wanted[lane] = lane < lanes and fired[first + lane, program.order[turn]] != 0
            size = _compare(program.place[turn], wanted, table, size, total, scale)
            for lane in range(lanes):
                log_odds[first + lane] += np.log(total[lane])
        for lane in range(lanes):
            classes = table[lane : size * _LANES : _LANES]
            best = classes.argmax()
            others = classes[:best].sum() + classes[best + 1 :].sum()
            log_odds[first + lane] += np.log(classes[best] + others)
            if classes[best] > 0:
                pattern[first + lane] = best
                failure_probability[first + lane] = others / (classes[best] + others)
    return pattern, failure_probability, log_odds


@lean_kernel
def _apply(program: _Program, start: int, stop: int, table: Array, size: int) -> int:
    """Lets each of these errors happen or not. Gives the new number of patterns."""
    for error in range(start, stop):
        grown = 1 << program.width[error]
        for index in range(size * _LANES, grown * _LANES):
            table[np.uint64(index)] = 0.0
        size = grown
        mask = program.mask[error]
        odds = program.odds[error]
        below = (mask & -mask) - 1
        for pair in range(size // 2):
            one = (pair & ~below) << 1 | (pair & below)
            mix_rows(table, one * _LANES, (one ^ mask) * _LANES, odds)
    return size


@lean_kernel
def _compare(place: int, wanted: Array, table: Array, size: int, total: Array, scale: Array) -> int:
    """Keeps the patterns with wanted[lane] at this place, and divides them by their `total`. `scale` is scratch."""
    if place == _UNTOUCHED:
        for lane in range(_LANES):
            total[lane] = 1.0 - wanted[lane]
        for index in range(size * _LANES):
            table[index] *= total[index % _LANES]
        return size
    size //= 2
    below = (1 << place) - 1
    choices = np.uint8(0)
    for lane in range(_LANES):
        choices |= wanted[lane] << lane
        total[lane] = 0.0
    for kept in range(size):
        unflipped = ((kept & ~below) << 1 | (kept & below)) * _LANES
        choose_rows(table, kept * _LANES, unflipped, unflipped + (_LANES << place), choices, total)
    for lane in range(_LANES):
        scale[lane] = 1 / total[lane] if total[lane] > 0 else 0.0
    for kept in range(size):
        scale_row(table, kept * _LANES, scale)
    return size
