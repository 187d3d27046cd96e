"""Counts, for sets of detectors, the shots in which an odd number fired.

The kernels work on a *tile*, which holds some shots as [detector, word], so that one instruction serves 64 or more.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array, aligned_zeros
from qec_insitu.compiled import kernel, lean_kernel
from qec_insitu.data.shots.packed import Shots, chunk_shots
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.subsets import SetTree
from qec_insitu.parallel import spans
from qec_insitu.simd import WORDS, count_and, count_xor_into

_PART_BYTES = 2**24
"""A task takes no more blocks than have about this many bytes of counts. Several tasks' counts are held at once."""
_STEPS_TO_TRANSPOSE = 16
"""Reading a detector's bits and turning them into words costs about as much as counting this many sets."""
_SHOTS_PER_STEP = 64

_WORD = 64
"""Bits in a word."""
_TILE_WORDS = 128
"""Words for each detector that are counted at a time: long enough for the vector units, short enough for the cache."""
TILE_SHOTS = _WORD * _TILE_WORDS
_VECTOR_SHOTS = _WORD * WORDS
_SCRATCH_ROWS = limits.WEIGHT.most + 1
"""After the detectors' rows, row k holds the parity of the last set of k detectors. Row 0 stays empty."""
_NEIGHBOURS = 8
"""This many detectors meet each later one in turn, which is then fetched from the slower caches only once."""


@dataclass(frozen=True, eq=False)
class Parities:
    shots: float
    """How many there are. If some count for less than others, it is the effective sample size."""
    odd: Array
    """[set]: the shots with an odd parity."""
    together: Array
    """[i, j − i − 1]: the shots in which detectors i and j both fired, within a band."""
    blocks: Blocks


class Blocks(NamedTuple):
    """Consecutive runs of shots, which give error bars and drift."""

    odd: Array
    """[block, set]."""
    shots: Array
    """[block]."""


def count_parities(shots: Shots, tree: SetTree, *, blocks: int, band: int = 0, counter: ShotCounter) -> Parities:
    """Counts the sets in each of `blocks` runs of shots, and each detector with the `band` that follow it."""
    edges = np.linspace(0, shots.count, min(blocks, shots.count) + 1).astype(np.int64)
    accumulator = _ParityAccumulator(tree, edges, band)
    counter.count(shots, accumulator, "counting")
    odd = accumulator.odd.sum(axis=0, dtype=_holding(shots.count)).astype(np.int64)
    return Parities(shots.count, odd, accumulator.together, Blocks(accumulator.odd, np.diff(edges)))


def _holding(count: int) -> type[np.integer]:
    """The narrowest type for counts up to this. A heavy model's counts are most of the memory that learning takes."""
    return next(kind for kind in (np.uint16, np.uint32, np.int64) if count <= np.iinfo(kind).max)


