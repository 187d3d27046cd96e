"""From counts of odd parity to each mechanism's attenuation.

For a set T, w_T = −ln E[(−1)^parity] is the sum of the attenuations that overlap T oddly. The attenuations of S and
its supersets add up to −2^(1−|S|) Σ_{T⊆S} (−1)^|T| w_T, and supersets are subtracted from the largest down.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array, scrambled
from qec_insitu.compiled import kernel
from qec_insitu.data.shots.packed import Shots
from qec_insitu.learning.parity import Parities, count_parities

BLOCKS = 64
DEGREES_OF_FREEDOM = 40
"""Of a variance from the successive differences of that many blocks."""


class Subsets:
    """Every subset of every mechanism, each once. The single detectors come first, in order."""

    def __init__(self, detectors: Array, width: int) -> None:
        weight = (detectors >= 0).sum(axis=1)
        limits.SUBSETS.check((2.0**weight).sum(), "the model")
        self._order = np.argsort(-weight, kind="stable")
        self._weight = weight[self._order]
        self._start = np.concatenate([[0], np.cumsum(2**self._weight - 1)])
        keys = [scrambled(np.arange(width))]
        for size in np.unique(weight)[::-1]:
            members = scrambled(detectors[weight == size, :size])
            table = np.zeros((len(members), 1), np.uint64)
            for place in range(size):
                table = np.hstack([table, table ^ members[:, place, None]])
            keys.append(table[:, 1:].ravel())
        _, first, label = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
        # In order of appearance, neighbouring sets share detectors, and so the cache.
        appearance = np.argsort(first)
        self._subset = np.argsort(appearance)[label[width:]]
        term = first[appearance[width:]] - width
        owner = np.searchsorted(self._start, term, side="right") - 1
        chosen = ((term - self._start[owner] + 1)[:, None] >> np.arange(detectors.shape[1])) & 1
        self.sets = np.full((len(first), detectors.shape[1]), -1, np.int32)
        self.sets[:width, 0] = np.arange(width)
        self.sets[width:] = np.sort(np.where(chosen, detectors[self._order[owner]], -1), axis=1)[:, ::-1]
        self._mechanism = np.full(len(first), -1)
        self._mechanism[self._subset[self._start[1:] - 1]] = self._order
        self._sign = np.where((self.sets >= 0).sum(axis=1) % 2, 1.0, -1.0)

    def solve(self, w: Array, known: Array, background: Array | float = 0.0) -> Array:
        """Attenuations from w[set]. Where `known` is not NaN, it stands for the estimate."""
        result = np.zeros(len(known)) - background
        _solve(w * self._sign, known, self._order, self._start, self._subset, self._mechanism, result)
        return result


@kernel
def _solve(signed: Array, known: Array, order: Array, start: Array, subset: Array, mechanism: Array, a: Array) -> None:
    for place in range(len(order)):
        first, last, m = start[place], start[place + 1], order[place]
        total = 0.0
        for term in range(first, last):
            total += signed[subset[term]]
        a[m] = a[m] + total * 2 / (last - first + 1) if np.isnan(known[m]) else known[m]
        for term in range(first, last - 1):
            if mechanism[subset[term]] >= 0:
                a[mechanism[subset[term]]] -= a[m]


@dataclass(frozen=True, eq=False)
class Inversion:
    """Plain estimates: unbiased, and so at times negative."""

    detectors: Array
    fallback: Array
    """The attenuations to assume for mechanisms that the data say nothing about."""
    subsets: Subsets
    parities: Parities
    background: Array | float = 0.0
    """What to set aside from each mechanism's sum with its supersets."""

    @classmethod
    def of(
        cls, shots: Shots, detectors: Array, fallback: Array, *, band: int = 0, workers: parallel.Workers
    ) -> Inversion:
        subsets = Subsets(detectors, shots.width)
        parities = count_parities(shots, subsets.sets, blocks=BLOCKS, band=band, workers=workers)
        return cls(detectors, fallback, subsets, parities)

    @cached_property
    def shots(self) -> int:
        return int(self.parities.shots.sum())

    @cached_property
    def _fraction(self) -> Array:
        return np.asarray(self.parities.odd.sum(axis=0, dtype=np.int64) / self.shots)

    @property
    def rates(self) -> Array:
        """How often each detector fires."""
        return self._fraction[: len(self.parities.together)]

    @cached_property
    def saturated(self) -> Array:
        """Detectors that fire half the time or more, within the noise. Their parities carry no usable signal."""
        return (self.rates >= 0.5 - min(1.5 / self.shots**0.5, 0.05)) & (self.shots >= 20)

    @property
    def informative(self) -> Array:
        """Detectors whose correlations with others can be worked out."""
        return np.asarray(~self.saturated & (self.rates > 0) & (self.rates < 0.5))

    @cached_property
    def blind(self) -> Array:
        """The mechanisms that touch a saturated detector."""
        return np.asarray(np.append(self.saturated, False)[self.detectors].any(axis=1))

    @cached_property
    def _expectation(self) -> Array:
        signed = 1 - 2 * self._fraction
        return np.asarray(np.copysign(np.maximum(abs(signed), min(self.shots**-0.5, 0.5)), signed))

    @cached_property
    def estimate(self) -> Array:
        return self.subsets.solve(
            -np.log(abs(self._expectation)), np.where(self.blind, self.fallback, np.nan), self.background
        )

    def deviations(self) -> Iterator[Array]:
        """By how much each block's own estimate would differ, to first order."""
        known, slope = np.where(self.blind, 0.0, np.nan), 2 / self._expectation
        for odd, shots in zip(self.parities.odd, self.parities.shots, strict=True):
            yield self.subsets.solve((odd / shots - self._fraction) * slope, known)

    @cached_property
    def variance(self) -> Array:
        return block_variance(self.deviations(), self.parities.shots) + np.zeros(len(self.detectors))


def block_variance(deviations: Iterator[Array], shots: Array) -> Array:
    """The variance of a mean over blocks. Successive differences keep slow drift out of it."""
    squares = sum((after - before) ** 2 for before, after in itertools.pairwise(deviations))
    return np.asarray(squares / (2 * max(len(shots) - 1, 1) * len(shots)))
