"""Every subset of every mechanism, as a tree, and the linear algebra from their parities back to the mechanisms.

In the tree each set is its parent with one more detector, so its parity costs one XOR, however large it is.

For a set T, w_T = −ln E[(−1)^parity] is the sum of the attenuations that overlap T oddly. The attenuations of S and
its supersets add up to −2^(1−|S|) Σ_{T⊆S} (−1)^|T| w_T, and supersets are subtracted from the largest down.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array
from qec_insitu.compiled import kernel, vector_kernel
from qec_insitu.dem.mechanisms import PADDING, set_sizes

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio. The high bits of its multiples make a good hash."""
_EMPTY = -1

_NO_MECHANISM = -1
_AT_ONCE = 8
"""Blocks that are solved side by side, in one vector."""


@dataclass(frozen=True, eq=False)
class SetTree:
    """The single detectors come first, in order. The larger sets follow by their lowest detector, depth first."""

    start: Array
    """[detector]: the first of the larger sets whose lowest detector it is. One more entry gives the end."""
    size: Array
    """[set]. Its parent is the last set before it with one detector fewer, or else its lowest detector."""
    last: Array
    """[set]: the detector that it adds to its parent."""

    @classmethod
    def of_singles(cls, width: int) -> SetTree:
        return cls(np.full(width + 1, width), np.ones(width, np.int8), np.arange(width, dtype=np.int32))

    @property
    def width(self) -> int:
        """The number of detectors."""
        return len(self.start) - 1

    def table(self) -> Array:
        """[set, place]: its detectors, padded."""
        table = np.full((len(self), self.size.max()), PADDING, np.int32)
        table[:, 0] = self._lowest(np.arange(len(self)))
        for place in range(1, table.shape[1]):
            ancestor = np.maximum.accumulate(np.where(self.size == place + 1, np.arange(len(self)), 0))
            table[:, place] = np.where(self.size > place, self.last[ancestor], PADDING)
        return table

    def pairs(self) -> tuple[Array, Array]:
        """The lower and the higher detector of each set of two."""
        pairs = np.flatnonzero(self.size == 2)
        return self._lowest(pairs), self.last[pairs]

    def places_in(self, other: SetTree) -> Array:
        """[set]: where it stands in another tree. Raises ValueError unless that has the same sets."""
        ours, theirs = self.table(), other.table()
        our_order, their_order = np.lexsort(ours.T), np.lexsort(theirs.T)
        if not np.array_equal(ours[our_order], theirs[their_order]):
            raise ValueError("its sets of detectors are not those of its model")
        return np.asarray(their_order[np.argsort(our_order)])

    def _lowest(self, sets: Array) -> Array:
        return np.where(sets < self.width, sets, np.searchsorted(self.start, sets, side="right") - 1)

    def __len__(self) -> int:
        return len(self.size)


class Terms(NamedTuple):
    """A *term* is one subset of one mechanism, and a *run* is those terms of a mechanism with one lowest detector.

    A mechanism's terms stand together, a run after another. A run's terms stand in the order of the binary numbers
    that pick the further detectors, so its first run ends with the mechanism itself.
    """

    subset: Array
    """[term]: its place in the tree."""
    first_of_mechanism: Array
    """[mechanism]: its first term. One more entry gives the end."""
    first_run: Array
    """[detector]: the first of the runs whose lowest detector it is. One more entry gives the end."""
    mechanism: Array
    """[run]."""
    place: Array
    """[run]: where its lowest detector stands in its mechanism."""
    start: Array
    """[run]: its first term."""
    length: Array
    """[run]: its number of terms."""


