"""The correlation that long-lived faults spread over every pair of detectors near them.

A leaked qubit randomizes its stabilizers for several rounds. No small mechanism describes that. An inversion that
knows nothing of it books it to each mechanism nearby, and then takes it from the single detectors once for each of
those, which can drive them below zero. It shows by itself between rounds that no mechanism joins, so it is measured
there and set aside. Where it is not significant, nothing changes.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.mechanisms import PADDING, set_sizes
from qec_insitu.learning.inversion import Inversion

_LAGS = 3
"""How many rounds beyond a mechanism's reach the background is looked for. Further out, it has faded."""
_SIGMAS = 4.0
"""How far above its noise a background must be. A device has hundreds of pairs of sites, and none may pass by luck."""
_FEWEST_PROBES = 5
"""With fewer, a median would not withstand two real mechanisms among them."""
MEDIAN_NOISE = 1.25
"""The standard error of a median over that of a mean: √(π/2)."""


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
        found = (median > _SIGMAS * noise) & (count >= _FEWEST_PROBES)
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
    stretched = []
    for _ in range(_LAGS):
        moved = layout.successor[moved]
        stretched.append(_Pairs(fixed, moved).where((moved != PADDING) & (moved != fixed)).keys(width))
    keys = np.sort(np.concatenate(stretched))
    keys = keys[np.diff(keys, prepend=-1) > 0]  # Many times quicker than np.unique, which hashes.
    probes = _Pairs.from_keys(np.setdiff1d(keys, joined.keys(width), assume_unique=True), width)

    counted = probes.second - probes.first <= band
    return probes.where(counted & inversion.informative[probes.first] & inversion.informative[probes.second])


def _shared_attenuation(inversion: Inversion, pairs: _Pairs) -> tuple[Array, Array]:
    """½ ln(1 + 4 Cov / ((1 − 2a)(1 − 2b))) for detectors with the rates a and b, and its variance if it is truly 0."""
    shots = inversion.shots
    a, b = pairs.at(inversion.rates)
    both = inversion.parities.together[pairs.first, pairs.second - pairs.first - 1] / shots
    slope = 2 / ((1 - 2 * a) * (1 - 2 * b))
    shared = np.log1p(np.maximum(2 * slope * (both - a * b), -0.99)) / 2  # Noise must not make the logarithm fail.
    return shared, slope**2 * (a * b + 1 / shots) / shots


def _lower_medians(values: Array, label: Array, count: Array) -> Array:
    in_order = values[np.lexsort((values, label))]
    return np.asarray(in_order[np.cumsum(count) - count // 2 - 1])
