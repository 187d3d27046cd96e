"""How well shots fit their circuit, judged without learning anything.

In the right order, a few of the circuit's mechanisms account for each shot's detection events. So orders are compared
by how many it takes, as a greedy search finds them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, distinct_in_any_order, unpack
from qec_insitu.compiled import kernel
from qec_insitu.data.shots.blemishes import NOISY, is_loud
from qec_insitu.data.shots.orders import Order
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.mechanisms import PADDING, Mechanisms, sum_by_detector

_SAMPLE_BITS = 2**19
_SAMPLE_SHOTS = (256, 16_384)
"""The sample that is judged: small enough to cost little beside any command."""
_PAIRS_BITS = 2**23
"""Single pairs of detectors need more shots, and are looked at only where an order is in doubt."""
_HEAVY_A_DETECTOR = 8
"""Beside the edges, the likeliest heavier mechanisms are used: so many for each detector."""
_SIGMAS = 6
"""By how much another order must win. Hundreds may be tried, and none may win by luck."""
_LEVEL_SIGMAS = 3
"""An order that trails by more is no rival. The true one is expected to lead, so luck would have further to go."""
_OVERLAPS = 0.05
"""A win must also be this share of what is found. Where errors overlap, a wrong order passes two off as one."""
_RANDOM = 0.45
"""If most detectors fire this often, and the circuit does not expect it, the shots are noise to it."""
_MISSING = 1 / 3
"""Pairs are missing if they have less than this share of the covariance that they should."""
_MISSING_SIGMAS = 3
"""Right shots have about three times that share, so noise has much further to go than this."""


def sample_of(shots: Shots, *, for_pairs: bool = False) -> Array:
    """[shot, bit]: the first shots."""
    count = int(np.clip((_PAIRS_BITS if for_pairs else _SAMPLE_BITS) // shots.width, *_SAMPLE_SHOTS))
    return unpack(shots.read(0, min(count, shots.count)), shots.width)


class Ranking(NamedTuple):
    good: list[Order]
    """The orders that no other fits far better than. A symmetry of the code makes several so."""
    leanest: Order
    """The first that needs the fewest errors, but for luck. It may lead by very little."""
    level: list[Order]
    """Those that the shots give no reason to think worse than the best."""


class Judge:
    """Judges samples of detection events, as [shot, detector]."""

    def __init__(self, mechanisms: Mechanisms) -> None:
        weight = mechanisms.weight
        heavy = np.flatnonzero(weight > 2)
        likeliest = heavy[np.argsort(-mechanisms.given[heavy])[: _HEAVY_A_DETECTOR * mechanisms.width]]
        used = np.append(np.flatnonzero(weight <= 2), likeliest)
        used = used[np.lexsort((-weight[used], mechanisms.detectors[used, 0]))]
        self._sets = mechanisms.detectors[used]
        """By their first detector, and then the heaviest first."""
        self._starts = np.searchsorted(self._sets[:, 0], np.arange(mechanisms.width + 1))
        self._given = mechanisms.given[used]
        self._total = sum_by_detector(mechanisms.detectors, mechanisms.given, mechanisms.width)
        self._usually_firing = mechanisms.usually_firing()

    def ranking(self, events_in: Callable[[Order], Array], orders: Iterable[Order]) -> Ranking:
        """Of orders that fit alike, the earlier is preferred."""
        needed = {order: self._errors_needed(events_in(order)) for order in orders}
        best = min(needed, key=lambda order: needed[order].sum())
        least = needed[best]
        events_joined = int(events_in(best).sum()) - least.sum()
        allowance = _OVERLAPS * min(least.sum(), events_joined)

        def beyond_luck(order: Order, sigmas: float = _SIGMAS) -> float:
            extra = needed[order] - least
            return float(extra.sum() - sigmas * np.sqrt(extra @ extra))

        good = [order for order in needed if beyond_luck(order) <= allowance]
        leanest = next(order for order in good if beyond_luck(order) <= 0)
        return Ranking(good, leanest, level=[order for order in good if beyond_luck(order, _LEVEL_SIGMAS) <= 0])

    def _errors_needed(self, events: Array) -> Array:
        """[shot]. A loud detector's events each count alone, or any order that made two such neighbours would win."""
        loud = is_loud(events.mean(axis=0))
        quiet_events = np.ascontiguousarray(events * ~loud)
        return np.asarray(_cover(quiet_events, self._sets, self._starts) + events[:, loud].sum(axis=1, dtype=int))

    def lacks_pairs(self, events: Array) -> bool:
        """Whether most detectors fire at random, or those that should fire together do not."""
        events = events ^ self._usually_firing
        rates = events.mean(axis=0)
        if np.median(rates) > _RANDOM and len(events) >= _SAMPLE_SHOTS[0]:
            return bool(np.median(self._total) < -np.log1p(-2 * NOISY) / 2)
        if self._sets.shape[1] < 2:
            return False
        usable = np.append(rates < NOISY, False)
        kept = usable[self._sets[:, 0]] & usable[self._sets[:, 1]]
        if not kept.any():
            return False
        first, second = self._sets[kept, :2].T
        # Scrambled bits keep the level of noise, so the pairs are expected at that level.
        level = -np.log1p(-2 * rates[usable[:-1]]).sum() / max(self._total[usable[:-1]].sum(), 1e-300)
        expected = ((1 - 2 * rates[first]) * (1 - 2 * rates[second]) * level * self._given[kept] / 2).sum()
        first, second = np.array([first, second])[:, distinct_in_any_order(self._sets[kept, :2])[0]]
        words = np.packbits(np.ascontiguousarray(events.T), axis=1)
        by_chance = rates[first] @ rates[second]
        seen = np.bitwise_count(words[first] & words[second]).sum() / len(events) - by_chance
        noise = np.sqrt((by_chance + _MISSING * expected) / len(events))
        # In a small code, many of the pairs that scrambling makes are true ones by luck.
        by_luck = len(first) * _mean_covariance(events[:, usable[:-1]])
        return bool(seen - by_luck + _MISSING_SIGMAS * noise < _MISSING * (expected - by_luck))


def _mean_covariance(events: Array) -> float:
    """Over all pairs of detectors. The variance of a shot's total is the sum of all the covariances."""
    width = events.shape[1]
    rates = events.mean(axis=0)
    return float(events.sum(axis=1).var() - rates @ (1 - rates)) / max(width * (width - 1), 1)


@kernel
def _cover(events: Array, sets: Array, starts: Array) -> Array:
    """[shot]. Each event in turn takes the heaviest mechanism whose detectors all fired, or else counts alone.

    This clears `events`.
    """
    needed = np.zeros(len(events), np.int64)
    for shot in range(len(events)):
        fired = events[shot]
        for detector in range(len(fired)):
            if fired[detector]:
                needed[shot] += 1
                _take_one(fired, sets[starts[detector] : starts[detector + 1]])
    return needed


@kernel
def _take_one(fired: Array, sets: Array) -> None:
    for index in range(len(sets)):
        size = 0
        while size < sets.shape[1] and sets[index, size] != PADDING and fired[sets[index, size]]:
            size += 1
        if size == sets.shape[1] or sets[index, size] == PADDING:
            for place in range(size):
                fired[sets[index, place]] = 0
            return
