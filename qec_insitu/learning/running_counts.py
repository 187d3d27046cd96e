"""All that a running learner knows of its shots. It does not depend on how they were cut into batches."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.learning.check import band_for
from qec_insitu.learning.drift import most_windows
from qec_insitu.learning.inversion import blocks_for
from qec_insitu.learning.parity import Blocks, Parities, add_counts
from qec_insitu.learning.subsets import SetTree

_FIRST_BLOCK = 16
"""Shots. So short, that even a few hundred shots have error bars."""
_FIRST_WINDOW = 128
"""Shots. A change is placed no more finely than this."""
_BLOCKS_PER_HALF_LIFE = 8
"""With forgetting, the blocks then reach back as far as the shots that still count."""
_WINDOWS_PER_HALF_LIFE = 64
"""And a change is seen within a small part of a half-life, however long the run."""
_FADINGS_PER_HALF_LIFE = 16
"""Weights fall in this many steps, each of about 4%."""
_MOST_SHOTS = 2**62
"""Shots are numbered in 64 bits."""
_ROUNDING = 1e-9
"""Faded sums that should be equal may differ by this share."""

_MOST_SHOTS_IN_BIN = 2**31
"""So that its counts fit 32 bits."""
_DROPPED_SHARE = 8
"""One bin in this many is dropped at a time, since moving the others up takes as long for one as for many."""


class RunningCounts:
    """Totals give the estimates, blocks their errors, and windows of single detectors the change points."""

    def __init__(self, tree: SetTree, half_life: int | None) -> None:
        self._tree = tree
        self._singles = SetTree.of_singles(tree.width)
        self._half_life = half_life
        reach = math.inf if half_life is None else half_life
        self.shots = 0
        self._odd = np.zeros(len(tree))
        self._together = np.zeros((tree.width, band_for(tree.width, thorough=False)))
        self._weights = np.zeros(2)
        """The sum of the shots' weights, and of their squares."""
        self._blocks = Bins.empty(
            blocks_for(tree), len(tree), length=_FIRST_BLOCK, longest=reach / _BLOCKS_PER_HALF_LIFE
        )
        self.windows = Bins.empty(
            most_windows(tree.width), tree.width, length=_FIRST_WINDOW, longest=reach / _WINDOWS_PER_HALF_LIFE
        )

    def add(self, packed: Array) -> None:
        """Takes packed[shot, byte]."""
        self.windows.add(packed, self._singles, np.zeros((0, 0), np.uint32))
        if self._half_life is None:
            self._add_at_full_weight(packed)
            return
        step = max(self._half_life // _FADINGS_PER_HALF_LIFE, 1)
        for piece in np.split(packed, range(step - self.shots % step, len(packed), step)):
            if self.shots % step == 0:
                self._fade(0.5 ** (step / self._half_life))
            self._add_at_full_weight(piece)

    def _add_at_full_weight(self, packed: Array) -> None:
        together = np.zeros(self._together.shape, np.uint32)
        self._odd += self._blocks.add(packed, self._tree, together)
        self._together += together
        self._weights += len(packed)
        self.shots += len(packed)

    def _fade(self, factor: float) -> None:
        self._odd *= factor
        self._together *= factor
        self._weights *= (factor, factor**2)

    def parities(self) -> Parities:
        """Scaled to Kish's effective sample size, (Σ weight)² / Σ weight²."""
        total, squares = self._weights.tolist()
        scale = total / squares
        return Parities(total * scale, self._odd * scale, self._together * scale, self._blocks.blocks())

    def share_before(self, shot: int) -> float:
        """How much of the totals the shots before this one make up."""
        if self._half_life is None:
            return shot / self.shots
        then, start = (0.5 ** (age / self._half_life) for age in (self.shots - shot, self.shots))
        return float((then - start) / (1 - start))

    def arrays(self) -> dict[str, Array]:
        """The names are a stored format. The tree is stored too, since its order may differ with Stim's version."""
        return {
            "set_start": self._tree.start,
            "set_size": self._tree.size,
            "set_last": self._tree.last,
            "shots": np.array(self.shots),
            "odd": self._odd,
            "together": self._together,
            "weights": self._weights,
            "blocks": self._blocks.odd,
            "block_shots": np.array([self._blocks.length, self._blocks.held]),
            "windows": self.windows.odd,
            "window_shots": np.array([self.windows.length, self.windows.held]),
        }

    def restore(self, stored: Mapping[str, Array]) -> None:
        """The inverse of `arrays`. Raises ValueError or KeyError if they are not those of such counts."""
        taken = {}
        for name, ours in self.arrays().items():
            taken[name] = stored[name].astype(ours.dtype, casting="same_kind")
            if taken[name].shape != ours.shape or not ((taken[name] >= 0) & (taken[name] < _MOST_SHOTS)).all():
                raise ValueError(f"its {name} do not fit its model")
        place = self._tree.places_in(stored_tree(taken))
        taken["blocks"] = np.ascontiguousarray(taken["blocks"][:, place])
        self.shots = int(taken["shots"])
        self._odd = taken["odd"][place]
        self._together = taken["together"]
        self._weights = taken["weights"]
        for bins, name in ((self._blocks, "block"), (self.windows, "window")):
            bins.odd = taken[f"{name}s"]
            bins.length, bins.held = taken[f"{name}_shots"].tolist()
            if not bins.is_sound(self.shots):
                raise ValueError(f"its {name}s do not agree with its {self.shots:,} shots")
        if not self._totals_are_sound():
            raise ValueError(f"its totals do not agree with its {self.shots:,} shots")

    def _totals_are_sound(self) -> bool:
        """No weight is above 1, the latest shot's is 1, and nothing is counted more often than there are shots."""
        total, squares = self._weights.tolist()
        largest = max(squares, self._odd.max(initial=0), self._together.max(initial=0))
        return min(self.shots, 1) <= squares and largest <= total * (1 + _ROUNDING) and total <= self.shots


def stored_tree(stored: Mapping[str, Array]) -> SetTree:
    """The sets of detectors that `RunningCounts.arrays` holds counts of."""
    return SetTree(stored["set_start"], stored["set_size"], stored["set_last"])


@dataclass(eq=False)
class Bins:
    """Counts in consecutive runs of shots, in a fixed amount of memory.

    When all are full, neighbours are merged; or if that would make them too long, the oldest are dropped.
    """

    odd: Array
    """[bin, set]."""
    length: int
    """The shots in a full bin."""
    longest: int
    held: int = 0
    """The shots in all the bins."""

    @classmethod
    def empty(cls, bins: int, sets: int, *, length: int, longest: float) -> Bins:
        return cls(np.zeros((bins - bins % 2, sets), np.uint32), length, int(min(longest, _MOST_SHOTS_IN_BIN)))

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
        if not 0 < self.length <= _MOST_SHOTS_IN_BIN or not min(shots, 1) <= self.held <= shots:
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
