"""The method of moments: count parities, invert them, and pool the estimates."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION, SMALLEST_ATTENUATION
from qec_insitu.dem.layout import Layout, translation_keys
from qec_insitu.dem.mechanisms import PADDING, Mechanisms, set_sizes
from qec_insitu.errors import warn
from qec_insitu.learning import pooling
from qec_insitu.learning.check import MEDIAN_NOISE, band_for
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.inversion import Inversion
from qec_insitu.learning.pooling import Pooled, UnpooledEstimates, neighbour_keys

_LIKE_LEVELS = 0.1
"""Experiments share one level of noise if the logarithms of theirs are within this, or within the noise."""
_LEVEL_SIGMAS = 10
"""That noise, in standard errors of a Poisson count. Sums of unpooled estimates are noisier than such counts."""

_LAGS = 3
"""How many rounds beyond a mechanism's reach the background is looked for. Further out, it has faded."""
_BACKGROUND_SIGMAS = 4.0
"""How far above its noise a background must be. Of hundreds of pairs of sites, none may be a false alarm."""
_FEWEST_PROBES = 5
"""With fewer, a median would not withstand two real mechanisms among them."""


@dataclass(frozen=True, eq=False)
class Moments:
    """One circuit's shots, counted and inverted."""

    mechanisms: Mechanisms
    layout: Layout
    shots: Shots
    """Those that can be read again. A running learner keeps none."""
    inversion: Inversion
    background: Background
    prior: Array
    """[mechanism]: the attenuation to pool toward."""

    @classmethod
    def of(
        cls, mechanisms: Mechanisms, layout: Layout, shots: Shots, *, thorough: bool, counter: ShotCounter
    ) -> Moments:
        """`thorough` counts more pairs of detectors, for discovery."""
        band = band_for(shots.width, thorough=thorough)
        inversion = Inversion.of(shots, mechanisms.detectors, mechanisms.given, band=band, counter=counter)
        return cls.of_inversion(mechanisms, layout, shots, inversion)

    @classmethod
    def of_inversion(cls, mechanisms: Mechanisms, layout: Layout, shots: Shots, inversion: Inversion) -> Moments:
        background = Background.of(inversion, layout)
        inversion = replace(inversion, background=background.under(mechanisms.detectors))
        # Mechanisms with no given probability start from their own average.
        absent = mechanisms.given <= 0
        typical = max(inversion.estimate[absent].mean(), 1 / inversion.shots) if absent.any() else 0
        return cls(mechanisms, layout, shots, inversion, background, np.where(absent, typical, mechanisms.given))

    def unpooled_estimates(self) -> UnpooledEstimates:
        return UnpooledEstimates(
            attenuation=self.inversion.estimate,
            variance=self.inversion.variance,
            shots=np.where(self.inversion.blind, 0, self.inversion.shots),
            prior=np.maximum(self.prior, SMALLEST_ATTENUATION),
            weight=self.mechanisms.weight,
            translation_key=translation_keys(self.mechanisms, self.layout),
            neighbour_keys=neighbour_keys(self.mechanisms, self.layout),
        )


def fit_moments(circuits: Sequence[Moments], *, pool: bool) -> Pooled:
    """The mechanisms of each circuit in turn. With `pool`, they share what they have in common."""
    unpooled = UnpooledEstimates.joined([moments.unpooled_estimates() for moments in _levelled(circuits)])
    together = pooling.pool(unpooled) if pool else _without_pooling(unpooled)
    return together._replace(
        value=np.clip(together.value, SMALLEST_ATTENUATION, LARGEST_ATTENUATION),
        stderr=np.minimum(together.stderr, LARGEST_ATTENUATION),
        group_stderr=np.minimum(together.group_stderr, LARGEST_ATTENUATION),
    )


def _levelled(circuits: Sequence[Moments]) -> Sequence[Moments]:
    """Where experiments differ clearly in their level of noise, each gets its own, and they share only its pattern."""
    levels = np.array([moments.inversion.estimate.sum() / moments.prior.sum() for moments in circuits])
    levels = np.maximum(levels, SMALLEST_ATTENUATION)
    events = levels * np.array([moments.prior.sum() * moments.inversion.shots for moments in circuits])
    if np.ptp(np.log(levels)) < max(_LIKE_LEVELS, _LEVEL_SIGMAS / np.sqrt(events.min())):
        return circuits
    factor = levels.max() / levels.min()
    warn(f"the experiments' noise differs by a factor of {factor:.2g}, so only its pattern is pooled.")
    return [replace(moments, prior=moments.prior * level) for moments, level in zip(circuits, levels, strict=True)]


def _without_pooling(unpooled: UnpooledEstimates) -> Pooled:
    one_error = 4 / np.maximum(unpooled.shots, 1) ** 2  # The variance of an attenuation that is one error off.
    stderr = np.sqrt(np.maximum(unpooled.variance, one_error))
    return Pooled(unpooled.attenuation, stderr, group=np.arange(len(stderr)), group_stderr=stderr)