class _ParityAccumulator:
    def __init__(self, tree: SetTree, edges: Array, band: int) -> None:
        self._tree = tree
        self._edges = edges
        self.odd = np.zeros((len(edges) - 1, len(tree)), _holding(np.diff(edges).max()))
        self.together = np.zeros((tree.width, band), np.promote_types(_holding(edges[-1]), np.uint32))
        self.steps_per_shot = (len(tree) + self.together.size + _STEPS_TO_TRANSPOSE * tree.width) / _SHOTS_PER_STEP

    def stop_of_task(self, start: int, most_shots: int) -> int:
        """At the edge of a block where it can be, so that no tile is left half full."""
        first = self._block_of(start)
        last = min(first + _PART_BYTES // self.odd[0].nbytes + 1, self._block_of(start + most_shots), len(self.odd))
        return int(self._edges[last]) if last > first else start + most_shots

    def task(self, start: int, stop: int) -> Callable[[Shots], tuple[Array, Array]]:
        inner_edges = self._edges[self._block_of(start) + 1 : self._block_of(stop - 1) + 1]
        cuts = np.concatenate([[start], inner_edges, [stop]]) - start
        return partial(_count_part, cuts=cuts, tree=self._tree, band=self.together.shape[1], kind=self.odd.dtype)

    def add(self, start: int, part: tuple[Array, Array]) -> None:
        odd, together = part
        self.odd[self._block_of(start) :][: len(odd)] += odd
        self.together += together

    def arrays(self) -> Sequence[Array]:
        return self.odd, self.together

    def restore(self, arrays: Sequence[Array]) -> None:
        self.odd, self.together = arrays

    def _block_of(self, shot: int) -> int:
        return int(np.searchsorted(self._edges, shot, side="right")) - 1


def _count_part(shots: Shots, *, cuts: Array, tree: SetTree, band: int, kind: np.dtype) -> tuple[Array, Array]:
    odd = np.zeros((len(cuts) - 1, len(tree)), kind)
    together = np.zeros((tree.width, band), np.uint32)
    for start, stop in spans(0, shots.count, chunk_shots(shots.width)):
        add_counts(shots.read(start, stop), np.clip(cuts, start, stop) - start, tree, odd, together)
    return odd, together


def add_counts(packed: Array, cuts: Array, tree: SetTree, odd: Array, together: Array) -> None:
    """Adds the shots packed[shot, byte] to odd[block, set] and to together[i, j − i − 1].

    `cuts` are the edges of the blocks, counted in these shots.
    """
    rows = np.zeros((len(packed), (tree.width + _WORD - 1) // _WORD), np.uint64)
    rows.view(np.uint8)[:, : packed.shape[1]] = packed
    vectors = -(-min(len(packed), TILE_SHOTS) // _VECTOR_SHOTS)
    row = (vectors | 1) * WORDS  # With an odd length, the rows do not all fall on the same lines of the cache.
    tile = aligned_zeros((_WORD * rows.shape[1] + _SCRATCH_ROWS) * row, np.uint64).reshape(-1, row)
    _count_blocks(rows, cuts, tree.start, tree.size, tree.last, odd, tile)
    if together.size:
        _count_pairs(rows, together, tile)


@kernel
def _count_blocks(rows: Array, cuts: Array, start: Array, size: Array, last: Array, odd: Array, tile: Array) -> None:
    for block in range(len(cuts) - 1):
        for first in range(cuts[block], cuts[block + 1], TILE_SHOTS):
            vectors = _transpose(rows[first : min(first + TILE_SHOTS, cuts[block + 1])], tile)
            _count_tree(tile, vectors, start, size, last, odd[block])


@kernel
def _count_pairs(rows: Array, together: Array, tile: Array) -> None:
    for first in range(0, len(rows), TILE_SHOTS):
        _count_band(tile, _transpose(rows[first : first + TILE_SHOTS], tile), together)


@lean_kernel
def _transpose(rows: Array, tile: Array) -> int:
    """Turns rows[shot, word] into tile[detector, word], and gives the number of vectors used in each row.

    Shot s goes to bit s // used of word s % used: counting does not mind the order, and this one lets each step
    of the 64×64 block transpose run along whole rows.
    """
    vectors = -(-len(rows) // _VECTOR_SHOTS)
    used = vectors * WORDS
    for bit in range(_WORD):
        for group in range(rows.shape[1]):
            row = tile[_WORD * group + bit]
            for word in range(used):
                row[word] = rows[bit * used + word, group] if bit * used + word < len(rows) else np.uint64(0)
    for group in range(rows.shape[1]):
        # Swaps the off-diagonal quarters of ever smaller squares.
        half = _WORD // 2
        mask = np.uint64(0x00000000FFFFFFFF)
        while half:
            shift = np.uint64(half)
            for low in range(_WORD * group, _WORD * group + _WORD):
                if not low & half:
                    first = tile[low]
                    second = tile[low + half]
                    for word in range(used):
                        swap = ((first[word] >> shift) ^ second[word]) & mask
                        first[word] ^= swap << shift
                        second[word] ^= swap
            half //= 2
            mask ^= mask << np.uint64(half)
    return vectors


@lean_kernel
def _count_tree(tile: Array, vectors: int, start: Array, size: Array, last: Array, odd: Array) -> None:
    row = tile.shape[1]
    scratch = (len(tile) - _SCRATCH_ROWS) * row
    for root in range(len(start) - 1):
        odd[root] += count_xor_into(tile, scratch + row, scratch, root * row, vectors)
        for index in range(np.uint64(start[root]), np.uint64(start[root + 1])):
            own = scratch + size[index] * row
            odd[index] += count_xor_into(tile, own, own - row, last[index] * row, vectors)


@lean_kernel
def _count_band(tile: Array, vectors: int, together: Array) -> None:
    row = tile.shape[1]
    width, band = together.shape
    for group in range(0, width, _NEIGHBOURS):
        for j in range(group + 1, min(group + _NEIGHBOURS + band, width)):
            for i in range(max(group, j - band), min(group + _NEIGHBOURS, j)):
                together[i, j - i - 1] += count_and(tile, i * row, j * row, vectors)
