"""What shots are compared by. The same features are counted in the experiment and in samples of the model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.learning.check import band_for
from qec_insitu.learning.counting import Counter
from qec_insitu.learning.likelihood.windows import count_patterns
from qec_insitu.learning.parity import count_parities
from qec_insitu.learning.set_tree import SetTree


@dataclass(frozen=True, eq=False)
class Features:
    """Counts of shots."""

    shots: int
    fired: Array
    """[detector]."""
    together: Array
    """[i, j − i − 1]: in which both fired, within a band."""
    patterns: scipy.sparse.csr_array
    """[window, pattern]."""
    by_events: Array
    """[number of detection events]."""

    @classmethod
    def of(cls, shots: Shots, windows: Array, workers: parallel.Workers) -> Features:
        counter = Counter(workers)
        singles = SetTree.of_singles(shots.width)
        parities = count_parities(shots, singles, blocks=1, band=band_for(shots.width, thorough=False), counter=counter)
        by_events = np.zeros(shots.width + 1, np.int64)
        for chunk in shots.chunks():
            by_events += np.bincount(np.bitwise_count(chunk).sum(axis=1, dtype=np.int64), minlength=len(by_events))
        together = parities.together.astype(np.int64)
        return cls(shots.count, parities.odd, together, count_patterns(shots, windows, counter), by_events)

    @property
    def mean_events(self) -> float:
        return float(np.average(np.arange(len(self.by_events)), weights=self.by_events))

    @property
    def variance_of_events(self) -> float:
        return float(np.average((np.arange(len(self.by_events)) - self.mean_events) ** 2, weights=self.by_events))
