"""Counts, for sets of detectors, the shots in which an odd number fired. Shots stay packed, 64 to a word."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.compiled import kernel
from qec_insitu.data.shots.packed import Shots, chunk_shots

_WORD = 64
"""Bits in a word."""
_TILE_WORDS = 256
"""Words for each detector that are counted at a time: long enough for the vector units, short enough for the cache."""
_TILE_SHOTS = _WORD * _TILE_WORDS
_ROW_SKEW = 8
"""Spare words in each row of a tile, so that the rows do not all fall on the same lines of the cache."""
_SPARE_ROWS = 3
"""Rows of zeros, which let the band be counted four detectors at a time, and which padding names."""


@dataclass(frozen=True, eq=False)
class Parities:
    odd: Array
    """[block, set]: blocks are consecutive runs of shots, and give error bars and drift."""
    shots: Array
    """[block]."""
    together: Array
    """[i, j − i − 1]: the shots in which detectors i and j both fired, within a band."""


class _Chunk(NamedTuple):
    start: int
    stop: int
    first_block: int
    cuts: Array
    """The edges of the blocks within it, counted from its start."""


def count_parities(shots: Shots, sets: Array, *, blocks: int, band: int = 0, workers: parallel.Workers) -> Parities:
    """Counts the padded `sets` in each of `blocks` runs of shots, and each detector with the `band` that follow it."""
    edges = np.linspace(0, shots.count, min(blocks, shots.count) + 1).astype(np.int64)
    sizes = np.diff(edges)
    odd = np.zeros((len(sizes), len(sets)), np.uint32 if sizes.max() < 2**32 else np.int64)
    together = np.zeros((shots.width, band), np.int64)
    tasks = ((shots.read(c.start, c.stop), c.cuts, sets, shots.width, band) for c in _chunks(shots, edges))
    results = parallel.run(_count_chunk, tasks, workers, threads=True)
    with parallel.progress("counting", shots.count) as advance:
        for chunk, counted in zip(_chunks(shots, edges), results, strict=True):
            odd[chunk.first_block : chunk.first_block + len(counted.odd)] += counted.odd
            together += counted.together
            advance(chunk.stop - chunk.start)
    return Parities(odd, sizes, together)


def _chunks(shots: Shots, edges: Array) -> Iterator[_Chunk]:
    for start, stop in parallel.spans(0, shots.count, chunk_shots(shots.width)):
        first, last = np.searchsorted(edges, [start, stop - 1], side="right")
        yield _Chunk(start, stop, first - 1, np.concatenate([[start], edges[first:last], [stop]]) - start)


def _count_chunk(packed: Array, cuts: Array, sets: Array, width: int, band: int) -> Parities:
    rows = np.zeros((len(packed), (width + _WORD - 1) // _WORD), np.uint64)
    rows.view(np.uint8)[:, : packed.shape[1]] = packed
    odd = np.zeros((len(cuts) - 1, len(sets)), np.uint32)
    together = np.zeros((width, band), np.uint32)
    tile = np.zeros((_WORD * rows.shape[1] + _SPARE_ROWS, _TILE_WORDS + _ROW_SKEW), np.uint64)
    _count(rows, cuts, sets, odd, together, tile)
    return Parities(odd, np.diff(cuts), together)


@intrinsic
def _popcount(_: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@kernel
def _count(rows: Array, cuts: Array, sets: Array, odd: Array, together: Array, words: Array) -> None:
    for block in range(len(cuts) - 1):
        for start in range(cuts[block], cuts[block + 1], _TILE_SHOTS):
            used = _transpose(rows[start : min(start + _TILE_SHOTS, cuts[block + 1])], words)
            _count_sets(words, used, sets, odd[block])
    if together.size:
        for start in range(0, len(rows), _TILE_SHOTS):
            _count_band(words, _transpose(rows[start : start + _TILE_SHOTS], words), together)


@kernel
def _transpose(rows: Array, words: Array) -> int:
    """Turns rows[shot, word] into words[detector, word], and gives the number of words used.

    Shot s goes to bit s // used of word s % used: counting does not mind the order, and this one lets each step
    of the 64×64 block transpose run along whole rows.
    """
    used = (len(rows) + 511) // 512 * 8  # Whole vectors of eight words.
    for bit in range(64):
        for group in range(rows.shape[1]):
            row = words[64 * group + bit]
            for word in range(used):
                row[word] = rows[bit * used + word, group] if bit * used + word < len(rows) else np.uint64(0)
    for group in range(rows.shape[1]):
        # Swaps the off-diagonal quarters of ever smaller squares.
        half = 32
        mask = np.uint64(0x00000000FFFFFFFF)
        while half:
            shift = np.uint64(half)
            for low in range(64 * group, 64 * group + 64):
                if not low & half:
                    first = words[low]
                    second = words[low + half]
                    for word in range(used):
                        swap = ((first[word] >> shift) ^ second[word]) & mask
                        first[word] ^= swap << shift
                        second[word] ^= swap
            half //= 2
            mask ^= mask << np.uint64(half)
    return used


@kernel
def _count_sets(words: Array, used: int, sets: Array, odd: Array) -> None:
    """Four detectors are joined in the counting loop itself. Any beyond them are first folded into the fourth."""
    size = sets.shape[1]
    rest = np.empty(used, np.uint64)
    for index in range(len(sets)):
        # The padding, −1, names the last row, which is all zeros.
        a = words[sets[index, 0]]
        b = words[sets[index, 1] if size > 1 else -1]
        c = words[sets[index, 2] if size > 2 else -1]
        d = words[sets[index, 3] if size > 3 else -1]
        for place in range(4, size):
            if sets[index, place] >= 0:
                more = words[sets[index, place]]
                for word in range(used):
                    rest[word] = d[word] ^ more[word]
                d = rest
        total = np.uint64(0)
        for word in range(used):
            total += _popcount(a[word] ^ b[word] ^ c[word] ^ d[word])
        odd[index] += total


@kernel
def _count_band(words: Array, used: int, together: Array) -> None:
    """Four detectors at a time meet each later one, which is then read a quarter as often."""
    width, band = together.shape
    for i in range(0, width, 4):
        a = words[i]
        b = words[i + 1]
        c = words[i + 2]
        d = words[i + 3]
        for j in range(i + 1, min(i + 4 + band, width)):
            other = words[j]
            with_a = with_b = with_c = with_d = np.uint64(0)
            for word in range(used):
                with_a += _popcount(a[word] & other[word])
                with_b += _popcount(b[word] & other[word])
                with_c += _popcount(c[word] & other[word])
                with_d += _popcount(d[word] & other[word])
            for k, total in enumerate((with_a, with_b, with_c, with_d)):
                if 0 <= j - i - k - 1 < band:
                    together[i + k, j - i - k - 1] += total
