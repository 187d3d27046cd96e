"""All that learning found about one circuit: what `LearnedModel` wraps, and what the budget and the figures read."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.stim_files import Structure
from qec_insitu.dem.text import ErrorList
from qec_insitu.learning.check import Check
from qec_insitu.learning.damage.quotient import NO_CLASS
from qec_insitu.learning.drift import Timeline
from qec_insitu.learning.evidence import Evidence
from qec_insitu.learning.pooling.hierarchy import Attenuations

_IGNORANCE = 0.25
"""The standard error of a guess: any probability up to one half is within two of them."""


class PlainClasses(NamedTuple):
    """The inversion's own estimates, which are unbiased. Unless detectors are saturated, a class is a mechanism."""

    label: Array
    """[mechanism]: its class, or `NO_CLASS` if it flips only what random errors flip."""
    attenuation: Array
    variance: Array
    """Infinite where the data say nothing."""
    degrees_of_freedom: float
    """Of each variance."""

    @classmethod
    def of(cls, evidence: Evidence) -> "PlainClasses":
        if evidence.usable is None:
            return cls(evidence.label, np.zeros(0), np.zeros(0), evidence.whole.inversion.degrees_of_freedom)
        inversion = evidence.usable.inversion
        variance = np.where(inversion.blind, np.inf, inversion.variance)
        return cls(evidence.label, inversion.estimate, variance, inversion.degrees_of_freedom)


class StretchModel(NamedTuple):
    """A qubit may be dead in one stretch alone, so each has mechanisms of its own."""

    mechanisms: Mechanisms
    attenuation: Array
    method: str
    fits: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    structure: Structure
    fingerprint: str
    """Of the shots that were learned from."""
    mechanisms: Mechanisms
    discovered: int
    """How many of the mechanisms, at their end, the given model lacked."""
    layout: Layout
    method: str
    model: Attenuations
    group: Array
    """[mechanism]: equal for those that were pooled."""
    plain: PlainClasses
    dead: tuple[str, ...]
    """The qubits whose errors are about as likely as not, by name, if the circuit says which they are."""
    stuck: tuple[str, ...]
    """Likewise those whose readings never change."""
    check: Check
    has_background: bool
    """Whether detectors of one place are correlated over more rounds than any mechanism spans, as by leakage."""
    timeline: Timeline
    stretches: tuple[StretchModel, ...]
    """Between the change points, if there are any."""

    @cached_property
    def errors(self) -> ErrorList:
        """The model, as it is written."""
        return self.mechanisms.error_list(self.model.value)

    @property
    def probability(self) -> Array:
        return self.mechanisms.probabilities(self.model.value)

    @property
    def probability_stderr(self) -> Array:
        stderr = self.model.stderr * np.exp(-self.model.value) / 2
        return np.where(self.plain.label == NO_CLASS, _IGNORANCE, stderr)

    @property
    def given_probability(self) -> Array:
        return self.mechanisms.probabilities(self.mechanisms.given)
