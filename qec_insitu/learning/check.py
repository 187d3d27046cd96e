"""Which detectors and pairs of detectors a learned model fails to explain."""

import itertools
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.mechanisms import probability
from qec_insitu.files.columns import Columns
from qec_insitu.learning.inversion import Inversion
from qec_insitu.parallel import spans

FALSE_ALARM = 0.001
"""The chance that data from a correct, steady model raise any alarm of one kind."""


def band_for(detectors: int, *, thorough: bool) -> int:
    """How many following detectors each is paired with: all of them, up to a budget of pairs."""
    return min(detectors - 1, (2**25 if thorough else 2**21) // detectors)


@dataclass(frozen=True, eq=False)
class Check:
    rates: Array
    expected_rates: Array
    detector_score: Array
    """Standard deviations between the data and the model."""
    correlation: Array
    """[i, j − i − 1]: the attenuation that two detectors share in the data."""
    excess: Array
    """What the model lacks of that."""
    pair_score: Array
    threshold: float

    def pairs(self) -> Array:
        """[pair, 2]: those beyond the threshold, worst first."""
        i, offset = np.nonzero(abs(self.pair_score) > self.threshold)
        order = np.argsort(-abs(self.pair_score[i, offset]), kind="stable")
        return np.column_stack([i, i + offset + 1])[order]

    def unexplained(self) -> Columns:
        singles = np.flatnonzero(abs(self.detector_score) > self.threshold)
        i, j = self.pairs().T
        names = np.array([*map(str, singles), *(f"{a} {b}" for a, b in zip(i, j, strict=True))], object)
        excess = np.concatenate([(self.rates - self.expected_rates)[singles], probability(self.excess[i, j - i - 1])])
        score = np.concatenate([self.detector_score[singles], self.pair_score[i, j - i - 1]])
        order = np.argsort(-abs(score), kind="stable")
        return {"detectors": names[order], "excess": excess[order], "sigmas": score[order]}


def check(inversion: Inversion, attenuation: Array, stderr: Array) -> Check:
    """Compares each detector's rate and each pair's coincidences with the model's, allowing for the model's errors."""
    detectors = inversion.detectors
    shots = inversion.shots
    rates = inversion.rates
    together = inversion.parities.together
    width, band = together.shape
    mechanism, place = np.nonzero(detectors >= 0)
    total, doubt = (np.bincount(detectors[mechanism, place], v[mechanism], width) for v in (attenuation, stderr**2))
    expected = probability(total)
    spread = np.sqrt(expected * (1 - expected) / shots + doubt * np.exp(-2 * total) / 4 + shots**-2.0)
    detector_score = np.where(inversion.saturated, 0, (rates - expected) / spread)

    shared, shared_doubt = np.zeros((2, width, band), np.float32)
    for first, second in itertools.combinations(range(detectors.shape[1]), 2):
        offset = detectors[:, second] - detectors[:, first] - 1
        within = (detectors[:, second] >= 0) & (offset < band)
        np.add.at(shared, (detectors[within, first], offset[within]), attenuation[within])
        np.add.at(shared_doubt, (detectors[within, first], offset[within]), stderr[within] ** 2)
    correlation, score = np.zeros((2, width, band), np.float32)
    usable, pairs = np.append(inversion.informative, np.zeros(band, bool)), 0
    for start, stop in spans(0, width, 2**16 // max(band, 1) + 1):
        i, offset = np.nonzero(usable[start:stop, None] & usable[np.arange(start, stop)[:, None] + 1 + np.arange(band)])
        at = (i + start, offset)
        found = _pair_test(
            rates[at[0]], rates[at[0] + offset + 1], together[at] / shots, shots, shared[at], shared_doubt[at]
        )
        correlation[at], score[at] = found
        pairs += len(i)
    threshold = -NormalDist().inv_cdf(FALSE_ALARM / (2 * (pairs + width)))
    return Check(rates, expected, detector_score, correlation, correlation - shared, score, threshold)


def _pair_test(a: Array, b: Array, both: Array, shots: int, shared: Array, doubt: Array) -> tuple[Array, Array]:
    """The shared attenuation seen, and the signed root of the G statistic of the pair's 2×2 table."""
    product = (1 - 2 * a) * (1 - 2 * b)
    correlation = np.log(np.maximum(1 - 2 * a - 2 * b + 4 * both, 1 / shots) / product) / 2
    # E[χ_a χ_b] = E[χ_a] E[χ_b] exp(2 × shared attenuation).
    model = a * b + product * np.expm1(2 * shared.astype(float)) / 4
    # Half a count toward the model keeps the test sound where few coincidences are expected.
    gap = np.sign(both - model) * np.maximum(abs(both - model) - 0.5 / shots, 0)
    deviance, information = np.zeros(len(a)), np.zeros(len(a))
    for sign, cell in ((1, model), (-1, a - model), (-1, b - model), (1, 1 - a - b + model)):
        cell = np.maximum(cell, 1e-3 / shots**2)
        count = np.maximum(cell + sign * gap, 1e-300)
        deviance += count * np.log(count / cell) - count + cell
        information += shots / cell
    inflation = 1 + information * doubt * (product * np.exp(2 * shared) / 2) ** 2
    return correlation, np.sign(gap) * np.sqrt(np.maximum(2 * shots * deviance, 0) / inflation)
