"""The linear algebra of the inversion.

For a set T, w_T = −ln E[(−1)^parity] is the sum of the attenuations that overlap T oddly. The attenuations of S and
its supersets add up to −2^(1−|S|) Σ_{T⊆S} (−1)^|T| w_T, and supersets are subtracted from the largest down.
"""

from collections.abc import Iterator

import numpy as np

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array
from qec_insitu.compiled import kernel, vector_kernel
from qec_insitu.dem.mechanisms import set_sizes
from qec_insitu.learning.set_tree import Terms, all_subsets

_NO_MECHANISM = -1
_AT_ONCE = 8
"""Blocks that are solved side by side, in one vector."""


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

    def solve(self, w: Array, known: Array, background: Array | float = 0.0) -> Array:
        """[mechanism]: attenuations from w[subset]. Where `known` is not NaN, it stands for the estimate."""
        sums = np.add.reduceat((w * self._sign)[self._terms.subset], self._terms.first_of_mechanism[:-1])
        return self._without_supersets((sums * self._scale - background)[:, None], known)[:, 0]

    def solve_blocks(
        self, odd: Array, shots: Array, centre: Array, slope: Array, known: Array, threads: int
    ) -> Iterator[Array]:
        """What `solve` gives for each block, with w = (odd[block] / shots[block] − centre) × slope."""
        signed_slope = slope * self._sign

        def solve_some(start: int, stop: int) -> Array:
            sums = np.zeros((len(known), _AT_ONCE))
            _sum_terms(odd[start:stop], 1 / shots[start:stop], centre, signed_slope, self.tree.start, self._terms, sums)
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
    odd: Array, per_shot: Array, centre: Array, slope: Array, start: Array, terms: Terms, sums: Array
) -> None:
    """The subsets with one lowest detector are worked out once, and serve all their mechanisms from the cache."""
    for root in range(len(start) - 1):
        shift = start[root] - 1  # The root's own row is 0, and its larger sets follow.
        values = np.zeros((start[root + 1] - shift, _AT_ONCE))
        for row in range(len(values)):
            subset = row + shift if row else root
            for block in range(len(odd)):
                values[row, block] = (odd[block, subset] * per_shot[block] - centre[subset]) * slope[subset]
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
