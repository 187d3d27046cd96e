"""The order in which a sum takes the detectors.

An error is applied just before the first of its detectors is compared with the shot. Its others are then *live* until
their own turn comes. The cost of a sum grows with the number that are live at once, its width.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.compiled import kernel
from qec_insitu.dem.faults import flip_matrix
from qec_insitu.dem.text import ErrorList, undecomposed

_LEAST_PROBABILITY = 1e-30
"""Stands in for 0, so that any shot that the model's structure allows has an answer."""

_WAITING = 0
_LIVE = 1
_DONE = 2


@dataclass(frozen=True, eq=False)
class IndependentErrors:
    """A model's errors, merged so that no two flip the same bits. Those are the detectors, and then the observables."""

    detectors: int
    observables: int
    probability: Array
    """[error]: above 0. The sums need it to be at most one half."""
    flips: scipy.sparse.csr_array
    """[error, bit]."""

    @classmethod
    def of(cls, dem: stim.DetectorErrorModel) -> IndependentErrors:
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

    def __getitem__(self, chosen: Array) -> IndependentErrors:
        return IndependentErrors(self.detectors, self.observables, self.probability[chosen], self.flips[chosen])

    @property
    def odds(self) -> Array:
        return np.asarray(self.probability / (1 - self.probability))

    @property
    def log_no_error(self) -> float:
        """The log probability that no error happens. The sums work with odds, and leave this factor out."""
        return float(np.log1p(-self.probability).sum())

    @cached_property
    def by_detector(self) -> scipy.sparse.csr_array:
        """[detector, error], with each row in rising order."""
        return scipy.sparse.csr_array(self.flips[:, : self.detectors].T).sorted_indices()


@dataclass(frozen=True, eq=False)
class Sweep:
    order: Array
    """[turn]: its detector."""
    errors: IndependentErrors
    """In the order in which they are applied."""
    ends: Array
    """[turn + 1]: turn t applies the errors from ends[t] to ends[t + 1]. Those that flip no detector come first."""

    @classmethod
    def of(cls, errors: IndependentErrors, order: Array) -> Sweep:
        turn_of_bit = np.append(np.argsort(order), np.full(errors.observables, len(order)))
        turn = np.zeros(len(errors), np.int64)
        if len(errors):
            turn = np.minimum.reduceat(turn_of_bit[errors.flips.indices], errors.flips.indptr[:-1])
        turn[turn == len(order)] = -1
        in_order = np.lexsort((-errors.probability, turn))
        return cls(order, errors[in_order], np.searchsorted(turn[in_order], np.arange(len(order) + 1)))

    @classmethod
    def greedy(cls, errors: IndependentErrors, layer: Array) -> Sweep:
        """Takes the layers in rising order, and within each the detector that makes the fewest others live."""
        neighbours = errors.by_detector @ errors.by_detector.T
        queue = np.argsort(layer, kind="stable")
        return cls.of(errors, _greedy_order(neighbours.indptr, neighbours.indices, layer.astype(np.int64), queue))

    @cached_property
    def first_error(self) -> Array:
        """[bit]: the first error that flips it, or the number of errors if none does."""
        error, bit = self.errors.flips.nonzero()
        first = np.full(self.errors.flips.shape[1], len(self.errors))
        np.minimum.at(first, bit, error)
        return first

    @cached_property
    def width(self) -> Array:
        """[error]: how many bits are live once it is applied. An observable stays live to the end."""
        count = len(self.errors)
        born = np.bincount(self.first_error, minlength=count + 1)
        is_touched = self.first_error[self.order] < count
        compared = np.bincount(self.ends[1:][is_touched], minlength=count + 1)
        return np.cumsum(born - compared)[:count]


@kernel
def _greedy_order(start: Array, neighbour: Array, layer: Array, queue: Array) -> Array:
    """`queue` lists the detectors by layer. It gives the next one whenever none of the current layer is live."""
    count = len(layer)
    state = np.full(count, _WAITING)
    waiting_neighbours = start[1:] - start[:-1]
    live = [0 for _ in range(0)]  # In the order in which they became so, which settles ties.
    order = np.empty(count, np.int64)
    head = 0
    for turn in range(count):
        while state[queue[head]] == _DONE:
            head += 1
        chosen = queue[head]
        place = -1
        for index, detector in enumerate(live):
            is_due = layer[detector] == layer[queue[head]]
            if is_due and (place < 0 or waiting_neighbours[detector] < waiting_neighbours[chosen]):
                chosen = detector
                place = index
        if place >= 0:
            live.pop(place)
        for other in neighbour[start[chosen] : start[chosen + 1]]:
            if state[other] == _WAITING:
                state[other] = _LIVE
                if other != chosen:
                    live.append(other)
                for beyond in neighbour[start[other] : start[other + 1]]:
                    waiting_neighbours[beyond] -= 1
        state[chosen] = _DONE
        order[turn] = chosen
    return order


class Likeliest(NamedTuple):
    """What a sum says of some shots."""

    flips: Array
    """[shot, observable]: the likeliest logical class."""
    failure_probability: Array
    """[shot]: the share of all the other classes. It is kept in place of its complement, which would round to 1."""
    log_likelihood: Array
    """[shot]: of its detection events. It is −∞ if no errors were found that give them."""
