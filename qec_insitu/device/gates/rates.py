"""Fits the rates of operations under the hierarchical prior, and says which of them the shots cannot tell apart."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.sparse

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.dem.operations import ChipOperation, CircuitOperations, Component, RateFormula
from qec_insitu.learning.likelihood.cholesky import FrontalCholesky
from qec_insitu.learning.likelihood.parameters import LikelihoodParameters
from qec_insitu.learning.likelihood.posterior import Preconditioner
from qec_insitu.learning.likelihood.prior import Hierarchy, terms_of
from qec_insitu.report.numbers import Z95

_VARIANCE_OF_PRIOR = 2
"""Over the square of its width, for Student's t with four degrees of freedom."""

_STEPS = 40
"""Of L-BFGS, in a rough stage."""
_FEWEST_ROUGH_STAGES = 3
_MOST_ROUGH_STAGES = 10
"""Each takes the information anew, and then some steps towards the maximum. Very many rounds make those steps short."""
_SPREAD_STEPS = (40, 40, 120)
"""Near the maximum the information changes little, and each of these stages takes the spreads anew instead."""
_DRAWS = 1000
"""They fix a standard error to 2%, and a correlation to 0.03."""
_KEPT_DRAWS = 32

_ALIKE = 0.8
"""Two operations look alike if the squared cosine between their effects on the shots is above this."""
UNDETERMINED = 0.15
"""A rate is undetermined if its relative standard error is above this."""
_BARELY_MEASURED = 30
"""An interval that spans a larger factor holds both good operations and bad ones."""
_TRADED = -0.3
"""Undetermined rates are traded against each other if their correlation is below this."""
_LEAST_LEFT = 0.1
"""Of a rate, at the low end of an interval that its look-alikes have widened."""
_OUTLIER = 2
"""An operation is one if its rate is this many times the median of its kind."""

_Ties: TypeAlias = list[dict[int, float]]
"""As in `OperationRates`."""


class Objective(Protocol):
    """What the shots say of the parameters."""

    def information(self, parameters: LikelihoodParameters, *, rough: bool) -> scipy.sparse.csr_array:
        """Fisher's, on the components' attenuations and then on the `others` of the parameters."""

    def maximized(
        self, start: LikelihoodParameters, preconditioner: Preconditioner, steps: int | None
    ) -> LikelihoodParameters:
        """This many steps nearer to the posterior's mode. With None it goes all the way, or warns."""


@dataclass(frozen=True, eq=False)
class OperationRates:
    """The noise of some operations, with its uncertainty."""

    components: list[Component]
    attenuation: Array
    """[component]."""
    interval: Array
    """[operation, (low, high)]: of its rate, at 95%."""
    draws: Array
    """[draw, component]: relative changes of the attenuations, which scatter together as the posterior does."""
    ties: list[dict[int, float]]
    """[operation]: those that it cannot be told from. Each has the weight with which its rate passes for this one's."""
    bias_stderr: Array
    """[operation]: the largest standard error of a component's share in it."""

    @classmethod
    def exact(cls, components: list[Component], attenuation: Array) -> OperationRates:
        rate = RateFormula(components)(attenuation)
        no_draws = np.zeros((0, len(components)))
        return cls(components, attenuation, np.column_stack([rate, rate]), no_draws, [{} for _ in rate], 0 * rate)

    @cached_property
    def formula(self) -> RateFormula:
        return RateFormula(self.components)

    @property
    def operations(self) -> list[ChipOperation]:
        return self.formula.operations

    @cached_property
    def rate(self) -> Array:
        """[operation]."""
        return self.formula(self.attenuation)

    @cached_property
    def rate_draws(self) -> Array:
        """[draw, operation]: changes of the rates, to first order."""
        return rate_changes(self.formula, self.attenuation, self.draws)

    @property
    def relative_stderr(self) -> Array:
        """[operation]."""
        low, high = np.maximum(self.interval.T, np.finfo(float).tiny)
        return np.asarray(np.log(high / low) / (2 * Z95))

    @cached_property
    def shares(self) -> Array:
        """[component]: of its operation's attenuation."""
        total = np.bincount(self.formula.operation, self.attenuation)[self.formula.operation]
        return np.asarray(self.attenuation / np.maximum(total, np.finfo(float).tiny))

    def leads_its_sum(self, operation: int) -> bool:
        """Whether it is the largest term of its tied sum."""
        return all(weight * self.rate[other] <= self.rate[operation] for other, weight in self.ties[operation].items())

    def tied_sum(self, operation: int, weights: dict[int, float] | None = None) -> tuple[float, Array]:
        """What is measured where it has ties: its rate plus theirs, weighted. Also gives that sum's draws."""
        weights = {operation: 1.0} | (self.ties[operation] if weights is None else weights)
        members, factors = list(weights), np.array(list(weights.values()))
        return float(self.rate[members] @ factors), self.rate_draws[:, members] @ factors


