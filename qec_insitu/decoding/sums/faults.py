"""A model as the sums see it: independent faults, each of which flips some bits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.faults import flip_matrix
from qec_insitu.dem.text import ErrorList, undecomposed

_LEAST_PROBABILITY = 1e-30
"""Stands in for 0, so that any shot that the model's structure allows has an answer."""


@dataclass(frozen=True, eq=False)
class Faults:
    """The bits are the detectors, and then the observables. No two faults flip the same ones."""

    detectors: int
    observables: int
    probability: Array
    """[fault]: above 0. The sums need it to be at most one half."""
    flips: scipy.sparse.csr_array
    """[fault, bit]."""

    @classmethod
    def of(cls, dem: stim.DetectorErrorModel) -> Faults:
        """Decompositions are ignored."""
        errors = ErrorList.of(dem)
        merged: dict[str, float] = {}
        for each, targets in zip(errors.probabilities.tolist(), map(undecomposed, errors.targets), strict=True):
            if targets:
                other = merged.get(targets, 0.0)
                merged[targets] = max(each + other - 2 * each * other, _LEAST_PROBABILITY)
        size = dem.num_detectors, dem.num_observables
        return cls(*size, np.array(list(merged.values()), float), flip_matrix(list(merged), *size))

    def __len__(self) -> int:
        return len(self.probability)

    def __getitem__(self, chosen: Array) -> Faults:
        return Faults(self.detectors, self.observables, self.probability[chosen], self.flips[chosen])

    @property
    def odds(self) -> Array:
        return np.asarray(self.probability / (1 - self.probability))

    @property
    def log_quiet(self) -> float:
        """The log probability that no fault happens. The sums work with odds, and leave this factor out."""
        return float(np.log1p(-self.probability).sum())

    @cached_property
    def by_detector(self) -> scipy.sparse.csr_array:
        """[detector, fault], with each row in rising order."""
        return scipy.sparse.csr_array(self.flips[:, : self.detectors].T).sorted_indices()