def all_subsets(detectors: Array, width: int) -> tuple[SetTree, Terms]:
    """Every subset of each row of a padded table, once. The detectors of a row must rise."""
    weight = set_sizes(detectors)
    mechanism, place = np.nonzero(detectors != PADDING)
    length = 1 << (weight[mechanism] - 1 - place)
    lowest = detectors[mechanism, place]
    order = np.argsort(lowest, kind="stable")
    terms = Terms(
        subset=np.empty(length.sum(), np.int32),
        first_of_mechanism=np.append(0, np.cumsum((1 << weight) - 1)),
        first_run=np.append(0, np.cumsum(np.bincount(lowest, minlength=width))),
        mechanism=mechanism[order],
        place=place[order],
        start=(np.cumsum(length) - length)[order],
        length=length[order],
    )
    start = np.full(width + 1, width)
    size = np.ones(width + len(terms.subset), np.int8)
    last = np.empty(len(size), np.int32)
    last[:width] = np.arange(width)
    _grow(np.ascontiguousarray(detectors, np.int32), terms, start, size, last)
    return SetTree(start, size[: start[-1]].copy(), last[: start[-1]].copy()), terms


@kernel
def _grow(detectors: Array, terms: Terms, start: Array, size: Array, last: Array) -> None:
    """One detector's branch is made at a time, so that all of its work stays in the cache."""
    for root in range(len(start) - 1):
        runs = range(terms.first_run[root], terms.first_run[root + 1])
        parent, added = _branch(detectors, terms, runs.start, runs.stop)
        place = _depth_first(parent)
        for node in range(1, len(parent)):
            place[node] += start[root] - 1
        place[0] = root
        for node in range(1, len(parent)):
            size[place[node]] = size[place[parent[node]]] + 1
            last[place[node]] = added[node]
        for run in runs:
            for term in range(terms.start[run], terms.start[run] + terms.length[run]):
                terms.subset[term] = place[terms.subset[term]]
        start[root + 1] = start[root] + len(parent) - 1


@kernel
def _branch(detectors: Array, terms: Terms, first_run: int, stop_run: int) -> tuple[Array, Array]:
    """[node]: the parent and the added detector of each distinct term of some runs. Each term gets its node."""
    most = 1
    for run in range(first_run, stop_run):
        most += terms.length[run]
    bits = 1
    while 1 << bits < 2 * most:  # A hash table that is half empty is quick.
        bits += 1
    slots = np.full(1 << bits, _EMPTY, np.int32)
    parent = np.zeros(most, np.int32)
    added = np.zeros(most, np.int32)
    nodes = 1
    for run in range(first_run, stop_run):
        first = terms.start[run]
        terms.subset[first] = 0
        made = 1
        place = terms.place[run]
        while made < terms.length[run]:
            # Each subset so far gives another, with the next detector.
            place += 1
            detector = detectors[terms.mechanism[run], place]
            for term in range(first, first + made):
                node = terms.subset[term]
                slot = np.int64(np.uint64(np.int64(node) << 32 | detector) * _GOLDEN >> np.uint64(64 - bits))
                while slots[slot] != _EMPTY and (parent[slots[slot]] != node or added[slots[slot]] != detector):
                    slot = (slot + 1) & (len(slots) - 1)
                if slots[slot] == _EMPTY:
                    slots[slot] = nodes
                    parent[nodes] = node
                    added[nodes] = detector
                    nodes += 1
                terms.subset[term + made] = slots[slot]
            made *= 2
    return parent[:nodes], added[:nodes]


@kernel
def _depth_first(parent: Array) -> Array:
    """[node]: its place when each node is followed by its descendants. Parents must come before their children."""
    family = np.full(len(parent), 1, np.int32)
    for node in range(len(parent) - 1, 0, -1):
        family[parent[node]] += family[node]
    place = np.zeros(len(parent), np.int32)
    taken = np.full(len(parent), 1, np.int32)
    for node in range(1, len(parent)):
        place[node] = place[parent[node]] + taken[parent[node]]
        taken[parent[node]] += family[node]
    return place