class CircuitRates(NamedTuple):
    """The noise of one circuit's operations. The two have the same components."""

    circuit: CircuitOperations
    rates: OperationRates


def is_barely_measured(row: Mapping[str, Any]) -> bool:
    """For a row of a gate model's operations."""
    low, high = row["interval"]
    return bool(high > _BARELY_MEASURED * low)


def rate_changes(formula: RateFormula, attenuation: Array, draws: Array) -> Array:
    """[draw, operation]: to first order in draws[draw, component], which are relative changes of the attenuations."""
    step = 1e-6
    return (formula(attenuation * (1 + step * draws)) - formula(attenuation)) / step


class RateFit:
    """The posterior of the components' attenuations.

    Attributes:
        parameters: At the mode, with the spreads that were fitted.
    """

    def __init__(self, components: Sequence[Component], start: Array, dead: Collection[str] = ()) -> None:
        """The prior is centred on `start`. The operations on `dead` qubits may be anything."""
        self._components = list(components)
        self._formula = RateFormula(components)
        limits.LOCATIONS.check(len(self._formula.operations), "the chip")
        self._hierarchy = Hierarchy([terms_of(component, dead) for component in components])
        self.parameters = self._hierarchy.prior(np.log(start), self._hierarchy.loadings)

    def fit(self, objective: Objective) -> None:
        """From the centre of the prior to within the errors of the mode."""
        for stage in range(1, _MOST_ROUGH_STAGES + 1):
            self._information = objective.information(self.parameters, rough=True)
            preconditioner = self._factored(self.parameters.prior_precision())
            before = self.parameters.base
            self.parameters = objective.maximized(self.parameters, preconditioner, _STEPS)
            if stage >= _FEWEST_ROUGH_STAGES and self._is_within_errors(self.parameters.base - before):
                break
        self.refit(objective)

    def _is_within_errors(self, change: Array) -> bool:
        """Whether a change of the attenuations is at most a standard error in each direction, on average."""
        size = len(change)
        return bool(change @ (self._information[:size, :size] @ change) < size)

    def refit(self, objective: Objective) -> None:
        """From parameters that are near the mode already, and may have gained chains."""
        self._information = objective.information(self.parameters, rough=False)
        for steps in _SPREAD_STEPS:
            preconditioner = self._factored(self.parameters.prior_precision())
            self.parameters = self._hierarchy.with_fitted_spreads(self.parameters, _draws(preconditioner))
            self.parameters = objective.maximized(self.parameters, preconditioner, steps)

    def converge(self, objective: Objective) -> None:
        """Goes the rest of the way to the mode, or warns. Where the model misfits, that can take hundreds of steps."""
        self.parameters = objective.maximized(self.parameters, self._factored(self.parameters.prior_precision()), None)

    def rates(self, dispersion: float = 1.0) -> OperationRates:
        """Where the model does not fit, the shots count as `dispersion` times fewer."""
        parameters = self.parameters
        # At its centre, Student's t is narrower than its variance shows.
        precision = np.minimum(parameters.prior_precision(), 1 / (_VARIANCE_OF_PRIOR * parameters.width**2))
        offsets = _draws(self._factored(precision, dispersion))
        attenuation = parameters.base
        draws = offsets @ parameters.base_jacobian().T / attenuation
        formula = self._formula
        rate = formula(attenuation)

        # An operation's total attenuation is about log-normal, and so is a single component.
        total = np.bincount(formula.operation, attenuation)
        shares = scipy.sparse.csr_array(
            (attenuation / total[formula.operation], (formula.operation, np.arange(len(attenuation))))
        )
        of_total = draws @ shares.T
        reach = Z95 * np.sqrt(np.mean(of_total**2, axis=0))[formula.operation]
        interval = np.column_stack([formula(attenuation * np.exp(sign * reach)) for sign in (-1, 1)])
        of_share = (draws - of_total[:, formula.operation]).std(axis=0) * shares.sum(axis=0)
        bias_stderr = np.zeros(len(rate))
        np.maximum.at(bias_stderr, formula.operation, of_share)

        by_level = scipy.sparse.csr_array(shares * total[:, None])
        information = by_level @ self._information[: len(attenuation), : len(attenuation)] @ by_level.T / dispersion
        ties, look_alikes = _ties(scipy.sparse.csr_array(information), of_total, rate)
        _widen_for_look_alikes(interval, rate, look_alikes)
        _widen_for_outliers(interval, rate, [each.kind for each in formula.operations], look_alikes)
        return OperationRates(self._components, attenuation, interval, draws[:_KEPT_DRAWS], ties, bias_stderr)

    def _factored(self, prior_precision: Array, dispersion: float = 1.0) -> Preconditioner:
        """By the posterior's precision."""
        scale = prior_precision**-0.5
        coordinates = scipy.sparse.vstack([self.parameters.base_jacobian(), self.parameters.others()], "csr")
        jacobian = coordinates * (scale / dispersion**0.5)
        precision = scipy.sparse.csr_array(
            jacobian.T @ (self._information @ jacobian) + scipy.sparse.eye_array(len(scale))
        )
        is_shared = np.ones(len(scale), bool)  # Those of any chains, which follow the terms, may reach far.
        is_shared[: len(self._hierarchy.is_shared)] = self._hierarchy.is_shared
        return FrontalCholesky(scale, precision, is_shared)


