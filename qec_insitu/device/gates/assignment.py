"""Rates for a circuit's operations where there are no shots to fit: from a model's mechanisms, or from other rates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.dem import faults as kinds
from qec_insitu.dem.attenuation import counting_variance
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.operations import (
    ChipOperation,
    CircuitOperations,
    Component,
    RateFormula,
    possible_noise,
    typical_attenuation,
)
from qec_insitu.device.gates.rates import CircuitRates, OperationRates, RateFit
from qec_insitu.errors import InputError, warn
from qec_insitu.learning.likelihood.parameters import LikelihoodParameters
from qec_insitu.learning.likelihood.posterior import Preconditioner, maximize_function
from qec_insitu.report.numbers import Z95

_AMPLE_SHOTS = 10**6
"""A model that does not say how well it is known is fitted as if it came from this many."""
_SAME_NOISE = 0.01
"""A model is its circuit's own if no mechanism differs by more than this share."""


_SPREAD_OF_UNSEEN_KIND = 1.0
"""In the logarithm of a rate that is guessed from those of other kinds."""
_LEAST_SPREAD = 0.3
"""And of one that is guessed from a few of its own kind, which may be alike by accident."""


class Estimates(NamedTuple):
    """Of some mechanisms' attenuations, taken to be independent and normal. It is an `Objective`."""

    design: scipy.sparse.csr_array
    """[mechanism, component]."""
    value: Array
    weight: Array
    """[mechanism]: one over its variance."""

    @classmethod
    def counted(cls, design: scipy.sparse.csr_array, value: Array, shots: int | None) -> Estimates:
        """As if each mechanism had been counted in that many shots."""
        return cls(design, value, 1 / counting_variance(value, shots or _AMPLE_SHOTS))

    def information(self, parameters: LikelihoodParameters, *, rough: bool) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.design.T * self.weight @ self.design)

    def maximized(
        self, start: LikelihoodParameters, preconditioner: Preconditioner, steps: int | None
    ) -> LikelihoodParameters:
        return maximize_function(self._log_posterior, start, preconditioner, steps)

    def _log_posterior(self, parameters: LikelihoodParameters) -> tuple[float, Array]:
        residual = self.value - self.design @ parameters.base
        log_prior, prior_gradient = parameters.log_prior()
        gradient = (self.weight * residual) @ self.design @ parameters.base_jacobian()
        return log_prior - self.weight @ residual**2 / 2, gradient + prior_gradient

    def fitted(self, operations: CircuitOperations, pattern: Array) -> RateFit:
        """The prior is centred on pattern[component], at the level of these estimates."""
        expected = (self.design @ pattern)[self.weight > 0].sum()
        if not expected:
            raise InputError(
                "every error that the detectors see is about as likely as not, so there is nothing to assign."
            )
        level = max(self.value[self.weight > 0].sum(), self.weight.max() ** -0.5) / expected
        fit = RateFit(operations.components, level * pattern)
        fit.fit(self)
        fit.converge(self)
        return fit


def rates_behind(mechanisms: Mechanisms, circuit: stim.Circuit, shots: int | None) -> CircuitRates:
    """For the given attenuations. They are exact if they are those of the circuit's own noise."""
    operations, pattern, noise = possible_noise(circuit)
    design = operations.design(mechanisms.detectors)
    if noise is not None and np.allclose(design @ pattern, mechanisms.given, rtol=_SAME_NOISE, atol=0):
        return CircuitRates(operations, OperationRates.exact(operations.components, pattern))
    if len(operations.table.operations) > limits.LOCATIONS.most:
        warn("the circuit has too many operations to fit, so its own or typical noise says how they share errors.")
        return CircuitRates(operations, OperationRates.exact(operations.components, pattern))
    estimates = Estimates.counted(design, mechanisms.given, shots)
    return CircuitRates(operations, estimates.fitted(operations, pattern).rates())


def rates_for(known: OperationRates, components: Sequence[Component]) -> tuple[OperationRates, list[ChipOperation]]:
    """The rates of these components, and the operations among them that are not known and so were guessed.

    A guess is the median of its kind, as uncertain as that kind is spread. For a kind that was never seen, it is what
    is typical beside the others.
    """
    formula = RateFormula(components)
    place = {component: number for number, component in enumerate(known.components)}
    number_of = {operation: number for number, operation in enumerate(known.operations)}
    source = np.array([place.get(component, -1) for component in components], int)
    old = np.array([number_of.get(operation, -1) for operation in formula.operations], int)
    is_guessed = old < 0
    attenuation = np.append(known.attenuation, 0)[source]
    draws = np.column_stack([known.draws, np.zeros(len(known.draws))])[:, source]

    guesses = _Guesses(known)
    spread = np.zeros(len(old))
    for number in np.flatnonzero(is_guessed[formula.operation]).tolist():
        attenuation[number], spread[formula.operation[number]] = guesses.of(components[number])
    normal = np.random.default_rng(0).standard_normal((len(draws), len(old)))
    draws += (spread * normal)[:, formula.operation]
    guessed_interval = np.minimum(formula(attenuation)[:, None] * np.exp(np.outer(spread, [-Z95, Z95])), 1)
    new = {int(before): now for now, before in enumerate(old)}
    return OperationRates(
        components=list(components),
        attenuation=attenuation,
        interval=np.where(is_guessed[:, None], guessed_interval, known.interval[old]),
        draws=draws,
        ties=[{} if i < 0 else {new[j]: weight for j, weight in known.ties[i].items() if j in new} for i in old],
        bias_stderr=np.where(is_guessed, 1.0, known.bias_stderr[old]),
    ), [formula.operations[number] for number in np.flatnonzero(is_guessed)]


class _Guesses:
    def __init__(self, known: OperationRates) -> None:
        self._by_error: dict[tuple[str, str], list[float]] = {}
        for (operation, error), attenuation in zip(known.components, known.attenuation.tolist(), strict=True):
            self._by_error.setdefault((operation.kind, error), []).append(attenuation)
        kind = np.array([operation.kind for operation in known.operations])
        logarithm = np.log(np.maximum(known.rate, np.finfo(float).tiny))
        self._spread = {
            name: max(_robust_deviation(logarithm[kind == name]), _LEAST_SPREAD) for name in set(kind.tolist())
        }
        relative = known.attenuation / [typical_attenuation(component) for component in known.components]
        is_coupler = (kind == kinds.GATE2)[known.formula.operation]
        self._level = float(np.median(relative[is_coupler] if is_coupler.any() else relative))

    def of(self, component: Component) -> tuple[float, float]:
        """Its attenuation, and the standard deviation of that one's logarithm."""
        kind = component.operation.kind
        if kind not in self._spread:
            return self._level * typical_attenuation(component), _SPREAD_OF_UNSEEN_KIND
        return float(np.median(self._by_error.get((kind, component.error), 0))), self._spread[kind]


def _robust_deviation(values: Array) -> float:
    """The standard deviation of a normal distribution that has their median absolute deviation."""
    return float(1.4826 * np.median(abs(values - np.median(values))))
