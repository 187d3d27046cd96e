"""Fisher's information on a twin's parameters, from the slopes that the luck of each window's counts would give.

Those slopes have the information as their covariance. The whole of it is too large to invert, but the parameters that
are much alike lie near each other on the device, so each use takes only parts.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse

from qec_insitu.arrays import Array
from qec_insitu.twin.fitting.likelihood import Likelihood
from qec_insitu.twin.fitting.model import Model

_LARGEST_BLOCK = 1800
"""Parameters that are whitened together. The work on a block grows with their cube."""
_DAMPING = 0.003
"""Few probes can make a direction look flat by chance, so each parameter's own information is raised by this share."""
_MOST_RIVALS = 150
"""A chain's errors allow for so many other parameters: those that are most like its own."""


class Information:
    def __init__(self, model: Model, likelihood: Likelihood, counts: Array, probes: int) -> None:
        self._model = model
        self._width = model.width.vector()
        self._positions = np.tile(likelihood.positions, (probes, 1))
        jacobian = model.jacobian() * (self._width / probes**0.5)
        parts = [likelihood.slopes_by_window(model.base, model.chains, counts, luck) for luck in lucks(counts, probes)]
        self._rows = scipy.sparse.csc_array(scipy.sparse.vstack(parts, format="csr") @ jacobian)
        """[probe and window, parameter], in units of the priors' widths, whose own information is then 1."""

    def among(self, parameters: Array, precision: type = np.float64) -> Array:
        """[parameter, parameter], with the priors'. The products are summed in this precision."""
        part = scipy.sparse.csr_array(self._rows[:, parameters], dtype=precision)
        dense = part[np.diff(part.indptr) > 0].toarray()
        return np.asarray(dense.T @ dense + np.eye(len(parameters)))

    def whitening(self) -> Whitening:
        weights = self._rows**2
        places = weights.T @ self._positions / np.maximum(weights.sum(axis=0), 1e-300)[:, None]
        blocks = list(_blocks(np.arange(len(places)), places))
        roots = []
        for block in blocks:
            information = self.among(block, np.float32)  # Twice as fast, and its rounding is far below the damping.
            information[np.diag_indices_from(information)] *= 1 + _DAMPING
            roots.append(scipy.linalg.cholesky(information, check_finite=False))
        return Whitening(blocks, roots, self._width)

    def chain_stderrs(self, slopes: Array) -> Array:
        """[chain, (level, rate, stay, start)], from slopes[stretch of the shots, parameter] at the top.

        Windows overlap, so the information counts a state's evidence more than once. The scatter of the slopes shows
        by how much: the covariance is H⁻¹ (scatter + priors) H⁻¹.
        """
        scatter = (slopes - slopes.mean(axis=0)) * self._width * (len(slopes) / (len(slopes) - 1)) ** 0.5
        rows = self._rows
        size = np.sqrt((rows**2).sum(axis=0) + 1)
        place = self._model.point.like(np.arange(rows.shape[1]))
        stderrs = []
        for own in np.column_stack([place.level, place.rate, place.stay, place.start]):
            likeness = abs(rows.T @ (rows[:, own].toarray() / size[own])).max(axis=1) / size
            likeness[own] = 0
            rivals = np.argsort(-likeness)[: min(_MOST_RIVALS, np.count_nonzero(likeness))]
            near = np.append(own, rivals)
            inverse = np.linalg.inv(self.among(near))[:, : len(own)]
            variance = ((scatter[:, near] @ inverse) ** 2).sum(axis=0) + (inverse**2).sum(axis=0)
            stderrs.append(np.sqrt(np.maximum(variance, np.diag(inverse))) * self._width[own])
        return np.reshape(stderrs, (-1, 4))


class Whitening:
    """Coordinates in which the information is about the identity, so that a climb takes few steps."""

    def __init__(self, blocks: list[Array], roots: list[Array], width: Array) -> None:
        self._parts = list(zip(blocks, roots, strict=True))
        self._width = width

    def step(self, white: Array) -> Array:
        """In the parameters, from one in these coordinates."""
        return self._solved(white, "N") * self._width

    def gradient(self, gradient: Array) -> Array:
        """In these coordinates, from one in the parameters."""
        return self._solved(gradient * self._width, "T")

    def _solved(self, vector: Array, transposed: str) -> Array:
        solved = np.empty(len(vector))
        for block, root in self._parts:
            solved[block] = scipy.linalg.solve_triangular(root, vector[block], trans=transposed, check_finite=False)
        return solved


def _blocks(members: Array, places: Array) -> Iterator[Array]:
    """Halves the device across its longer side, until each part has few enough parameters."""
    if len(members) <= _LARGEST_BLOCK:
        yield members
        return
    own = places[members]
    for half in np.array_split(members[np.argsort(own[:, own.std(axis=0).argmax()], kind="stable")], 2):
        yield from _blocks(half, places)


def lucks(counts: Array, number: int) -> Iterator[Array]:
    """[window, pattern]: one standard deviation up or down, as the kernel takes it."""
    rng = np.random.default_rng(0)
    spread = np.sqrt(counts.sum(axis=1, keepdims=True))
    return (np.where(rng.integers(2, size=counts.shape, dtype=bool), spread, -spread) for _ in range(number))
