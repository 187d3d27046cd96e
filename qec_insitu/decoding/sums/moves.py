"""The moves of one step of the pruned sum: the likeliest ways in which a group of faults can happen together.

Sets of faults that flip the same bits are one move, with their odds added. A set is known by its signature: the XOR of
a random word for each bit that it flips.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.simd import BLOCK


class Moves(NamedTuple):
    """Each is [move]."""

    faults: Array
    """A word with a bit for each fault of a set that makes the move."""
    signature: Array
    odds: Array

    def at(self, kept: Array) -> Moves:
        return Moves(*(column[kept] for column in self))


def likeliest_moves(signature: Array, odds: Array, most: int) -> Moves:
    """Of some faults. It has every fault by itself, and the `most` likeliest sets of each larger size that matters."""
    singles = Moves(np.uint64(1) << np.arange(len(odds), dtype=np.uint64), signature, odds)
    by_size = [Moves(np.zeros(1, np.uint64), np.zeros(1, np.uint64), np.ones(1)), singles]
    while len(latest := by_size[-1].odds):
        if sum((moves.odds > latest.max()).sum() for moves in by_size) > most:
            break
        by_size.append(_with_one_more(by_size[-1], singles, most))
    sets = Moves(*map(np.concatenate, zip(*by_size, strict=True)))
    _, smallest, move = np.unique(sets.signature, return_index=True, return_inverse=True)
    return sets.at(smallest)._replace(odds=np.bincount(move, sets.odds))


def _with_one_more(sets: Moves, singles: Moves, most: int) -> Moves:
    """Each set takes a fault beyond its own last one, so that no set is made twice."""
    before, fault = np.nonzero(sets.faults[:, None] < singles.faults)
    odds = sets.odds[before] * singles.odds[fault]
    kept = np.argpartition(-odds, most)[:most] if len(odds) > most else slice(None)
    before = before[kept]
    fault = fault[kept]
    return Moves(
        sets.faults[before] | singles.faults[fault], sets.signature[before] ^ singles.signature[fault], odds[kept]
    )


def in_blocks(lists: list[Moves], most_blocks: int) -> Moves:
    """The lists in a row, each cut or filled up to one number of blocks. A single fault is never cut."""
    needed_blocks = -(-max(len(moves.odds) for moves in lists) // BLOCK)
    length = min(needed_blocks, most_blocks) * BLOCK
    joined = Moves(*(np.zeros(len(lists) * length, column.dtype) for column in lists[0]))
    for index, moves in enumerate(lists):
        kept = np.lexsort((-moves.odds, np.bitwise_count(moves.faults) > 1))[:length]
        for column, values in zip(joined, moves.at(kept), strict=True):
            column[index * length :][: len(values)] = values
    return joined
