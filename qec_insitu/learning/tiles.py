"""The kernels that count. A tile holds some shots as [detector, word], so that one instruction serves 64 or more."""

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array, aligned_zeros
from qec_insitu.compiled import kernel, lean_kernel
from qec_insitu.learning.set_tree import SetTree
from qec_insitu.simd import WORDS, count_and, count_xor_into

_WORD = 64
"""Bits in a word."""
_TILE_WORDS = 128
"""Words for each detector that are counted at a time: long enough for the vector units, short enough for the cache."""
TILE_SHOTS = _WORD * _TILE_WORDS
_VECTOR_SHOTS = _WORD * WORDS
_SCRATCH_ROWS = limits.WEIGHT.most + 1
"""After the detectors' rows, row k holds the parity of the last set of k detectors. Row 0 stays empty."""
_NEIGHBOURS = 8
"""So many detectors meet each later one in turn, which is then fetched from the slower caches only once."""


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
