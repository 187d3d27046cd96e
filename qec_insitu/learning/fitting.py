"""What a fit begins with and ends with: a circuit's sufficient statistics, and its model with all that was found."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.attenuation import SMALLEST_ATTENUATION
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.levels import Levels
from qec_insitu.dem.mechanisms import Mechanisms, holding_any
from qec_insitu.dem.stim_files import Structure
from qec_insitu.dem.text import ErrorList
from qec_insitu.learning.check import Check
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.defects import NO_CLASS
from qec_insitu.learning.defects.health import Health, silenced, stuck_qubits, with_silenced_forms
from qec_insitu.learning.drift import Timeline
from qec_insitu.learning.misfit import Misfit
from qec_insitu.learning.moments import Moments, level_variance
from qec_insitu.learning.pooling import Attenuations

if TYPE_CHECKING:
    from qec_insitu.learning.defects.saturation import Saturation
    from qec_insitu.learning.likelihood.causes import Causes

_UNMEASURED_STDERR = 0.25
"""Of what the shots say nothing about: any probability up to one half is within two of them."""


@dataclass(frozen=True, eq=False)
class SufficientStatistics:
    """One circuit's shots, counted and made ready to fit, whatever defects its qubits have."""

    whole: Moments
    """Of the experiment's own detectors. Its mechanisms include those that dead or stuck qubits call for."""
    usable: Moments | None
    """What is fitted: the whole, or if detectors are saturated, the others and the superstabilizers.

    It is None if no mechanism flips any of those.
    """
    saturation: Saturation | None
    silent: Array
    """[detector]: whether it is stuck."""
    circuit: stim.Circuit | None = None
    """The one whose operations give the likelihood its prior."""

    @classmethod
    def of(
        cls, mechanisms: Mechanisms, layout: Layout, shots: Shots, *, thorough: bool, counter: ShotCounter
    ) -> SufficientStatistics:
        def counted(model: Mechanisms, its_shots: Shots = shots) -> Moments:
            return Moments.of(model, layout, its_shots, thorough=thorough, counter=counter)

        whole = counted(mechanisms)
        silent = silenced(mechanisms, whole.inversion)
        if silent.any():
            mechanisms = with_silenced_forms(mechanisms, silent, layout)
        saturation = None
        if Health.of(mechanisms, whole.inversion).failing(whole.inversion).any():
            from qec_insitu.learning.defects.saturation import Saturation  # It loads SciPy.

            saturation = Saturation.of(mechanisms, layout, shots, whole.inversion)
            mechanisms = saturation.mechanisms
        if mechanisms is not whole.mechanisms:
            whole = counted(mechanisms)
        if inversions := _inversions(whole, saturation):
            whole = replace(whole, mechanisms=mechanisms.inverting(inversions))

        usable: Moments | None = whole
        if saturation is not None:
            quotient = saturation.quotient
            usable = counted(quotient.classes, quotient.shots) if len(quotient.classes) else None
        return cls(whole, usable, saturation, silent)

    @classmethod
    def of_counts_alone(cls, whole: Moments) -> SufficientStatistics:
        """With no shots to count again, nothing can be done about a dead qubit."""
        if inversions := _inversions(whole, saturation=None):
            whole = replace(whole, mechanisms=whole.mechanisms.inverting(inversions))
        return cls(whole, usable=whole, saturation=None, silent=np.zeros(whole.mechanisms.width, bool))

    @property
    def label(self) -> Array:
        """[mechanism]: the usable mechanism that it is, or is part of; or `NO_CLASS`."""
        return np.arange(len(self.whole.mechanisms)) if self.saturation is None else self.saturation.quotient.label

    def with_prior(self, attenuation: Array) -> SufficientStatistics:
        """Pooled toward these attenuations of the first mechanisms, and not toward the given ones."""
        if self.usable is None:
            return self
        prior = np.append(attenuation, self.whole.prior[len(attenuation) :])
        seen = self.label != NO_CLASS
        return replace(self, usable=replace(self.usable, prior=np.bincount(self.label[seen], prior[seen])))

    def allowing_for(self, misfit: Check) -> SufficientStatistics:
        """With levels of noise that vary from shot to shot, as far as this check of a model without them shows."""
        if misfit.passed or self.usable is None:
            return self
        variance = level_variance(self.whole, misfit)
        inversion = replace(self.usable.inversion, level_variance=variance)
        return replace(self, usable=replace(self.usable, inversion=inversion)) if variance else self

    def with_operations_of(self, structure: Structure) -> SufficientStatistics:
        return replace(self, circuit=structure if isinstance(structure, stim.Circuit) else None)

    def causes(self) -> Causes:
        """Of the usable mechanisms."""
        from qec_insitu.learning.likelihood.causes import Causes  # It loads SciPy.

        if self.circuit is None:
            return Causes.none(self.label.max() + 1)
        return Causes.of_operations(self.circuit, self.whole.mechanisms, self.label)

    def whole_model(self, usable: Attenuations) -> Attenuations:
        model = usable if self.saturation is None else self.saturation.whole_model(usable)
        impossible = holding_any(self.whole.mechanisms.detectors, self.silent)
        return Attenuations(np.where(impossible, SMALLEST_ATTENUATION, model.value), model.stderr)


