"""One circuit's shots, counted and made ready to fit, whatever state its qubits are in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.attenuation import SMALLEST_ATTENUATION
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.mechanisms import Mechanisms, holding_any
from qec_insitu.learning.check import Check, check
from qec_insitu.learning.counting import Counter
from qec_insitu.learning.damage.health import Health
from qec_insitu.learning.damage.quotient import NO_CLASS
from qec_insitu.learning.damage.silence import silenced, with_silenced_forms
from qec_insitu.learning.moments import Moments, fit_moments
from qec_insitu.learning.pooling.hierarchy import Attenuations

if TYPE_CHECKING:
    from qec_insitu.learning.damage.saturation import Saturation


@dataclass(frozen=True, eq=False)
class Evidence:
    whole: Moments
    """Of the experiment's own detectors. Its mechanisms include those that dead or stuck qubits call for."""
    usable: Moments | None
    """What is fitted: the whole, or if detectors are saturated, the quotient. None if that has no mechanism."""
    saturation: Saturation | None
    silent: Array
    """[detector]: whether it is stuck."""

    @classmethod
    def of(cls, mechanisms: Mechanisms, layout: Layout, shots: Shots, *, thorough: bool, counter: Counter) -> Evidence:
        def counted(model: Mechanisms, its_shots: Shots = shots) -> Moments:
            return Moments.of(model, layout, its_shots, thorough=thorough, counter=counter)

        whole = counted(mechanisms)
        silent = silenced(mechanisms, whole.inversion)
        if silent.any():
            mechanisms = with_silenced_forms(mechanisms, silent, layout)
        saturation = None
        if Health.of(mechanisms, whole.inversion).failing(whole.inversion).any():
            from qec_insitu.learning.damage.saturation import Saturation  # It loads SciPy.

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
    def of_counts_alone(cls, whole: Moments) -> Evidence:
        """With no shots to count again, nothing can be done about a dead qubit."""
        if inversions := _inversions(whole, saturation=None):
            whole = replace(whole, mechanisms=whole.mechanisms.inverting(inversions))
        return cls(whole, usable=whole, saturation=None, silent=np.zeros(whole.mechanisms.width, bool))

    @property
    def label(self) -> Array:
        """[mechanism]: the usable mechanism that it is, or is part of; or `NO_CLASS`."""
        return np.arange(len(self.whole.mechanisms)) if self.saturation is None else self.saturation.quotient.label

    def with_prior(self, attenuation: Array) -> Evidence:
        """Pooled toward these attenuations of the first mechanisms, and not toward the given ones."""
        if self.usable is None:
            return self
        prior = np.append(attenuation, self.whole.prior[len(attenuation) :])
        seen = self.label != NO_CLASS
        return replace(self, usable=replace(self.usable, prior=np.bincount(self.label[seen], prior[seen])))

    def whole_model(self, usable: Attenuations) -> Attenuations:
        model = usable if self.saturation is None else self.saturation.whole_model(usable)
        impossible = holding_any(self.whole.mechanisms.detectors, self.silent)
        return Attenuations(np.where(impossible, SMALLEST_ATTENUATION, model.value), model.stderr)


def _inversions(whole: Moments, saturation: Saturation | None) -> list[int]:
    """The detectors that the model must invert, since attenuations alone keep every rate below one half."""
    usually_firing = whole.mechanisms.usually_firing()
    wrong = whole.inversion.inverted != usually_firing
    if saturation is not None:
        wrong[saturation.loud.detectors] = False
        wrong[saturation.inversions(usually_firing)] = True
    return list(np.flatnonzero(wrong).tolist())


AUTO = "auto"
MOMENTS = "moments"
LIKELIHOOD = "likelihood"
METHODS = (AUTO, MOMENTS, LIKELIHOOD)


class Fitting(NamedTuple):
    method: str
    pool: bool
    counter: Counter


class Fitted(NamedTuple):
    """One circuit's model, and its check against the shots."""

    method: str
    """The one that gave it, which is never `AUTO`."""
    model: Attenuations
    group: Array
    """[mechanism]: equal for those that were pooled."""
    check: Check


def fit_evidence(circuits: Sequence[Evidence], fitting: Fitting) -> list[Fitted]:
    """The moments come first. `AUTO` goes on to the likelihood if any circuit's model then fails its check."""
    usable = [evidence.usable for evidence in circuits if evidence.usable is not None]
    if not usable:
        return _checked(circuits, MOMENTS, Attenuations(np.zeros(0), np.zeros(0)), np.zeros(0, int))
    pooled = fit_moments(usable, pool=fitting.pool)
    if fitting.method != LIKELIHOOD:
        by_moments = _checked(circuits, MOMENTS, Attenuations(pooled.value, pooled.stderr), pooled.group)
        # Without pooling, it is the plain inversion that was asked for.
        if fitting.method == MOMENTS or not fitting.pool or all(fitted.check.passed for fitted in by_moments):
            return by_moments
    from qec_insitu.learning.likelihood.fit import fit_likelihood  # It loads SciPy.

    by_likelihood = fit_likelihood(usable, pooled, fitting.counter, pooled=fitting.pool)
    return _checked(circuits, LIKELIHOOD, by_likelihood, pooled.group)


def _checked(circuits: Sequence[Evidence], method: str, together: Attenuations, group: Array) -> list[Fitted]:
    """From the usable mechanisms of each circuit in turn, to a model of all the mechanisms of each."""
    sizes = [0 if evidence.usable is None else len(evidence.usable.mechanisms) for evidence in circuits]
    values, stderrs, groups = (np.split(column, np.cumsum(sizes)[:-1]) for column in (*together, group))
    models = map(Evidence.whole_model, circuits, map(Attenuations, values, stderrs))
    return [
        Fitted(method, model, np.append(own, NO_CLASS)[evidence.label], check(evidence.whole.inversion, model))
        for evidence, model, own in zip(circuits, models, groups, strict=True)
    ]
