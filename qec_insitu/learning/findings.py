"""All that learning found about one circuit: what `LearnedModel` wraps, and what the budget and the figures read."""

from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.stim_files import Structure
from qec_insitu.learning.check import Check
from qec_insitu.learning.drift import Timeline
from qec_insitu.learning.pooling.hierarchy import Attenuations

_IGNORANCE = 0.25
"""The standard error of a guess: any probability up to one half is within two of them."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    structure: Structure
    fingerprint: str
    """Of the shots that were learned from."""
    mechanisms: Mechanisms
    discovered: int
    """How many of the mechanisms, at their end, the given model lacked."""
    layout: Layout
    model: Attenuations
    plain_attenuation: Array
    """[mechanism]: the inversion's own estimate, which is unbiased."""
    plain_variance: Array
    """Infinite where the data say nothing."""
    check: Check
    timeline: Timeline
    stretches: tuple[Array, ...]
    """The attenuations between the change points, if there are any."""

    @property
    def probability(self) -> Array:
        return self.mechanisms.probabilities(self.model.value)

    @property
    def probability_stderr(self) -> Array:
        stderr = self.model.stderr * np.exp(-self.model.value) / 2
        return np.where(np.isinf(self.plain_variance), _IGNORANCE, stderr)

    @property
    def given_probability(self) -> Array:
        return self.mechanisms.probabilities(self.mechanisms.given)
