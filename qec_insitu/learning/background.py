"""The correlation that long-lived faults spread over every pair of detectors near them.

A leaked qubit randomizes its stabilizers for several rounds. No small mechanism describes that. An inversion that
knows nothing of it books it to each mechanism nearby, and then takes it from the single detectors once for each of
those, which can drive them below zero. It shows by itself between rounds that no mechanism joins, so it is measured
there and set aside. Where it is not significant, nothing changes.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.layout import Layout
from qec_insitu.learning.inversion import Inversion

_LAGS = 3
_SIGMAS = 4.0
_FEWEST_PAIRS = 5


@dataclass(frozen=True, eq=False)
class Background:
    _site: Array
    _keys: Array
    """Pairs of stabilizers, sorted, with one more at the end that matches none."""
    _shared: Array

    @classmethod
    def of(cls, inversion: Inversion, layout: Layout) -> "Background":
        site = np.unique(layout.site, return_inverse=True)[1]
        width, band = inversion.parities.together.shape
        order = np.lexsort((layout.time, site))
        later = np.full(width + 1, -1)
        later[order[:-1]] = np.where(np.diff(site[order]) == 0, order[1:], -1)
        joined = np.unique(
            np.concatenate([[-1], *(_key(a, b, width)[b >= 0] for a, b in _pairs(inversion.detectors))])
        )[1:]
        i, j = np.divmod(joined, width)
        fixed, moved, probes = np.append(i, j), np.append(j, i), []
        for _ in range(_LAGS):
            moved = later[moved]
            probes.append(_key(fixed, moved, width)[(moved >= 0) & (moved != fixed)])
        i, j = np.divmod(np.setdiff1d(np.concatenate(probes), joined), width)
        usable = (j - i <= band) & inversion.informative[i] & inversion.informative[j]
        i, j, shots = i[usable], j[usable], inversion.shots
        a, b = inversion.rates[i], inversion.rates[j]
        scale = 2 / ((1 - 2 * a) * (1 - 2 * b))
        shared = (
            np.log1p(np.maximum(2 * scale * (inversion.parities.together[i, j - i - 1] / shots - a * b), -0.99)) / 2
        )
        keys, label, count = np.unique(_key(site[i], site[j], width), return_inverse=True, return_counts=True)
        # A median, so that a few real mechanisms among the probes do not pass for a background.
        median = shared[np.lexsort((shared, label))][np.cumsum(count) - count // 2 - 1]
        noise = 1.25 * np.sqrt(np.bincount(label, scale**2 * (a * b + 1 / shots) / shots)) / count
        found = (median > _SIGMAS * noise) & (count >= _FEWEST_PAIRS)
        return cls(site, np.append(keys[found], width**2), np.append(median[found], 0.0))

    def under(self, detectors: Array) -> Array:
        """What it adds to each mechanism's sum with its supersets: half as much for each further detector."""
        least = np.full(len(detectors), np.inf)
        for a, b in _pairs(detectors):
            place = np.searchsorted(self._keys, key := _key(self._site[a], self._site[b], len(self._site)))
            least = np.minimum(
                least, np.where(b < 0, np.inf, np.where(self._keys[place] == key, self._shared[place], 0))
            )
        # A single detector has at least the background of any pair that it is in.
        most = np.zeros(len(self._site) + 1)
        for sites in np.divmod(self._keys, len(self._site)):
            np.maximum.at(most, sites, self._shared)
        return np.asarray(
            np.where(np.isfinite(least), least, most[self._site[detectors[:, 0]]])
            * 2.0 ** (2 - (detectors >= 0).sum(axis=1))
        )


def _pairs(detectors: Array) -> "itertools.combinations[tuple[Array, Array]]":
    return itertools.combinations(detectors.T.astype(np.int64), 2)


def _key(a: Array, b: Array, width: int) -> Array:
    return np.asarray(np.minimum(a, b) * width + np.maximum(a, b))