def _draws(preconditioner: Preconditioner) -> Array:
    """[draw, parameter]: offsets from the mode, from the normal distribution that has this precision."""
    return preconditioner.steps(np.random.default_rng(0).standard_normal((_DRAWS, len(preconditioner.scale))))


def _ties(information: scipy.sparse.csr_array, draws: Array, rate: Array) -> tuple[_Ties, _Ties]:
    """From the information on the logarithms of the operations' rates, and draws[draw, operation] of those.

    Two are tied if they look so alike that even with all else known, the larger would be undetermined; or if both are
    undetermined and traded against each other, as when one looks like the other and a third together.
    Gives all the ties, and those of the first sort.
    """
    own = np.maximum(information.diagonal(), np.finfo(float).tiny)
    pairs = scipy.sparse.triu(information, 1).tocoo()
    cosine = pairs.data / np.sqrt(own[pairs.row]) / np.sqrt(own[pairs.col])
    i, j, shared, cosine = (column[cosine > 0] for column in (pairs.row, pairs.col, pairs.data, cosine))
    look_alike = (cosine**2 > _ALIKE) & (np.maximum(own[i], own[j]) * (1 - cosine**2) < UNDETERMINED**-2)

    stderr = np.sqrt(np.mean(draws**2, axis=0))
    suspects = np.flatnonzero((np.minimum(stderr[i], stderr[j]) > UNDETERMINED) & (cosine > -_TRADED))
    standard = np.ascontiguousarray((draws / stderr).T)
    is_traded = np.zeros(len(i), bool)
    is_traded[suspects] = [standard[i[k]] @ standard[j[k]] / len(draws) < _TRADED for k in suspects]

    def listed(is_tied: Array) -> _Ties:
        ties: _Ties = [{} for _ in rate]
        for k in np.flatnonzero(is_tied):
            for one, other in ((i[k], j[k]), (j[k], i[k])):
                ties[one][int(other)] = float(shared[k] / own[one] * rate[one] / rate[other])
        return ties

    return listed(look_alike | is_traded), listed(look_alike)


def _widen_for_look_alikes(interval: Array, rate: Array, look_alikes: _Ties) -> None:
    """A small rate can rise far more than it can fall, at its look-alikes' expense. First order misses that."""
    rise = interval[:, 1] - rate
    for number, others in enumerate(look_alikes):
        taken = math.hypot(
            *(weight * rise[other] for other, weight in others.items() if weight * rate[other] < rate[number])
        )
        interval[number, 0] = min(interval[number, 0], max(rate[number] - taken, _LEAST_LEFT * rate[number]))


def _widen_for_outliers(interval: Array, rate: Array, kind: Sequence[str], look_alikes: _Ties) -> None:
    """An outlier's excess may belong to any operation that looks like it.

    Under a prior with heavy tails each such choice is a mode of its own, which the curvature at this one does not show.
    """
    quantiles = {name: np.quantile(rate[np.equal(kind, name)], [0.025, 0.5]) for name in set(kind)}
    for number, others in enumerate(look_alikes):
        least, median = quantiles[kind[number]]
        if others and rate[number] > _OUTLIER * median:
            interval[number, 0] = min(interval[number, 0], least)
            for other, weight in others.items():
                interval[other, 1] = np.clip(rate[other] + (rate[number] - least) / weight, interval[other, 1], 1)
