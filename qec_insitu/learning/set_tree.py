"""Sets of detectors as a tree, in which each set is its parent with one more detector.

A set's parity is then its parent's with one XOR more, however large the set is.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.compiled import kernel
from qec_insitu.dem.mechanisms import PADDING, set_sizes

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio. The high bits of its multiples make a good hash."""
_EMPTY = -1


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
