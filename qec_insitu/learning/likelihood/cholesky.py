"""The Cholesky factor of a chip's posterior precision, by the frontal method.

Parameters meet only their neighbours on the chip, apart from a few that all share. In the order of reverse
Cuthill-McKee, with the shared ones last, the factor lies within a band and a border. Only those are held, in dense
panels, so that BLAS does the work.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qec_insitu.arrays import Array
from qec_insitu.learning.likelihood.posterior import Preconditioner

_PANEL = 384
"""Parameters that are eliminated together. Products of narrower matrices run far below the processor's speed."""


class _Panel(NamedTuple):
    own: Array
    later: Array
    """The parameters that are eliminated here, and those that they meet among the rest."""
    diagonal: Array
    """[own, own], lower triangular."""
    below: Array
    """[later, own]."""


class FrontalCholesky(Preconditioner):
    """Coordinates in which this precision, of parameters in units of their `scale`, is the identity.

    >>> precision = scipy.sparse.csr_array([[4.0, 1], [1, 2]])
    >>> steps = FrontalCholesky(np.ones(2), precision, np.array([False, True])).steps(np.eye(2))
    >>> np.allclose(steps.T @ steps, np.linalg.inv(precision.toarray()))
    True
    """

    def __init__(self, scale: Array, precision: scipy.sparse.csr_array, is_shared: Array) -> None:
        super().__init__(scale)
        local = np.flatnonzero(~is_shared)
        in_band = local[reverse_cuthill_mckee(precision[local][:, local], symmetric_mode=True)] if len(local) else local
        order = np.concatenate([in_band, np.flatnonzero(is_shared)])
        ordered = precision[order][:, order]
        self._panels = []
        later, update = np.zeros(0, int), np.zeros((0, 0))
        for start in range(0, len(order), _PANEL):
            rows = ordered[start : start + _PANEL]
            size = rows.shape[0]
            members = np.union1d(later, rows.indices[rows.indices >= start])
            front = np.zeros((len(members), len(members)))
            kept = np.searchsorted(members, later)
            front[np.ix_(kept, kept)] = update
            front[:, :size] += rows[:, members].toarray().T
            diagonal = scipy.linalg.cholesky(front[:size, :size], lower=True, check_finite=False)
            below = scipy.linalg.solve_triangular(diagonal, front[size:, :size].T, lower=True, check_finite=False).T
            later, update = members[size:], front[size:, size:] - below @ below.T
            self._panels.append(_Panel(order[members[:size]], order[later], diagonal, below))

    def solved(self, vector: Array, *, transposed: bool) -> Array:
        solved = vector.copy()
        if transposed:
            for own, later, diagonal, below in self._panels:
                solved[own] = scipy.linalg.solve_triangular(diagonal, solved[own], lower=True, check_finite=False)
                solved[later] -= below @ solved[own]
        else:
            for own, later, diagonal, below in reversed(self._panels):
                rest = solved[own] - below.T @ solved[later]
                solved[own] = scipy.linalg.solve_triangular(diagonal, rest, "T", lower=True, check_finite=False)
        return solved
