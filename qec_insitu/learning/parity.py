"""Counts, for sets of detectors, the shots in which an odd number fired."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots, chunk_shots
from qec_insitu.learning.counting import Counter
from qec_insitu.learning.set_tree import SetTree
from qec_insitu.learning.tiles import add_counts
from qec_insitu.parallel import spans

_PART_BYTES = 2**24
"""A task takes no more blocks than have about so many bytes of counts. Several tasks' counts are held at once."""
_STEPS_TO_TRANSPOSE = 16
"""Reading a detector's bits and turning them into words costs about as much as counting so many sets."""
_SHOTS_A_STEP = 64


@dataclass(frozen=True, eq=False)
class Parities:
    shots: float
    """How many there are. If some count for less than others, it is the number of whole shots that say as much."""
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


def count_parities(shots: Shots, tree: SetTree, *, blocks: int, band: int = 0, counter: Counter) -> Parities:
    """Counts the sets in each of `blocks` runs of shots, and each detector with the `band` that follow it."""
    edges = np.linspace(0, shots.count, min(blocks, shots.count) + 1).astype(np.int64)
    tally = _ParityTally(tree, edges, band)
    counter.count(shots, tally, "counting")
    odd = tally.odd.sum(axis=0, dtype=_holding(shots.count)).astype(np.int64)
    return Parities(shots.count, odd, tally.together, Blocks(tally.odd, np.diff(edges)))


def _holding(count: int) -> type[np.integer]:
    """The narrowest type for counts up to this. A heavy model's counts are most of the memory that learning takes."""
    return next(kind for kind in (np.uint16, np.uint32, np.int64) if count <= np.iinfo(kind).max)


class _ParityTally:
    def __init__(self, tree: SetTree, edges: Array, band: int) -> None:
        self._tree = tree
        self._edges = edges
        self.odd = np.zeros((len(edges) - 1, len(tree)), _holding(np.diff(edges).max()))
        self.together = np.zeros((tree.width, band), np.promote_types(_holding(edges[-1]), np.uint32))
        self.steps_a_shot = (len(tree) + self.together.size + _STEPS_TO_TRANSPOSE * tree.width) / _SHOTS_A_STEP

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
