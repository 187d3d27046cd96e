"""Which detectors and pairs of detectors a learned model fails to explain.

Pairs are held in a band, as [i, j − i − 1] for the detectors i < j.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import probability
from qec_insitu.dem.levels import Levels
from qec_insitu.dem.mechanisms import PADDING, sum_by_detector
from qec_insitu.files.columns import Columns
from qec_insitu.learning.inversion import Inversion
from qec_insitu.learning.pooling import Attenuations

FALSE_ALARM = 0.001
"""The probability that data from a correct, steady model raise any alarm of one kind."""
ALARM_SIGMAS = -NormalDist().inv_cdf(FALSE_ALARM)

_BULK = 0.99
"""The share of the pairs by which a diffuse misfit is measured."""

_PAIRS = 2**21
"""This many pairs cost about as much to count as a large model's own sets."""
_THOROUGH_PAIRS = 2**25
"""For discovery, which is limited by memory instead."""
_BATCH = 2**16
"""Pairs tested at a time, to stay in the cache."""


def band_for(detectors: int, *, thorough: bool) -> int:
    """How many following detectors each is paired with: all of them, up to a number of pairs."""
    return min(detectors - 1, (_THOROUGH_PAIRS if thorough else _PAIRS) // detectors)


@dataclass(frozen=True, eq=False)
class Check:
    rates: Array
    """[detector]: how often it fires in the data."""
    expected_rates: Array
    detector_score: Array
    """Standard deviations between the data and the model."""
    correlation: Array
    """[band]: the attenuation that two detectors share in the data."""
    excess: Array
    """[band]: what the model lacks of that."""
    pair_score: Array
    is_unjoined: Array
    """[band]: whether the pair was tested, and no mechanism flips both."""
    threshold: float
    """The score beyond which a detector or a pair is unexplained."""

    @cached_property
    def passed(self) -> bool:
        """Whether every detector and pair is explained."""
        return not any((abs(score) > self.threshold).any() for score in (self.detector_score, self.pair_score))

    @property
    def dispersion(self) -> float:
        """By how much the misfit raises the variance of a mechanism's estimate.

        It is the mean squared score of the unjoined pairs, since each is an estimate of a mechanism that is truly 0.
        The worst few are left out: those are missing mechanisms, which spoil only their own neighbours.
        """
        squares = np.sort(self.pair_score[self.is_unjoined].astype(float) ** 2)
        bulk = squares[: int(_BULK * len(squares))]
        return max(float(bulk.sum()) / max(len(bulk), 1), 1)

    def pairs(self) -> Array:
        """[pair, 2]: those beyond the threshold, worst first."""
        i, offset = np.nonzero(abs(self.pair_score) > self.threshold)
        order = np.argsort(-abs(self.pair_score[i, offset]), kind="stable")
        return np.column_stack([i, i + offset + 1])[order]

    def unexplained(self) -> Columns:
        """The detectors and pairs beyond the threshold, worst first."""
        singles = np.flatnonzero(abs(self.detector_score) > self.threshold)
        i, j = self.pairs().T
        names = np.array([*map(str, singles), *(f"{a} {b}" for a, b in zip(i, j, strict=True))], object)
        excess = np.concatenate([(self.rates - self.expected_rates)[singles], probability(self.excess[i, j - i - 1])])
        score = np.concatenate([self.detector_score[singles], self.pair_score[i, j - i - 1]])
        order = np.argsort(-abs(score), kind="stable")
        return {"detectors": names[order], "excess": excess[order], "sigmas": score[order]}


def check(inversion: Inversion, model: Attenuations, levels: Levels | None = None) -> Check:
    """Compares each detector's rate and each pair's coincidences with the model's, allowing for the model's errors."""
    width, band = inversion.parities.together.shape
    total = sum_by_detector(inversion.detectors, model.value, width)
    expected_rates, detector_score = _detector_test(
        inversion, model, total if levels is None else levels.effective(total)
    )
    shared, shared_variance = _sums_by_pair(inversion.detectors, [model.value, model.stderr**2], width, band)

    correlation = np.zeros((width, band), np.float32)
    pair_score = np.zeros((width, band), np.float32)
    is_unjoined = np.zeros((width, band), bool)
    usable = np.append(inversion.informative, np.zeros(band, bool))

    def test_pairs(start: int, stop: int) -> int:
        """Those whose first detector is in this range. Gives their number."""
        partners = np.arange(start, stop)[:, None] + 1 + np.arange(band)
        row, offset = np.nonzero(usable[start:stop, None] & usable[partners])
        i = start + row
        both = inversion.parities.together[i, offset] / inversion.shots
        seen = _PairRates(inversion.rates[i], inversion.rates[i + offset + 1], both, inversion.shots)
        correlation[i, offset] = seen.shared_attenuation()
        is_unjoined[i, offset] = shared[i, offset] == 0
        if levels is not None:
            shared[i, offset] = _shared_with_levels(total[i], total[i + offset + 1], shared[i, offset], levels)
        pair_score[i, offset] = _pair_test(seen, shared[i, offset], shared_variance[i, offset])
        return len(i)

    batches = parallel.spans(0, width, _BATCH // max(band, 1) + 1)
    tests = width + sum(parallel.run(test_pairs, batches, inversion.threads, threads=True))
    threshold = -NormalDist().inv_cdf(FALSE_ALARM / (2 * tests))
    excess = correlation - shared.astype(np.float32)
    return Check(
        inversion.rates, expected_rates, detector_score, correlation, excess, pair_score, is_unjoined, threshold
    )


def _shared_with_levels(first: Array, second: Array, shared: Array, levels: Levels) -> Array:
    """The attenuation that two detectors seem to share, from their own and what they do share at level 1."""
    return (levels.effective(first) + levels.effective(second) - levels.effective(first + second - 2 * shared)) / 2


def _detector_test(inversion: Inversion, model: Attenuations, total: Array) -> tuple[Array, Array]:
    """[detector]: its rate at that total attenuation, and the standard deviations from that to the data."""
    width = len(inversion.rates)
    total_variance = sum_by_detector(inversion.detectors, model.stderr**2, width)
    expected = probability(total)
    of_counting = expected * (1 - expected) / inversion.shots
    of_the_model = total_variance * np.exp(-2 * total) / 4
    spread = np.sqrt(of_counting + of_the_model + inversion.shots**-2.0)  # One shot more or less means nothing.
    expected = np.where(inversion.inverted, 1 - expected, expected)
    return expected, (inversion.rates - expected) / spread


def _sums_by_pair(detectors: Array, columns: Sequence[Array], width: int, band: int) -> list[Array]:
    """[band]: the sum of each column[mechanism] over the mechanisms that flip both."""
    totals = [np.zeros(width * band) for _ in columns]
    for first, second in itertools.combinations(np.ascontiguousarray(detectors.T), 2):
        within = np.flatnonzero((second != PADDING) & (second - first <= band))
        place = first[within] * (band - 1) + second[within] - 1
        for total, column in zip(totals, columns, strict=True):
            np.add.at(total, place, column[within])
    return [total.reshape(width, band) for total in totals]


class _PairRates(NamedTuple):
    """How often each of two detectors fires, and how often both do."""

    a: Array
    b: Array
    both: Array
    shots: float

    @property
    def product(self) -> Array:
        """E[χ_a] E[χ_b], with χ = (−1)^fired. E[χ_a χ_b] is that times exp(2 × shared attenuation)."""
        return np.asarray((1 - 2 * self.a) * (1 - 2 * self.b))

    def shared_attenuation(self) -> Array:
        joint = np.maximum(1 - 2 * self.a - 2 * self.b + 4 * self.both, 1 / self.shots)
        return np.asarray(np.log(joint / self.product) / 2)


def _pair_test(seen: _PairRates, shared: Array, shared_variance: Array) -> Array:
    """The signed root of the G statistic of each pair's 2×2 table, if the two share this attenuation."""
    a, b, both, shots = seen
    expected = a * b + seen.product * np.expm1(2 * shared) / 4
    # Half a count toward the model keeps the test sound where few coincidences are expected.
    gap = np.sign(both - expected) * np.maximum(abs(both - expected) - 0.5 / shots, 0)
    deviance = np.zeros(len(a))
    information = np.zeros(len(a))
    # The margins are fixed, so what both and neither gain, each alone loses.
    for sign, cell in ((1, expected), (-1, a - expected), (-1, b - expected), (1, 1 - a - b + expected)):
        modelled = np.maximum(cell, 1e-3 / shots**2)  # An empty cell must not give an infinite score.
        observed = np.maximum(modelled + sign * gap, 1e-300)
        deviance += observed * np.log(observed / modelled) - observed + modelled
        information += shots / modelled
    derivative = seen.product * np.exp(2 * shared) / 2
    inflation = 1 + information * shared_variance * derivative**2
    return np.asarray(np.sign(gap) * np.sqrt(np.maximum(2 * shots * deviance, 0) / inflation))
