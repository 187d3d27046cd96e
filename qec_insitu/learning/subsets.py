"""The linear algebra of the inversion.

For a set T, w_T = −ln E[(−1)^parity] is the sum of the attenuations that overlap T oddly. The attenuations of S and
its supersets add up to −2^(1−|S|) Σ_{T⊆S} (−1)^|T| w_T, and supersets are subtracted from the largest down.
"""

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array, distinct, scrambled
from qec_insitu.compiled import kernel
from qec_insitu.dem.mechanisms import PADDING, set_sizes

_NO_MECHANISM = -1


class Subsets:
    """Every subset of every mechanism, each once. The single detectors come first, in order.

    A *term* is one subset of one mechanism. Mechanisms take their turns heaviest first, and the terms of each stand in
    the order of the binary numbers from 1 that pick its detectors, so that its last term is the mechanism itself.
    """

    def __init__(self, detectors: Array, width: int) -> None:
        weight = set_sizes(detectors)
        limits.SUBSETS.check((2.0**weight).sum(), "the model")
        self._order = np.argsort(-weight, kind="stable")
        """[turn]: the mechanism."""
        self._start = np.concatenate([[0], np.cumsum(2 ** weight[self._order] - 1)])
        """[turn]: its first term."""

        keys = np.concatenate([scrambled(np.arange(width)), _term_keys(detectors, weight)])
        # In order of appearance, neighbouring sets share detectors, and so the cache.
        first, label = distinct(keys[:, None])
        self._subset = label[width:]
        """[term]: its row of `sets`."""
        self.sets = np.full((len(first), detectors.shape[1]), PADDING, np.int32)
        """[subset, place], padded."""
        self.sets[:width, 0] = np.arange(width)
        self.sets[width:] = self._members(first[width:] - width, detectors)

        self._mechanism = np.full(len(first), _NO_MECHANISM)
        """[subset]: the mechanism that has just these detectors."""
        self._mechanism[self._subset[self._start[1:] - 1]] = self._order
        self._sign = np.where(set_sizes(self.sets) % 2, 1.0, -1.0)

    def _members(self, terms: Array, detectors: Array) -> Array:
        """[term, place]: the detectors of each, with the padding last."""
        turn = np.searchsorted(self._start, terms, side="right") - 1
        picking_number = terms - self._start[turn] + 1
        picked = (picking_number[:, None] >> np.arange(detectors.shape[1])) & 1
        return np.sort(np.where(picked, detectors[self._order[turn]], PADDING), axis=1)[:, ::-1]

    def solve(self, w: Array, known: Array, background: Array | float = 0.0) -> Array:
        """[mechanism]: attenuations from w[subset]. Where `known` is not NaN, it stands for the estimate."""
        result = np.zeros(len(known)) - background
        _solve(w * self._sign, known, self._order, self._start, self._subset, self._mechanism, result)
        return result


def _term_keys(detectors: Array, weight: Array) -> Array:
    """[term]: the XOR of its detectors' hashes, which is equal for equal sets."""
    keys = []
    for size in np.unique(weight)[::-1]:
        members = scrambled(detectors[weight == size, :size])
        table = np.zeros((len(members), 1), np.uint64)
        for place in range(size):
            table = np.hstack([table, table ^ members[:, place, None]])
        keys.append(table[:, 1:].ravel())
    return np.concatenate(keys)


@kernel
def _solve(signed: Array, known: Array, order: Array, start: Array, subset: Array, mechanism: Array, a: Array) -> None:
    """By a mechanism's turn, its entry of `a` holds minus the attenuations of all its supersets."""
    for turn in range(len(order)):
        own = order[turn]
        first = start[turn]
        stop = start[turn + 1]
        total = 0.0
        for term in range(first, stop):
            total += signed[subset[term]]
        with_supersets = total * 2 / (stop - first + 1)
        a[own] = a[own] + with_supersets if np.isnan(known[own]) else known[own]
        for term in range(first, stop - 1):
            if mechanism[subset[term]] != _NO_MECHANISM:
                a[mechanism[subset[term]]] -= a[own]
