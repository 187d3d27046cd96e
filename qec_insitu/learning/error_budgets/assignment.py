"""Assigns learned noise to a circuit's locations.

A mechanism's attenuation is linear in those of the circuit's noise, so this is a least-squares fit of one scale for
each location. Locations whose noise can be traded without changing any mechanism are reported as one group.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import stim

from qec_insitu import limits
from qec_insitu.arrays import Array, connected
from qec_insitu.dem.locations import Locations, incidence
from qec_insitu.dem.standard_noise import noisy_circuit
from qec_insitu.errors import InputError
from qec_insitu.learning.error_budgets.result import ErrorBudget
from qec_insitu.learning.error_budgets.rows import SEPARATOR, BudgetRow
from qec_insitu.learning.learned import LearnedModel, findings_of

_NULL = 1e-7
"""An eigenvalue this far below the largest is rounding: its direction changes no mechanism."""
_TRADED = 1e-4
"""Two locations are in one group if the projector onto those directions links them by more than this."""
_PULL = 1e-6
"""The weight of the given rates, beside the data's. It settles the splits within groups, and nothing else."""
_STEPS_PER_UNKNOWN = 50
"""SciPy's own limit for non-negative least squares is too low for problems that are nearly singular."""


class _Totals(NamedTuple):
    """The total attenuation of each location that some detector sees."""

    value: Array
    covariance: Array
    groups: list[Array]


def error_budget(learned: LearnedModel) -> ErrorBudget:
    """Assigns the learned noise to the circuit's locations. A location is one operation on its qubits, in all rounds.

    Args:
        learned: A model that `learn` made from an experiment with a circuit.

    Returns:
        The detectable errors a shot that each location accounts for, worst first, and the circuit with that noise.

    Raises:
        InputError: The experiment had a detector error model in place of its circuit, or has too many locations.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:5", qi.Flips(p=[0, 0, 0.1, 0, 0]), rounds=3, noise=0.002)
        >>> budget = qi.error_budget(qi.learn(qi.sample_circuit(memory, shots=10**5, seed=1)))
        >>> "idle 2" in budget.to_frame()["locations"][0]
        True
    """
    found = findings_of(learned)
    if not isinstance(found.structure, stim.Circuit):
        raise InputError("an error budget needs the circuit: a detector error model has no gates.")
    locations = Locations(noisy_circuit(found.structure))
    limits.LOCATIONS.check(len(locations.index), "the circuit")
    effect = incidence(locations.circuit(), found.mechanisms.sets, len(locations.index))
    given = effect.sum(axis=0)
    seen = np.flatnonzero(given > 0)
    shares = effect[:, seen] / given[seen]

    # Plain estimates are unbiased and nearly independent. The pooled ones only steady their variances.
    pooled = found.model.value
    weight = 1 / np.maximum(found.plain_variance, 2 * (pooled + 2 / learned.shots) / learned.shots)
    prior = given[seen] * pooled.sum() / given.sum()
    totals = _least_squares(shares, found.plain_attenuation, weight, prior)

    scales = np.ones(len(given))
    scales[seen] = totals.value / given[seen]
    misfit = abs(shares @ totals.value - pooled).sum() / pooled.sum()
    return ErrorBudget(locations.circuit(scales), float(misfit), _rows(totals, locations, seen, prior, scales))


def _least_squares(shares: scipy.sparse.csr_array, estimate: Array, weight: Array, prior: Array) -> _Totals:
    """Fits estimate[mechanism] ≈ shares[mechanism, location] @ totals, with no total below zero."""
    normal = (shares.T * weight @ shares).toarray()
    moment = shares.T @ (weight * estimate)

    values, vectors = np.linalg.eigh((shares.T * (weight > 0) @ shares).toarray())
    is_null = values < _NULL * values.max()
    free = vectors[:, is_null]
    fixed = vectors[:, ~is_null]
    covariance = fixed @ np.linalg.inv(fixed.T @ normal @ fixed) @ fixed.T

    pull = _PULL * np.median(np.diag(normal)) * np.median(prior) / prior + 1e-12
    root = scipy.linalg.cholesky(normal + np.diag(pull))
    target = scipy.linalg.solve_triangular(root, moment + pull * prior, trans="T")
    totals, _ = scipy.optimize.nnls(root, target, maxiter=_STEPS_PER_UNKNOWN * len(prior))
    return _Totals(totals, covariance, connected(abs(free @ free.T) > _TRADED))


def _rows(totals: _Totals, locations: Locations, seen: Array, prior: Array, scales: Array) -> list[BudgetRow]:
    names = list(locations.index)
    rates = locations.rates
    rows = []
    for members in totals.groups:
        places = seen[members[np.argsort(-prior[members], kind="stable")]]
        given = rates[places[0]] if len(members) == 1 else np.nan
        total = totals.value[members].sum()
        variance = max(totals.covariance[np.ix_(members, members)].sum(), 0)
        rows.append(
            BudgetRow(
                locations=SEPARATOR.join(str(names[place]) for place in places),
                kind="+".join(sorted({names[place].kind for place in places})),
                errors_per_shot=total / 2,
                stderr=np.sqrt(variance) / 2,
                share=total / max(totals.value.sum(), 1e-300),
                probability=given * scales[places[0]],
                given=given,
            )
        )
    return sorted(rows, key=lambda row: -row.errors_per_shot)
