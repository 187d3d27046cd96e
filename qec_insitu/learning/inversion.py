"""From counts of odd parity to each mechanism's attenuation, with its variance."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.mechanisms import holding_any
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.parity import Parities, count_parities
from qec_insitu.learning.subsets import SetTree, Subsets

_BLOCKS = 64
"""Runs of shots that are counted apart. Their scatter gives the variances, to about a fifth."""
_MANY_SETS = 2**21
"""With more, the blocks' counts are most of the memory, and half as many are kept: variances then hold to a third."""
_DEGREES_OF_FREEDOM_PER_BLOCK = 5 / 8
"""Degrees of freedom. Successive differences overlap, so they have fewer than one each."""

_DETECTABLE_SIGMAS = 5.0
"""A bias must be this many standard errors from 0 to count. Sampling noise must not give one to a dead qubit."""
_ALWAYS_DETECTABLE = 0.25
"""But however few the shots, a bias of this size counts: a rate of 3/8."""
_NEAR_SATURATION = 4
"""A detector is nearly saturated within this many times the least detectable bias. Sets of those have none."""
_FEWEST_SHOTS = 20
"""With fewer shots, a healthy detector may fire in half of them by chance."""


def blocks_for(tree: SetTree) -> int:
    return _BLOCKS if len(tree) <= _MANY_SETS else _BLOCKS // 2


def least_detectable_bias(shots: float) -> float:
    """The least |E[(−1)^parity]| that this many shots can tell from 0."""
    return float(min(_DETECTABLE_SIGMAS / shots**0.5, _ALWAYS_DETECTABLE))


@dataclass(frozen=True, eq=False)
class Inversion:
    """Unpooled estimates of the attenuations: unbiased, and so at times negative.

    The *bias* of a set of detectors is E[(−1)^parity]. Its −ln is the sum of the attenuations of the mechanisms that
    flip an odd number of the set, and those linear equations are inverted.
    """

    detectors: Array
    """[mechanism, place], padded."""
    fallback: Array
    """The attenuations to assume for mechanisms that the data say nothing about."""
    subsets: Subsets
    parities: Parities
    threads: int
    level_variance: float = 0.0
    """Of the level of noise from shot to shot, whose mean is 1. It is taken to have a gamma distribution."""

    @classmethod
    def of(cls, shots: Shots, detectors: Array, fallback: Array, *, band: int = 0, counter: ShotCounter) -> Inversion:
        subsets = Subsets(detectors, shots.width)
        parities = count_parities(shots, subsets.tree, blocks=blocks_for(subsets.tree), band=band, counter=counter)
        return cls(detectors, fallback, subsets, parities, counter.threads)

    @property
    def shots(self) -> float:
        return self.parities.shots

    @cached_property
    def _fraction(self) -> Array:
        """[subset]: the share of shots with odd parity."""
        return np.asarray(self.parities.odd / self.shots)

    @property
    def rates(self) -> Array:
        """How often each detector fires."""
        return self._fraction[: len(self.parities.together)]

    @property
    def _has_enough_shots(self) -> bool:
        """To tell a dead detector from a healthy one."""
        return self.shots >= _FEWEST_SHOTS

    @cached_property
    def saturated(self) -> Array:
        """Detectors that fire half the time, within the noise. Alone, they carry no signal."""
        return (abs(1 - 2 * self.rates) <= least_detectable_bias(self.shots)) & self._has_enough_shots

    @property
    def nearly_saturated(self) -> Array:
        """Those too, and the detectors that come close."""
        margin = min(_NEAR_SATURATION * least_detectable_bias(self.shots), _ALWAYS_DETECTABLE)
        return (abs(1 - 2 * self.rates) <= margin) & self._has_enough_shots

    @property
    def inverted(self) -> Array:
        """Detectors that clearly fire more often than not."""
        return (self.rates > 0.5) & ~self.saturated & self._has_enough_shots

    @property
    def informative(self) -> Array:
        """Detectors whose correlations with others can be worked out."""
        return np.asarray(~self.nearly_saturated & (self.rates > 0) & (self.rates < 0.5))

    @cached_property
    def blind(self) -> Array:
        """The mechanisms that touch a saturated detector."""
        return holding_any(self.detectors, self.saturated)

    @cached_property
    def _expectation(self) -> Array:
        """[subset]: E[(−1)^parity], kept at least its own standard error from zero, for its logarithm's sake."""
        signed = 1 - 2 * self._fraction
        return np.asarray(np.copysign(np.maximum(abs(signed), min(self.shots**-0.5, 0.5)), signed))

    @cached_property
    def estimate(self) -> Array:
        """[mechanism]: its attenuation."""
        known = np.where(self.blind, self.fallback, np.nan)
        return self.subsets.solve(at_mean_level(-np.log(abs(self._expectation)), self.level_variance), known)

    def deviations(self) -> Iterator[Array]:
        """By how much each block's own estimate would differ, to first order."""
        known = np.where(self.blind, 0.0, np.nan)
        odd, shots = self.parities.blocks
        derivative = 2 / self._expectation
        if self.level_variance:
            derivative /= abs(self._expectation) ** self.level_variance
        return self.subsets.solve_blocks(odd, shots, self._fraction, derivative, known, self.threads)

    @property
    def degrees_of_freedom(self) -> float:
        """Of `variance`."""
        return _DEGREES_OF_FREEDOM_PER_BLOCK * len(self.parities.blocks.shots)

    @cached_property
    def variance(self) -> Array:
        """[mechanism]: the variance of its estimate."""
        return block_variance(self.deviations(), self.parities) + np.zeros(len(self.detectors))


def at_mean_level(attenuation: Array, level_variance: float) -> Array:
    """From what a parity shows over all the shots. With levels of variance v, its bias is (1 + v a)^(−1/v).

    >>> at_mean_level(np.log([2.0]), level_variance=1.0)
    array([1.])
    """
    return np.expm1(level_variance * attenuation) / level_variance if level_variance else attenuation


def block_variance(deviations: Iterator[Array], parities: Parities) -> Array:
    """The variance of a mean over all the shots, from the blocks' means. Successive differences keep out slow drift."""
    per_shot = 1 / parities.blocks.shots
    steps = zip(itertools.pairwise(deviations), per_shot[:-1] + per_shot[1:], strict=True)
    in_one_shot = sum((after - before) ** 2 / noise for (before, after), noise in steps) / max(len(per_shot) - 1, 1)
    return np.asarray(in_one_shot / parities.shots)