def _inversions(whole: Moments, saturation: Saturation | None) -> list[int]:
    """The detectors that the model must invert, since attenuations alone keep every rate below one half."""
    usually_firing = whole.mechanisms.usually_firing()
    wrong = whole.inversion.inverted != usually_firing
    if saturation is not None:
        wrong[saturation.saturated.detectors] = False
        wrong[saturation.inversions(usually_firing)] = True
    return list(np.flatnonzero(wrong).tolist())


class CircuitFit(NamedTuple):
    """One circuit's model, and its check against the shots."""

    method: str
    """The one that gave it, which is never `AUTO`."""
    model: Attenuations
    levels: Levels | None
    """Of its shots, if they differ."""
    group: Array
    """[mechanism]: equal for those that were pooled."""
    unpooled: UnpooledClasses
    check: Check


class UnpooledClasses(NamedTuple):
    """The inversion's own estimates, which are unbiased. Unless detectors are saturated, a class is a mechanism."""

    label: Array
    """[mechanism]: its class, or `NO_CLASS` if it flips only what random errors flip."""
    attenuation: Array
    variance: Array
    """Infinite where the data say nothing."""
    degrees_of_freedom: float
    """Of each variance."""

    @classmethod
    def of(cls, statistics: SufficientStatistics) -> UnpooledClasses:
        if statistics.usable is None:
            return cls(statistics.label, np.zeros(0), np.zeros(0), statistics.whole.inversion.degrees_of_freedom)
        inversion = statistics.usable.inversion
        variance = np.where(inversion.blind, np.inf, inversion.variance)
        return cls(statistics.label, inversion.estimate, variance, inversion.degrees_of_freedom)


class SegmentModel(NamedTuple):
    """A qubit may be dead in one segment alone, so each has mechanisms of its own."""

    mechanisms: Mechanisms
    attenuation: Array
    method: str
    fits: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class FitState:
    """All that learning found about one circuit: what `LearnedModel` wraps, and the budget and the figures read."""

    structure: Structure
    fingerprint: str
    """Of the shots that were learned from."""
    mechanisms: Mechanisms
    discovered: int = 0
    """How many of the mechanisms, at their end, the given model lacked."""
    layout: Layout
    method: str
    model: Attenuations
    levels: Levels | None
    group: Array
    """[mechanism]: equal for those that were pooled."""
    unpooled: UnpooledClasses
    dead: tuple[str, ...]
    """The qubits whose errors are about as likely as not, by name, if the circuit says which they are."""
    stuck: tuple[str, ...]
    """Likewise those whose readings never change."""
    check: Check
    timeline: Timeline
    segments: tuple[SegmentModel, ...] = ()
    """Between the change points, if there are any."""
    drifts: bool = False
    """Whether the device changed within the shots."""

    @classmethod
    def of(
        cls,
        structure: Structure,
        fingerprint: str,
        statistics: SufficientStatistics,
        fit: CircuitFit,
        timeline: Timeline,
    ) -> FitState:
        whole = statistics.whole
        dead, stuck = [], []
        if isinstance(structure, stim.Circuit) and statistics.saturation is not None:
            dead = statistics.saturation.dead_qubits(structure)
        if isinstance(structure, stim.Circuit) and statistics.silent.any():
            stuck = stuck_qubits(structure, statistics.silent, whole.inversion.rates)
        return cls(
            structure=structure,
            fingerprint=fingerprint,
            mechanisms=whole.mechanisms,
            layout=whole.layout,
            dead=tuple(dead),
            stuck=tuple(stuck),
            timeline=timeline,
            **fit._asdict(),
        )

    @cached_property
    def misfit(self) -> Misfit:
        return Misfit.of(self.check, self.layout, self.timeline.edges[-1] - self.timeline.edges[0], drifts=self.drifts)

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
        return np.where(self.unpooled.label == NO_CLASS, _UNMEASURED_STDERR, stderr)

    @property
    def given_probability(self) -> Array:
        return self.mechanisms.probabilities(self.mechanisms.given)
