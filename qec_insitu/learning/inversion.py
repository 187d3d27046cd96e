"""From counts of odd parity to each mechanism's attenuation, with its variance."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.learning.parity import Parities, count_parities
from qec_insitu.learning.subsets import Subsets

BLOCKS = 64
"""Runs of shots that are counted apart. Their scatter gives the variances, to about a fifth."""
DEGREES_OF_FREEDOM = 40
"""Of a variance from the successive differences of that many blocks."""

_SATURATION_SIGMAS = 3.0
"""A detector's rate must be this many standard errors below one half to count as below it."""
_WIDEST_SATURATION = 0.05
"""But however few the shots, a rate this far below one half counts."""
_FEWEST_TO_SATURATE = 20
"""With fewer shots, a healthy detector may fire in half of them by chance."""


@dataclass(frozen=True, eq=False)
class Inversion:
    """Plain estimates: unbiased, and so at times negative."""

    detectors: Array
    """[mechanism, place], padded."""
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
        """[subset]: the share of shots with odd parity."""
        return np.asarray(self.parities.odd.sum(axis=0, dtype=np.int64) / self.shots)

    @property
    def rates(self) -> Array:
        """How often each detector fires."""
        return self._fraction[: len(self.parities.together)]

    @cached_property
    def saturated(self) -> Array:
        """Detectors that fire half the time or more, within the noise. Their parities carry no usable signal."""
        margin = min(_SATURATION_SIGMAS / 2 / self.shots**0.5, _WIDEST_SATURATION)
        return (self.rates >= 0.5 - margin) & (self.shots >= _FEWEST_TO_SATURATE)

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
        """[subset]: E[(−1)^parity], kept at least its own standard error from zero, for its logarithm's sake."""
        signed = 1 - 2 * self._fraction
        return np.asarray(np.copysign(np.maximum(abs(signed), min(self.shots**-0.5, 0.5)), signed))

    @cached_property
    def estimate(self) -> Array:
        """[mechanism]: its attenuation."""
        known = np.where(self.blind, self.fallback, np.nan)
        return self.subsets.solve(-np.log(abs(self._expectation)), known, self.background)

    def deviations(self) -> Iterator[Array]:
        """By how much each block's own estimate would differ, to first order."""
        known = np.where(self.blind, 0.0, np.nan)
        slope = 2 / self._expectation
        for odd, shots in zip(self.parities.odd, self.parities.shots, strict=True):
            yield self.subsets.solve((odd / shots - self._fraction) * slope, known)

    @cached_property
    def variance(self) -> Array:
        """[mechanism]: the variance of its estimate."""
        return block_variance(self.deviations(), self.parities.shots) + np.zeros(len(self.detectors))


def block_variance(deviations: Iterator[Array], shots: Array) -> Array:
    """The variance of a mean over blocks. Successive differences keep slow drift out of it."""
    squares = sum((after - before) ** 2 for before, after in itertools.pairwise(deviations))
    return np.asarray(squares / (2 * max(len(shots) - 1, 1) * len(shots)))
