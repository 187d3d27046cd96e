"""The method of moments: count parities, invert them, and pool the estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION, SMALLEST_ATTENUATION
from qec_insitu.dem.layout import Layout, translation_keys
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.errors import warn
from qec_insitu.learning.background import Background
from qec_insitu.learning.check import band_for
from qec_insitu.learning.counting import Counter
from qec_insitu.learning.inversion import Inversion
from qec_insitu.learning.pooling import hierarchy
from qec_insitu.learning.pooling.hierarchy import PlainEstimates, Pooled
from qec_insitu.learning.pooling.kinship import kinship_keys

_LIKE_LEVELS = 0.1
"""Experiments share one level of noise if the logarithms of theirs are within this, or within the noise."""
_LEVEL_SIGMAS = 10
"""That noise, in standard errors of a Poisson count. Sums of plain estimates are noisier than such counts."""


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
    def of(cls, mechanisms: Mechanisms, layout: Layout, shots: Shots, *, thorough: bool, counter: Counter) -> Moments:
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

    def plain_estimates(self) -> PlainEstimates:
        return PlainEstimates(
            attenuation=self.inversion.estimate,
            variance=self.inversion.variance,
            shots=np.where(self.inversion.blind, 0, self.inversion.shots),
            prior=np.maximum(self.prior, SMALLEST_ATTENUATION),
            weight=self.mechanisms.weight,
            translation_key=translation_keys(self.mechanisms, self.layout),
            kinship_keys=kinship_keys(self.mechanisms, self.layout),
        )


def fit_moments(circuits: Sequence[Moments], *, pool: bool) -> Pooled:
    """The mechanisms of each circuit in turn. With `pool`, they share what they have in common."""
    plain = PlainEstimates.joined([moments.plain_estimates() for moments in _levelled(circuits)])
    together = hierarchy.pool(plain) if pool else _unpooled(plain)
    return together._replace(
        value=np.clip(together.value, SMALLEST_ATTENUATION, LARGEST_ATTENUATION),
        stderr=np.minimum(together.stderr, LARGEST_ATTENUATION),
        group_stderr=np.minimum(together.group_stderr, LARGEST_ATTENUATION),
    )


def _levelled(circuits: Sequence[Moments]) -> Sequence[Moments]:
    """Where experiments differ plainly in their level of noise, each gets its own, and they share only its pattern."""
    levels = np.array([moments.inversion.estimate.sum() / moments.prior.sum() for moments in circuits])
    levels = np.maximum(levels, SMALLEST_ATTENUATION)
    events = levels * np.array([moments.prior.sum() * moments.inversion.shots for moments in circuits])
    if np.ptp(np.log(levels)) < max(_LIKE_LEVELS, _LEVEL_SIGMAS / np.sqrt(events.min())):
        return circuits
    factor = levels.max() / levels.min()
    warn(f"the experiments' noise differs by a factor of {factor:.2g}, so only its pattern is pooled.")
    return [replace(moments, prior=moments.prior * level) for moments, level in zip(circuits, levels, strict=True)]


def _unpooled(plain: PlainEstimates) -> Pooled:
    one_error = 4 / np.maximum(plain.shots, 1) ** 2  # The variance of an attenuation that is one error off.
    stderr = np.sqrt(np.maximum(plain.variance, one_error))
    return Pooled(plain.attenuation, stderr, group=np.arange(len(stderr)), group_stderr=stderr)
