"""Counts in consecutive runs of shots, in a fixed amount of memory however many shots there are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.learning.parity import Blocks
from qec_insitu.learning.set_tree import SetTree
from qec_insitu.learning.tiles import add_counts

_MOST_SHOTS = 2**31
"""In one bin, so that its counts fit 32 bits."""
_DROPPED_SHARE = 8
"""One bin in so many is dropped at a time, since moving the others up takes as long for one as for many."""


@dataclass(eq=False)
class Bins:
    """When all are full, neighbours are merged; or if that would make them too long, the oldest are dropped."""

    odd: Array
    """[bin, set]."""
    length: int
    """The shots in a full bin."""
    longest: int
    held: int = 0
    """The shots in all the bins."""

    @classmethod
    def empty(cls, bins: int, sets: int, *, length: int, longest: float) -> Bins:
        return cls(np.zeros((bins - bins % 2, sets), np.uint32), length, int(min(longest, _MOST_SHOTS)))

    def add(self, packed: Array, tree: SetTree, together: Array) -> Array:
        """Counts packed[shot, byte], and adds their pairs to `together`. Gives [set]: their own odd parities."""
        total = np.zeros(len(tree), np.int64)
        for piece in self._fitting(packed):
            first, used = divmod(self.held, self.length)
            cuts = np.array([0, *range(self.length - used, len(piece), self.length), len(piece)])
            odd = np.zeros((len(cuts) - 1, len(tree)), np.uint32)
            add_counts(piece, cuts, tree, odd, together)
            self.odd[first : first + len(odd)] += odd
            self.held += len(piece)
            total += odd.sum(axis=0, dtype=np.int64)
        return total

    def blocks(self, *, only_full: bool = False) -> Blocks:
        """The bins that hold shots. The first is given even if it is not full."""
        full, rest = divmod(self.held, self.length)
        shots = [self.length] * full
        if rest and not (only_full and full):
            shots.append(rest)
        return Blocks(self.odd[: len(shots)], np.array(shots))

    def is_sound(self, shots: int) -> bool:
        """Whether counting this many shots could have left the bins as they are."""
        if not 0 < self.length <= _MOST_SHOTS or not min(shots, 1) <= self.held <= shots:
            return False
        in_bin = np.clip(self.held - self.length * np.arange(len(self.odd)), 0, self.length)
        return bool(in_bin.sum() == self.held and (self.odd.max(axis=1, initial=0) <= in_bin).all())

    def _fitting(self, packed: Array) -> Iterator[Array]:
        """The shots in pieces, each of which has room by the time that it comes."""
        while len(packed):
            if self.held == len(self.odd) * self.length:
                self._make_room()
            room = len(self.odd) * self.length - self.held
            yield packed[:room]
            packed = packed[room:]

    def _make_room(self) -> None:
        if 2 * self.length <= self.longest:
            kept = self.odd[0::2] + self.odd[1::2]
            self.length *= 2
        else:
            kept = self.odd[len(self.odd) // _DROPPED_SHARE :]
        self.odd[: len(kept)] = kept
        self.odd[len(kept) :] = 0
        self.held = len(kept) * self.length
