"""What is kept of past epochs for the report. A long run keeps ever fewer of them, evenly spaced."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import SMALLEST_ATTENUATION, attenuation

_NUMBERS = 2**21
"""About this many values of controls are kept,"""
_EPOCHS = (64, 2048)
"""but of no fewer and no more epochs than these."""
_LARGEST_EXCESS = 3
"""Beyond this, the floor is too small a part of the events to be told by subtraction."""


class Snapshot(NamedTuple):
    epoch: int
    """Counted from 1."""
    events: float
    """Per shot."""
    exploring: float
    miss: float
    """Estimates of the detection events that those added, over the events of a perfect calibration."""
    offset: Array
    stderr: Array
    """[control]: its value after that epoch, from the start, and its optimum's standard error. Both are in scales."""

    @classmethod
    def of(cls, epoch: int, fired: Array, *, exploring: float, miss: float, offset: Array, stderr: Array) -> Snapshot:
        """From the share of shots fired[detector], and the sums of the attenuations that those two added."""
        added = exploring + miss
        least = max(attenuation(fired).sum() - added, added / _LARGEST_EXCESS, SMALLEST_ATTENUATION)
        return cls(epoch, fired.sum(), exploring / least, miss / least, offset.astype("f4"), stderr.astype("f4"))


def extended(history: tuple[Snapshot, ...], new: Snapshot) -> tuple[Snapshot, ...]:
    """The latest epoch is always kept."""
    most = int(np.clip(_NUMBERS // len(new.offset), *_EPOCHS))
    stride = 1 << ((new.epoch - 1) // most).bit_length()
    return (*(each for each in history if (each.epoch - 1) % stride == 0), new)
