"""Counts, for sets of detectors, the shots in which an odd number fired. Shots stay packed, 64 to a word."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import intrinsic

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.compiled import kernel
from qec_insitu.data.shots.packed import Shots, chunk_shots

_TILE_WORDS = 256


@dataclass(frozen=True, eq=False)
class Parities:
    odd: Array
    """[block, set]: blocks are consecutive runs of shots, and give error bars and drift."""
    shots: Array
    """[block]."""
    together: Array
    """[i, j − i − 1]: the shots in which detectors i and j both fired, within a band."""


def count_parities(shots: Shots, sets: Array, *, blocks: int, band: int = 0, workers: parallel.Workers) -> Parities:
    """`sets` is padded with −1."""
    edges = np.linspace(0, shots.count, min(blocks, shots.count) + 1).astype(np.int64)
    sizes = np.diff(edges)
    odd = np.zeros((len(sizes), len(sets)), np.uint32 if sizes.max() < 2**32 else np.int64)
    together = np.zeros((shots.width, band), np.int64)
    chunk = chunk_shots(shots.width)

    def plan() -> Iterator[tuple[int, int, int, Array]]:
        """Each chunk's first block, its range, and the edges of blocks within it."""
        for start, stop in parallel.spans(0, shots.count, chunk):
            first, last = np.searchsorted(edges, [start, stop - 1], side="right")
            yield first - 1, start, stop, np.concatenate([[start], edges[first:last], [stop]]) - start

    tasks = ((shots.read(start, stop), cuts, sets, shots.width, band) for _, start, stop, cuts in plan())
    results = parallel.run(count_chunk, tasks, workers, threads=True)
    with parallel.progress("counting", shots.count) as advance:
        for (block, start, stop, _), (chunk_odd, chunk_together) in zip(plan(), results, strict=True):
            odd[block : block + len(chunk_odd)] += chunk_odd
            together += chunk_together
            advance(stop - start)
    return Parities(odd, sizes, together)


def count_chunk(packed: Array, cuts: Array, sets: Array, width: int, band: int) -> tuple[Array, Array]:
    rows = np.zeros((len(packed), (width + 63) // 64), np.uint64)
    rows.view(np.uint8)[:, : packed.shape[1]] = packed
    odd = np.zeros((len(cuts) - 1, len(sets)), np.uint32)
    together = np.zeros((width, band), np.uint32)
    # Three spare rows let the band be counted four detectors at a time.
    _count(rows, cuts, sets, odd, together, np.zeros((64 * rows.shape[1] + 3, _TILE_WORDS + 8), np.uint64))
    return odd, together


@intrinsic
def _popcount(_: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@kernel
def _count(rows: Array, cuts: Array, sets: Array, odd: Array, together: Array, words: Array) -> None:
    for block in range(len(cuts) - 1):
        for start in range(cuts[block], cuts[block + 1], 64 * _TILE_WORDS):
            used = transpose(rows[start : min(start + 64 * _TILE_WORDS, cuts[block + 1])], words)
            _count_sets(words, used, sets, odd[block])
    for start in range(0, len(rows) if together.size else 0, 64 * _TILE_WORDS):
        _count_band(words, transpose(rows[start : start + 64 * _TILE_WORDS], words), together)


@kernel
def transpose(rows: Array, words: Array) -> int:
    """Turns rows[shot, word] into words[detector, word], and gives the number of words used.

    Shot s goes to bit s // used of word s % used: counting does not mind the order, and this one lets each step
    of the 64×64 block transpose run along whole rows.
    """
    used = (len(rows) + 511) // 512 * 8
    for bit in range(64):
        for group in range(rows.shape[1]):
            row = words[64 * group + bit]
            for word in range(used):
                row[word] = rows[bit * used + word, group] if bit * used + word < len(rows) else np.uint64(0)
    for group in range(rows.shape[1]):
        half, mask = 32, np.uint64(0x00000000FFFFFFFF)
        while half:
            shift = np.uint64(half)
            for low in range(64 * group, 64 * group + 64):
                if not low & half:
                    first, second = words[low], words[low + half]
                    for word in range(used):
                        swap = ((first[word] >> shift) ^ second[word]) & mask
                        first[word] ^= swap << shift
                        second[word] ^= swap
            half //= 2
            mask ^= mask << np.uint64(half)
    return used


@kernel
def _count_sets(words: Array, used: int, sets: Array, odd: Array) -> None:
    size, rest = sets.shape[1], np.empty(used, np.uint64)
    for index in range(len(sets)):
        # The padding, −1, names the last row, which is all zeros.
        a, b = words[sets[index, 0]], words[sets[index, 1] if size > 1 else -1]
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
    width, band = together.shape
    for i in range(0, width, 4):
        a, b, c, d = words[i], words[i + 1], words[i + 2], words[i + 3]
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