class Subsets:
    """Every subset of every mechanism, each once, and the way from their parities back to the mechanisms."""

    def __init__(self, detectors: Array, width: int) -> None:
        """The `detectors` of each mechanism rise, and are padded."""
        weight = set_sizes(detectors)
        limits.SUBSETS.check((2.0**weight).sum(), "the model")
        self.tree, self._terms = all_subsets(detectors, width)
        self._sign = np.where(self.tree.size % 2, np.int8(1), np.int8(-1))
        self._scale = 2.0 ** (1 - weight)
        self._heaviest_first = np.argsort(-weight, kind="stable")

        own_term = self._terms.first_of_mechanism[:-1] + (1 << weight - 1) - 1
        mechanism_of_subset = np.full(len(self.tree), _NO_MECHANISM, np.int32)
        mechanism_of_subset[self._terms.subset[own_term]] = np.arange(len(weight))
        mechanism_of_term = mechanism_of_subset[self._terms.subset]
        mechanism_of_term[own_term] = _NO_MECHANISM
        inner_terms = np.flatnonzero(mechanism_of_term != _NO_MECHANISM)
        self._inner = mechanism_of_term[inner_terms]
        """For each mechanism in turn, the mechanisms within it."""
        self._first_inner = np.searchsorted(inner_terms, self._terms.first_of_mechanism)

    def solve(self, w: Array, known: Array) -> Array:
        """[mechanism]: attenuations from w[subset]. Where `known` is not NaN, it stands for the estimate."""
        sums = np.add.reduceat((w * self._sign)[self._terms.subset], self._terms.first_of_mechanism[:-1])
        return self._without_supersets((sums * self._scale)[:, None], known)[:, 0]

    def solve_blocks(
        self, odd: Array, shots: Array, centre: Array, derivative: Array, known: Array, threads: int
    ) -> Iterator[Array]:
        """What `solve` gives for each block, with w = (odd[block] / shots[block] − centre) × derivative."""
        signed_derivative = derivative * self._sign

        def solve_some(start: int, stop: int) -> Array:
            sums = np.zeros((len(known), _AT_ONCE))
            _sum_terms(
                odd[start:stop], 1 / shots[start:stop], centre, signed_derivative, self.tree.start, self._terms, sums
            )
            sums *= self._scale[:, None]
            return np.ascontiguousarray(self._without_supersets(sums, known).T[: stop - start])

        for solved in parallel.run(solve_some, parallel.spans(0, len(shots), _AT_ONCE), threads, threads=True):
            yield from solved

    def _without_supersets(self, sums: Array, known: Array) -> Array:
        """[mechanism, column], in place."""
        _subtract_supersets(sums, known, self._heaviest_first, self._first_inner, self._inner)
        return sums


@vector_kernel
def _sum_terms(
    odd: Array, per_shot: Array, centre: Array, derivative: Array, start: Array, terms: Terms, sums: Array
) -> None:
    """The subsets with one lowest detector are worked out once, and serve all their mechanisms from the cache."""
    for root in range(len(start) - 1):
        shift = start[root] - 1  # The root's own row is 0, and its larger sets follow.
        values = np.zeros((start[root + 1] - shift, _AT_ONCE))
        for row in range(len(values)):
            subset = row + shift if row else root
            for block in range(len(odd)):
                values[row, block] = (odd[block, subset] * per_shot[block] - centre[subset]) * derivative[subset]
        for run in range(terms.first_run[root], terms.first_run[root + 1]):
            mechanism = terms.mechanism[run]
            for term in range(terms.start[run], terms.start[run] + terms.length[run]):
                own = np.uint64(max(terms.subset[term] - shift, 0))
                for block in range(_AT_ONCE):
                    sums[mechanism, block] += values[own, block]


@kernel
def _subtract_supersets(sums: Array, known: Array, heaviest_first: Array, first_inner: Array, inner: Array) -> None:
    """By a mechanism's turn, all its supersets have been taken from it, so what is left is its own."""
    for outer in heaviest_first:
        for column in range(sums.shape[1]):
            if not np.isnan(known[outer]):
                sums[outer, column] = known[outer]
        for index in range(first_inner[outer], first_inner[outer + 1]):
            for column in range(sums.shape[1]):
                sums[inner[index], column] -= sums[outer, column]
