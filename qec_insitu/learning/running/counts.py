"""All that a running learner knows of its shots. It does not depend on how they were cut into batches."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.learning.check import band_for
from qec_insitu.learning.drift import most_windows
from qec_insitu.learning.inversion import blocks_for
from qec_insitu.learning.parity import Parities
from qec_insitu.learning.running.bins import Bins
from qec_insitu.learning.set_tree import SetTree

_FIRST_BLOCK = 16
"""Shots. So short, that even a few hundred shots have error bars."""
_FIRST_WINDOW = 128
"""Shots. A change is placed no more finely than this."""
_BLOCKS_A_HALF_LIFE = 8
"""With forgetting, the blocks then reach back as far as the shots that still count."""
_WINDOWS_A_HALF_LIFE = 64
"""And a change is seen within a small part of a half-life, however long the run."""
_FADINGS_A_HALF_LIFE = 16
"""Weights fall in so many steps, each of about 4%."""
_MOST_SHOTS = 2**62
"""Shots are numbered in 64 bits."""
_ROUNDING = 1e-9
"""Faded sums that should be equal may differ by this share."""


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
        self._blocks = Bins.empty(blocks_for(tree), len(tree), length=_FIRST_BLOCK, longest=reach / _BLOCKS_A_HALF_LIFE)
        self.windows = Bins.empty(
            most_windows(tree.width), tree.width, length=_FIRST_WINDOW, longest=reach / _WINDOWS_A_HALF_LIFE
        )

    def add(self, packed: Array) -> None:
        """Takes packed[shot, byte]."""
        self.windows.add(packed, self._singles, np.zeros((0, 0), np.uint32))
        if self._half_life is None:
            self._add_at_full_weight(packed)
            return
        step = max(self._half_life // _FADINGS_A_HALF_LIFE, 1)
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
        """Scaled to the number of whole shots that would say as much: (Σ weight)² / Σ weight², after Kish."""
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