class _Pairs(NamedTuple):
    first: Array
    second: Array

    @classmethod
    def from_keys(cls, keys: Array, width: int) -> _Pairs:
        return cls(*np.divmod(keys, width))

    def keys(self, width: int) -> Array:
        """One number for each pair of numbers below `width`, whichever comes first."""
        return np.asarray(np.minimum(self.first, self.second) * width + np.maximum(self.first, self.second))

    def where(self, kept: Array) -> _Pairs:
        return _Pairs(self.first[kept], self.second[kept])

    def at(self, values: Array) -> _Pairs:
        """What an array holds for each member."""
        return _Pairs(values[self.first], values[self.second])


@dataclass(frozen=True, eq=False)
class Background:
    """The correlation that long-lived errors spread over every pair of detectors near them.

    A leaked qubit randomizes its stabilizers for several rounds. An inversion would book that to each mechanism nearby,
    and take it from the single detectors once for each, which can drive them below zero. It shows by itself between
    rounds that no mechanism joins, so it is measured there and, where it is significant, set aside.
    """

    site: Array
    """[detector]."""
    site_pairs: Array
    """The keys of the pairs of sites that have a background, sorted, with one more at the end that matches none."""
    shared: Array
    """[pair of sites]: the attenuation that any two of their detectors share."""

    @classmethod
    def of(cls, inversion: Inversion, layout: Layout) -> Background:
        site = layout.site_number
        probes = _probes(inversion, layout)
        shared, variance = _shared_attenuation(inversion, probes)
        keys, label, count = np.unique(probes.at(site).keys(len(site)), return_inverse=True, return_counts=True)
        # A median, so that a few real mechanisms among the probes do not pass for a background.
        median = _lower_medians(shared, label, count)
        noise = MEDIAN_NOISE * np.sqrt(np.bincount(label, variance)) / count
        found = (median > _BACKGROUND_SIGMAS * noise) & (count >= _FEWEST_PROBES)
        return cls(site, np.append(keys[found], len(site) ** 2), np.append(median[found], 0.0))

    def under(self, detectors: Array) -> Array:
        """[mechanism]: what it adds to the sum with its supersets. That halves with each further detector."""
        if not self.shared.any():
            return np.zeros(len(detectors))
        weakest_pair = np.full(len(detectors), np.inf)
        for pairs in _pairs_within(detectors):
            shared = np.where(pairs.second == PADDING, np.inf, self._between(pairs))
            weakest_pair = np.minimum(weakest_pair, shared)
        # A single detector has at least the background of any pair that it is in.
        alone = self._strongest_by_site()[self.site[detectors[:, 0]]]
        level = np.where(np.isfinite(weakest_pair), weakest_pair, alone)
        return np.asarray(level * 2.0 ** (2 - set_sizes(detectors)))

    def _between(self, detectors: _Pairs) -> Array:
        keys = detectors.at(self.site).keys(len(self.site))
        place = np.searchsorted(self.site_pairs, keys)
        return np.where(self.site_pairs[place] == keys, self.shared[place], 0)

    def _strongest_by_site(self) -> Array:
        strongest = np.zeros(len(self.site) + 1)
        for sites in _Pairs.from_keys(self.site_pairs, len(self.site)):
            np.maximum.at(strongest, sites, self.shared)
        return strongest


def _pairs_within(detectors: Array) -> Iterator[_Pairs]:
    """For each two places of a padded table, every set's members there."""
    return itertools.starmap(_Pairs, itertools.combinations(detectors.T.astype(np.int64), 2))


def _probes(inversion: Inversion, layout: Layout) -> _Pairs:
    """Pairs that no mechanism joins, made by moving one end of a joined pair to later rounds."""
    width, band = inversion.parities.together.shape
    joined = _Pairs(*inversion.subsets.tree.pairs())

    fixed = np.append(joined.first, joined.second)
    moved = np.append(joined.second, joined.first)
    lagged = []
    for _ in range(_LAGS):
        moved = layout.successor[moved]
        lagged.append(_Pairs(fixed, moved).where((moved != PADDING) & (moved != fixed)).keys(width))
    keys = np.sort(np.concatenate(lagged))
    keys = keys[np.diff(keys, prepend=-1) > 0]  # Many times quicker than np.unique, which hashes.
    probes = _Pairs.from_keys(np.setdiff1d(keys, joined.keys(width), assume_unique=True), width)

    counted = probes.second - probes.first <= band
    return probes.where(counted & inversion.informative[probes.first] & inversion.informative[probes.second])


def _shared_attenuation(inversion: Inversion, pairs: _Pairs) -> tuple[Array, Array]:
    """½ ln(1 + 4 Cov / ((1 − 2a)(1 − 2b))) for detectors with the rates a and b, and its variance if it is truly 0."""
    shots = inversion.shots
    a, b = pairs.at(inversion.rates)
    both = inversion.parities.together[pairs.first, pairs.second - pairs.first - 1] / shots
    derivative = 2 / ((1 - 2 * a) * (1 - 2 * b))
    shared = np.log1p(np.maximum(2 * derivative * (both - a * b), -0.99)) / 2  # Noise must not make the logarithm fail.
    return shared, derivative**2 * (a * b + 1 / shots) / shots


def _lower_medians(values: Array, label: Array, count: Array) -> Array:
    in_order = values[np.lexsort((values, label))]
    return np.asarray(in_order[np.cumsum(count) - count // 2 - 1])
