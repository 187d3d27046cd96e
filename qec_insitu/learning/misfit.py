"""How much of its shots a learned model explains, and what kind of thing is left."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.layout import Layout
from qec_insitu.learning.check import ALARM_SIGMAS, Check

DRIFT = "drift"
NOISY_SHOTS = "noisy shots"
LEAKAGE = "leakage"
MISSING_MECHANISMS = "missing mechanisms"
OTHER = "other"

_MEDIAN_NOISE = 1.25
"""The standard error of a median over that of a mean: √(π/2)."""
_LONGEST_LAG = 4
"""In rounds. Leakage lasts for a few, so further apart it has faded."""
_FEWEST_PAIRS = 3
"""With fewer, one missing mechanism would move a median."""
_DIFFUSE = 1.5
"""Beyond this dispersion, too many pairs misfit for a few mechanisms to mend them."""


class Misfit(NamedTuple):
    explained: float
    """The share of the pairs' squared correlation, beyond sampling noise, that the model has."""
    kinds: tuple[str, ...]
    """Of what is left. There are none if the model passes its check."""

    @classmethod
    def of(cls, check: Check, layout: Layout, shots: float, *, drifts: bool = False) -> Misfit:
        if check.passed:
            return cls(1.0, ())
        first, offset = np.nonzero(check.is_unjoined)
        second = first + offset + 1
        score = check.pair_score[first, offset]
        is_one_site = layout.site[first] == layout.site[second]
        elsewhere = score[~is_one_site]
        # Noisy shots correlate a stabilizer with itself too, and a noisy one with itself about twice as much as most.
        beyond_others = score - 2 * max(np.median(elsewhere) if len(elsewhere) else 0, 0)
        is_lingering = _follows_soon(first, second, layout)
        site = layout.site_number[first[is_lingering]]
        by_site = [beyond_others[is_lingering][site == each] for each in np.unique(site)]
        found = {
            DRIFT: drifts,
            NOISY_SHOTS: _median_sigmas(elsewhere) > ALARM_SIGMAS,
            LEAKAGE: any(_median_sigmas(own) > check.threshold for own in by_site),
        }
        kinds = tuple(kind for kind, is_found in found.items() if is_found)
        are_few = (score > check.threshold).any() and check.dispersion < _DIFFUSE
        return cls(_explained(check, shots), kinds or ((MISSING_MECHANISMS,) if are_few else (OTHER,)))

    @property
    def is_diffuse(self) -> bool:
        """Whether more mechanisms would only imitate what is left."""
        return self.kinds not in ((), (MISSING_MECHANISMS,))


def _follows_soon(first: Array, second: Array, layout: Layout) -> Array:
    """[pair]: whether the second detector is the first's own, a few rounds later."""
    is_soon = np.zeros(len(first), bool)
    for _ in range(_LONGEST_LAG):
        first = layout.successor[first]
        is_soon |= first == second
    return is_soon


def _median_sigmas(scores: Array) -> float:
    """How far their median is above 0. A few missing mechanisms do not move it."""
    return float(np.median(scores) * np.sqrt(len(scores)) / _MEDIAN_NOISE) if len(scores) >= _FEWEST_PAIRS else 0.0


def _explained(check: Check, shots: float) -> float:
    """1 − Σ excess² / Σ correlation², with the variance of a pair's estimate taken off each term."""
    first, offset = np.nonzero(check.correlation)
    by_detector = 2 * check.rates * (1 - check.rates) / np.maximum((1 - 2 * check.rates) ** 2, 1 / shots)
    noise = by_detector[first] @ by_detector[first + offset + 1] / shots
    left, total = (np.square(each, dtype=float).sum() - noise for each in (check.excess, check.correlation))
    return float(np.clip(1 - left / total, 0, 1)) if total > 0 else 1.0
