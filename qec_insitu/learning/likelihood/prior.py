"""The hierarchical prior: the logarithm of a rate is a sum of terms, most of which it shares with other rates.

For an error of an operation they are the level of all the noise, that of its kind, the bias of its kind towards that
error, its operation's own factor, and that operation's own bias. Each has a prior with heavy tails, but an operation's
own only upwards: one can be ten times worse than its kind, and hardly ten times better. How widely the terms of a
family spread is itself fitted, by MacKay's fixed point for the evidence.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array
from qec_insitu.dem import faults as kinds
from qec_insitu.dem.operations import TYPICAL, Component
from qec_insitu.learning.likelihood.parameters import LikelihoodParameters


class Term(NamedTuple):
    name: Hashable
    family: str | None
    """The terms of one family share a width, which is fitted. One with no family keeps its own."""
    width: float
    """Of its prior, in natural logarithms."""


ALL_NOISE = Term("all", None, 3.0)
OF_KIND = 1.0
"""A kind is commonly three times better or worse than is typical, beside the others."""
FIRST_SPREAD = 0.35
"""Of the operations of a kind, and of their own biases, until the shots say otherwise: a standard deviation of 0.5."""

_OF_COUPLERS = 0.1
"""They set the level of all the noise, so that a kind with no errors does not drag the others' priors down."""
_OF_KINDS_BIAS = 0.7
_OF_DEAD = 5.0
_FIRST_SPREAD_WEIGHT = 3
"""A family's first width counts as much as this many terms that are well determined."""

_WITH_OWN_BIAS = (kinds.IDLE, kinds.MEASURE)
"""The errors of other kinds are too rare for the bias of each operation to show."""


def terms_of(component: Component, dead: Collection[str] = ()) -> tuple[Term, ...]:
    """The operations on `dead` qubits may be anything."""
    operation, error = component
    is_dead = not set(operation.qubits).isdisjoint(dead)
    terms = (
        ALL_NOISE,
        Term(operation.kind, None, _OF_COUPLERS if operation.kind == kinds.GATE2 else OF_KIND),
        Term((operation.kind, error), None, _OF_KINDS_BIAS),
        Term(operation, None, _OF_DEAD) if is_dead else Term(operation, operation.kind, FIRST_SPREAD),
    )
    if operation.kind in _WITH_OWN_BIAS or operation.kind not in TYPICAL:
        return (*terms, Term((operation, error), f"bias of {operation.kind}", FIRST_SPREAD))
    return terms


class Hierarchy:
    """The distinct terms of some rates. They are the first parameters of a fit, in this order.

    Attributes:
        loadings: [rate, term]: 1 where the rate has the term.
    """

    def __init__(self, terms_by_rate: Sequence[Iterable[Term]], last: Sequence[Term] = ()) -> None:
        """The `last` terms follow the others, and the caller says which rates have them."""
        number: dict[Term, int] = {}
        places = [(row, number.setdefault(term, len(number))) for row, own in enumerate(terms_by_rate) for term in own]
        rows, columns = np.array(places, int).reshape(-1, 2).T
        self.loadings = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(terms_by_rate), len(number)))
        self.width = np.array([term.width for term in (*number, *last)])
        families = np.array([term.family or "" for term in (*number, *last)])
        self.is_shared = families[: len(number)] == ""
        self._skewed = np.flatnonzero(families != "")
        self._families = [np.flatnonzero(families == name) for name in np.unique(families) if name]

    def prior(self, offset: Array, loadings: scipy.sparse.csr_array) -> LikelihoodParameters:
        """With every term at 0, for ln(rates) = offset + loadings @ terms."""
        at_centre = LikelihoodParameters.without_chains(np.ones(len(self.width)), self.width)
        return replace(at_centre, loadings=(offset, loadings), skewed=self._skewed)

    def with_fitted_spreads(self, parameters: LikelihoodParameters, draws: Array) -> LikelihoodParameters:
        """width² = Σ weight × value² / Σ (the share of each term's precision that the shots give it).

        draws[draw, parameter] are offsets from the mode that scatter as the posterior does.
        """
        precision = parameters.prior_precision()
        determined = 1 - np.mean(draws**2, axis=0) * precision
        squares = (parameters.value * parameters.width) ** 2 * precision
        width = parameters.width.copy()
        for members in self._families:
            weight = max(determined[members].sum(), 0) + _FIRST_SPREAD_WEIGHT
            first = _FIRST_SPREAD_WEIGHT * self.width[members[0]] ** 2
            width[members] = np.sqrt((squares[members].sum() + first) / weight)
        return replace(parameters, width=width)
