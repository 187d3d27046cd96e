"""The log-likelihood of an order of bits, from a sample of the detection events that it gives.

Some device could have made the shots in any order, so an order is as likely as the device that it implies. Whatever
their rates, the circuit's errors leave two detectors independent unless one of them flips both. So a device is
described by its anomalies: stray pairs, which are dependent although no error joins them, and detectors that fire at
random. How prone it is to each kind, and how noisy, is unknown. With that integrated out, they have Pareto tails:

    log-likelihood = −k [ln(1 + strays / usual strays) + ln(1 + random detectors) + ln(events / fewest events)]

An anomaly counts once however often it strikes, and only the ratio between two orders' counts matters. So a wrong
order cannot win by moving a dead qubit to where it flips fewer detectors, as it would by the likelihood of each shot.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.compiled import kernel
from qec_insitu.data.shots.packed import WORD_SHOTS
from qec_insitu.dem.attenuation import probability
from qec_insitu.dem.mechanisms import PADDING, Mechanisms, holding_any, sum_by_detector
from qec_insitu.simd import WORDS, count_and

_TAIL = 7
"""The exponent k. A fault that is moved to the code's edge can halve its anomalies, and another order's prior is at
most one half. So this is the largest k for which that is not decisive: 2^k / 2 < 100."""
_MORE_EVENTS = 4 / 3
"""Mixing bits adds about this factor to the events. A greater one counts no more, since one bad qubit can cause it."""
_NOISE = 0.4
"""With this share of their detectors random, shots are no evidence for an order. One dead ancilla of two gives 0.5."""
_SHUFFLED = 2 / 3
"""Nor are they if a pair that no error joins has, on average, this share of the dependence of one that is joined."""
_FALSE_STRAYS = 0.05
"""A bound on the expected number of independent pairs that pass for dependent."""
_FAINT = 0.1
"""Real devices tie many pairs faintly. One whose dependence is below this counts in proportion to its square."""
_PAIRED_DETECTORS = 96
"""Pairs are taken among this many detectors at each end of the circuit, which bounds the cost of an order."""


def as_words(packed: Array, width: int) -> Array:
    """From [shot, byte] to [bit, word], where a word holds that bit of 64 shots. Zeros fill up the last vector."""
    vector = WORDS * WORD_SHOTS
    by_byte = np.zeros((packed.shape[1], -(-len(packed) // vector) * vector), np.uint8)
    by_byte[:, : len(packed)] = packed.T
    planes = np.stack([np.packbits(by_byte & (1 << bit), axis=1, bitorder="little") for bit in range(8)], axis=1)
    return planes.reshape(8 * len(by_byte), -1)[:width].view(np.uint64)


class Score(NamedTuple):
    """Of one order."""

    log_likelihood: float
    fits: bool
    """Whether the circuit's structure shows in the shots at all."""


