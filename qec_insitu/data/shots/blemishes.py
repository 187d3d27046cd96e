"""Tells a wrong order of bits from a faulty device.

A dead qubit or crosstalk can make a wrong order need fewer errors than the right one, by moving the fault to where it
flips fewer detectors. But that order keeps the fault, and scrambles the ordinary errors too. So here each oddity counts
once, however often it happens.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.mechanisms import Mechanisms

_DETECTORS_AN_END = 256
"""Every pair is looked at, so only among the first and the last detectors, where wrong orders do most harm."""
_STRAY_SIGMAS = 4
"""Of the 100,000 pairs that there may be, a few pass this by luck, and in any order alike."""
_STRAY_SHARE = 1 / 5
"""Real devices correlate most pairs faintly. A stray pair has this share of the correlation of a well joined one."""
_WELL_JOINED = 0.75
"""The quantile of the joined pairs that stands for them, since many are joined by rare errors alone."""
_RANDOM = 0.45
"""A detector that fires, and stays quiet, at least this often is taken for random."""
NOISY = 0.35
"""A detector that fires this often says little of its neighbours."""
_LOUD = 4
"""Nor does one that fires this many times as often as most."""
_MOST_BY_MOVING = 2
"""A bad measurement spoils two detectors, and only one if it is moved to the edge of the code."""
_USUAL_BY_MOVING = 1.25
"""Few of a qubit's measurements can be moved there."""
_FEW = 3
"""A difference of fewer blemishes than this may be luck."""


def is_loud(rates: Array) -> Array:
    """[detector], from how often each fires."""
    typical = np.median(rates[rates > 0]) if rates.any() else 0
    return np.asarray(rates > min(_LOUD * typical, NOISY))


@dataclass(frozen=True)
class Blemishes:
    """What a sample of detection events has that its circuit would not give."""

    strays: int
    """Pairs of detectors that are correlated, although no mechanism joins them."""
    random: int
    """Detectors that fire about half the time."""
    loud: int
    """Detectors that fire far more often than most."""

    def are_mended_in(self, other: Blemishes) -> bool:
        """Whether most of them are gone in another order of the same shots."""
        if other.strays == other.loud == 0 and self.strays + self.loud > 1:
            return True
        return self.has_far_more_strays(other) or self.random >= _MOST_BY_MOVING * other.random + _FEW

    def has_far_more_strays(self, other: Blemishes) -> bool:
        return self.strays >= _MOST_BY_MOVING * other.strays + _FEW

    def are_only_moved_in(self, other: Blemishes) -> bool:
        """Whether the other order is no cleaner, and shows a fault of the device too."""
        if self.random >= _USUAL_BY_MOVING * other.random + _FEW:
            return False
        return other.strays > self.strays or (other.strays == self.strays and other.loud > 0)


def blemishes_of(given: Array, other: Array, mechanisms: Mechanisms) -> tuple[Blemishes, Blemishes]:
    """Of the same shots in two orders, as [shot, detector]. `other` fits better, and sets the standard for both."""
    every = np.arange(mechanisms.width)
    chosen = np.union1d(every[:_DETECTORS_AN_END], every[-_DETECTORS_AN_END:])
    joined = _joined(mechanisms, chosen)
    distinct = np.triu(np.ones_like(joined), 1)
    apart = distinct & ~joined

    standard = _Pairs.of(other[:, chosen])
    # Bursts and drift correlate all pairs alike.
    common = max(_quantile(standard.correlation[apart], 0.5), 0)
    least = _STRAY_SHARE * (_quantile(standard.correlation[distinct & joined], _WELL_JOINED) - common)

    def count(events: Array, pairs: _Pairs) -> Blemishes:
        usual = np.clip(pairs.correlation, 0, common)
        stray = (abs(pairs.sigmas_beyond(usual)) > _STRAY_SIGMAS) & (abs(pairs.correlation - usual) > least)
        rates = events.mean(axis=0)
        random = np.minimum(rates, 1 - rates) > _RANDOM
        return Blemishes(int(stray[apart].sum()), int(random.sum()), int(is_loud(rates).sum()))

    return count(given, _Pairs.of(given[:, chosen])), count(other, standard)


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Arrays are [detector, detector]. A detector that usually fires is counted when it does not."""

    together: Array
    """The shots in which both fired."""
    by_chance: Array
    """What that would be if they were independent."""
    both_quiet: Array
    """The chance that neither fires, if they are independent."""
    spread: Array
    """What a correlation of 1 would add to `together`."""

    @classmethod
    def of(cls, events: Array) -> _Pairs:
        unusual = (events != (events.mean(axis=0) > 0.5)).astype(np.float32)
        rates = unusual.mean(axis=0, dtype=float)
        by_chance = len(events) * np.outer(rates, rates)
        both_quiet = np.outer(1 - rates, 1 - rates)
        return cls(unusual.T @ unusual, by_chance, both_quiet, np.sqrt(len(events) * by_chance * both_quiet))

    @property
    def correlation(self) -> Array:
        return np.asarray((self.together - self.by_chance) / np.maximum(self.spread, 1))

    def sigmas_beyond(self, correlation: Array) -> Array:
        """By Anscombe's root, which gives even small counts a standard deviation of one half."""
        expected = self.by_chance + correlation * self.spread
        return np.asarray(2 * (np.sqrt(self.together + 3 / 8) - np.sqrt(expected + 3 / 8)) / np.sqrt(self.both_quiet))


def _joined(mechanisms: Mechanisms, chosen: Array) -> Array:
    """[chosen detector, chosen detector]: whether some mechanism flips both."""
    spare = len(chosen)
    place = np.full(mechanisms.width + 1, spare)  # The last entry is padding's.
    place[chosen] = np.arange(spare)
    joined = np.zeros((spare + 1, spare + 1), bool)
    for first, second in itertools.permutations(place[mechanisms.detectors].T, 2):
        joined[first, second] = True
    return joined[:spare, :spare]


def _quantile(values: Array, share: float) -> float:
    return float(np.quantile(values, share)) if len(values) else 0.0
