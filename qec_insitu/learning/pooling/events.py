"""Estimates in the unit that pooling works in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qec_insitu.arrays import Array


@dataclass(frozen=True, eq=False)
class Events:
    """Numbers of errors: half of shots × attenuation. An estimate of one is a Poisson count less a background."""

    seen: Array
    variance: Array
    """Of `seen`. What it has beyond `seen` is the background's."""
    expected: Array
    """By the prior model."""

    def summed_by(self, label: Array) -> Events:
        return Events(*(np.bincount(label, values) for values in (self.seen, self.variance, self.expected)))

    def expecting(self, factor: Array | float) -> Events:
        """With the prior model scaled."""
        return replace(self, expected=self.expected * factor)

    def __getitem__(self, rows: Array | slice) -> Events:
        return Events(self.seen[rows], self.variance[rows], self.expected[rows])

    def __len__(self) -> int:
        return len(self.seen)
