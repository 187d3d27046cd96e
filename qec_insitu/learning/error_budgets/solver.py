"""Non-negative least squares for noise that the data determine only in part."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from qec_insitu.arrays import Array
from qec_insitu.learning.check import FALSE_ALARM

_NULL = 1e-7
"""An eigenvalue this far below the largest is rounding: its direction changes no row."""
_PULL = 1e-6
"""The weight of the prior, beside the data's. It settles what the data leave open, and nothing else."""
_STEPS_PER_UNKNOWN = 50
"""SciPy's own limit for non-negative least squares is too low for problems that are nearly singular."""


class Rows(NamedTuple):
    """What is fitted: estimate[row] ≈ columns[row, column] @ values, with no value below zero."""

    estimate: Array
    weight: Array


class Solution(NamedTuple):
    values: Array
    covariance: Array
    """Of what the data determine."""
    free: Array
    """[column, direction]: the changes that alter no row."""

    @property
    def rank(self) -> int:
        return len(self.values) - int(self.free.shape[1])


def least_squares(columns: scipy.sparse.csr_array, rows: Rows, prior: Array) -> Solution:
    normal = (columns.T * rows.weight @ columns).toarray()
    values = _non_negative(normal, columns.T @ (rows.weight * rows.estimate), prior)
    return Solution(values, *_covariance_and_free(columns, rows))


def _covariance_and_free(columns: scipy.sparse.csr_array, rows: Rows) -> tuple[Array, Array]:
    """As a `Solution` has them."""
    normal = (columns.T * rows.weight @ columns).toarray()
    sizes, vectors = np.linalg.eigh((columns.T * (rows.weight > 0) @ columns).toarray())
    is_null = sizes < _NULL * sizes.max(initial=0)
    fixed = vectors[:, ~is_null]
    return fixed @ np.linalg.inv(fixed.T @ normal @ fixed) @ fixed.T, vectors[:, is_null]


def _unmatched(others: scipy.sparse.csr_array, base: scipy.sparse.csr_array, covariance: Array, rows: Rows) -> Array:
    """[other column]: the information on it that no combination of the base takes up; 0 if that is only rounding."""
    whole = others.T.power(2) @ rows.weight
    overlap = (base.T * rows.weight @ others).toarray()
    left = whole - (overlap * (covariance @ overlap)).sum(axis=0)
    return np.where(left > _NULL**0.5 * whole, left, 0)


def called_for(
    base: scipy.sparse.csr_array, fit: Solution, others: scipy.sparse.csr_array, rows: Rows, prior: Array
) -> Array:
    """Those of the other columns that the data need beside the base, by the lasso. `prior` is the base's.

    Each pays for its value at a rate that only a significant one can afford.
    """
    unmatched = _unmatched(others, base, fit.covariance, rows)
    if not fit.values.all():
        # The base may match a column only by a negative value where it has none left to give up.
        in_use = base[:, fit.values > 0]
        covariance, _ = _covariance_and_free(in_use, rows)
        unmatched = np.where(unmatched > 0, unmatched, _unmatched(others, in_use, covariance, rows))
    candidates = np.flatnonzero(unmatched)
    if not candidates.size:
        return candidates
    price = -NormalDist().inv_cdf(FALSE_ALARM / len(candidates)) * np.sqrt(unmatched[candidates])

    # Few are needed, so only those that could pay as things stand are let in, until no more could.
    admitted = np.zeros(len(candidates), bool)
    needed = candidates[:0]
    residual = rows.estimate - base @ fit.values
    while (could_pay := ~admitted & (others[:, candidates].T @ (rows.weight * residual) > price)).any():
        admitted |= could_pay
        columns = scipy.sparse.hstack([base, others[:, candidates[admitted]]], "csr")
        normal = (columns.T * rows.weight @ columns).toarray()
        moment = columns.T @ (rows.weight * rows.estimate) - np.append(np.zeros(len(prior)), price[admitted])
        values = _non_negative(normal, moment, np.append(prior, np.full(admitted.sum(), np.median(prior))))
        needed = candidates[admitted][values[len(prior) :] > 0]
        residual = rows.estimate - columns @ values
    return needed


def _non_negative(normal: Array, moment: Array, prior: Array) -> Array:
    """Minimizes ½ xᵀ normal x − momentᵀ x."""
    pull = _PULL * np.median(np.diag(normal)) * np.median(prior) / prior + 1e-12
    root = scipy.linalg.cholesky(normal + np.diag(pull))
    target = scipy.linalg.solve_triangular(root, moment + pull * prior, trans="T")
    return np.asarray(scipy.optimize.nnls(root, target, maxiter=_STEPS_PER_UNKNOWN * len(prior))[0])