class OrderLikelihood:
    """Scores one sample of shots in any number of orders."""

    def __init__(self, mechanisms: Mechanisms, shots: int) -> None:
        self._shots = shots
        self._usually_firing = mechanisms.usually_firing()
        self._paired = np.union1d(_around(0, mechanisms), _around(mechanisms.width - 1, mechanisms))
        self._is_joined = _joined(self._paired, mechanisms)
        # A larger device has more faults. In the smallest, two keep a single stray from ever being decisive.
        self._usual_strays = max(np.log1p((~self._is_joined).sum()), 2)
        counts = np.arange(shots + 1)
        self._x_ln_x = counts * np.log(np.maximum(counts, 1))
        attenuations = sum_by_detector(mechanisms.detectors, mechanisms.given, mechanisms.width)
        self._expected_random = _randomness(probability(attenuations)).sum()

    def __call__(self, events_by_order: Iterable[Array]) -> list[Score]:
        """Each order's events are [detector, word]."""
        # Their axes are [order, detector] and [order, pair].
        rates, dependence = map(np.array, zip(*map(self._statistics, events_by_order), strict=True))
        joined, apart = dependence[:, self._is_joined], dependence[:, ~self._is_joined]
        # Bursts and drift tie all pairs alike. A wrong order adds to that, so the least of any order is theirs.
        common = np.median(apart, axis=1).min() if apart.size else 0
        strays = (np.clip((apart - common) / _FAINT, 0, 1) ** 2).sum(axis=1) / self._usual_strays
        random = _randomness(rates).sum(axis=1)
        events = (rates * self._shots + 1).sum(axis=1)  # Laplace's rule steadies small counts.
        level = np.minimum(events / events.min(), _MORE_EVENTS)
        log_likelihood = -_TAIL * (np.log1p(strays) + np.log1p(random) + np.log(level))

        is_noise = random - self._expected_random > _NOISE * rates.shape[1]
        is_shuffled = (strays > 1) & (apart.sum(axis=1) * joined.size > _SHUFFLED * joined.sum(axis=1) * apart.size)
        return list(map(Score, log_likelihood.tolist(), (~is_noise & ~is_shuffled).tolist()))

    def _statistics(self, events: Array) -> tuple[Array, Array]:
        """[detector]: how often it is not as the circuit expects. [pair]: its dependence."""
        fired = np.bitwise_count(events).sum(axis=1, dtype=int)
        # By Bonferroni's bound, since a log-likelihood ratio of one parameter exceeds t with probability below e^−t.
        significant = np.log(max(len(self._is_joined), 1) / _FALSE_STRAYS)
        dependence = _dependence(events[self._paired], fired[self._paired], self._x_ln_x, significant)
        return abs(fired / self._shots - self._usually_firing), dependence


def _randomness(rates: Array) -> Array:
    """1 from a rate of one half, and next to nothing for a sound detector: 0.008 at a rate of 0.15."""
    return np.minimum(2 * rates, 1) ** 4


def _around(detector: int, mechanisms: Mechanisms) -> Array:
    """The detectors that the fewest errors lead to from this one. Where errors lead no further, the next by number."""
    by_number = np.argsort(abs(np.arange(mechanisms.width) - detector))
    found = [detector]
    is_found = np.zeros(mechanisms.width, bool)
    while len(found) < min(_PAIRED_DETECTORS, mechanisms.width):
        is_found[found] = True
        reached = np.unique(mechanisms.detectors[holding_any(mechanisms.detectors, is_found)])
        new = reached[(reached != PADDING) & ~is_found[reached]]
        found += new.tolist() or [by_number[~is_found[by_number]][0]]
    return np.array(found[:_PAIRED_DETECTORS])


def _joined(chosen: Array, mechanisms: Mechanisms) -> Array:
    """[pair of chosen detectors], in the order of `numpy.tril_indices`: whether some mechanism flips both."""
    spare = len(chosen)
    place = np.full(mechanisms.width + 1, spare)  # The last entry is padding's.
    place[chosen] = np.arange(spare)
    joined = np.zeros((spare + 1, spare + 1), bool)
    for first, second in itertools.combinations(place[mechanisms.detectors].T, 2):
        joined[second, first] = True
    return joined[np.tril_indices(spare, -1)]


@kernel
def _dependence(events: Array, fired: Array, x_ln_x: Array, significant: float) -> Array:
    """[pair], in the order of `numpy.tril_indices`: √(I / √(H H′)), a correlation that is 1 for equal detectors.

    H and H′ are the two entropies, and the mutual information I is the log-likelihood ratio of the pair's 2×2 table
    against independence. A pair whose I is not significant gets 0.
    """
    shots = len(x_ln_x) - 1
    row = events.shape[1]
    entropy = x_ln_x[shots] - x_ln_x[fired] - x_ln_x[shots - fired]
    dependence = np.zeros(len(events) * (len(events) - 1) // 2)
    for i in range(len(events)):
        for j in range(i):
            both = count_and(events, i * row, j * row, row // WORDS)
            neither = shots - fired[i] - fired[j] + both
            joint = x_ln_x[shots] - x_ln_x[both] - x_ln_x[fired[i] - both] - x_ln_x[fired[j] - both] - x_ln_x[neither]
            information = entropy[i] + entropy[j] - joint
            if information > significant:
                dependence[i * (i - 1) // 2 + j] = np.sqrt(information / np.sqrt(entropy[i] * entropy[j]))
    return dependence
