"""The maximum of the composite likelihood times the prior, and its uncertainty.

Fisher's information is too large to hold, so it is reached through gradients. At counts that are off their expected
values by one standard deviation, up or down at random (a Rademacher probe), the gradient has the information as its
covariance. At the expected counts, the gradient a small step away is minus the information times that step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.errors import warn
from qec_insitu.learning.likelihood.composite import CompositeLikelihood
from qec_insitu.learning.likelihood.kernel import PatternCounts
from qec_insitu.learning.likelihood.parameters import LikelihoodParameters

NOT_CONVERGED = "the search for the likelihood's maximum did not converge, so the model may be short of it."

_MOST_STEPS = 500
_GRADIENT_TOLERANCE = 0.02
"""The search ends once no component of the preconditioned gradient is above this."""

_PATTERNS_FOR_INFORMATION = 2**11
"""The information takes hundreds of passes, so it comes from smaller windows. That makes errors slightly too wide."""
_DIAGONAL_PROBES = 4
"""The parameters' scales need be right only to a factor of two."""
_BLOCK_PROBES = 6
"""Each gives a gradient for every window."""
_LARGEST_BLOCK = 1800
"""Parameters that are preconditioned together. The work on a block grows with their cube."""
_ROWS_PER_TASK = 4096
"""Of a block. Their product then takes far longer than adding it to the others."""
_DAMPING = 0.003
"""Few probes can make a direction look flat, so each parameter's own information is raised by this share."""
_DAMPING_OF_DRAWS = 1e-4
"""Just above the rounding, so that a direction which is flat does look so."""
_DIFFERENCE_STEP = 1e-4
"""The largest change of a parameter in a finite difference, and so about the relative error of that."""

_DRAWS = 16
"""Their scatter gives a standard error to within a fifth of itself."""
_MOST_ITERATIONS = 200
_RESIDUAL = 0.1
"""Conjugate gradients end when the residual is this share of the right-hand side."""


class Preconditioner:
    """Coordinates in which the posterior is about as wide in every direction.

    They count each parameter in units of its `scale`, and then whiten each block of parameters, if any are given, by
    the Cholesky factor of its precision. The simplest is `Preconditioner(parameters.width)`.
    """

    def __init__(self, scale: Array, blocks: Sequence[tuple[Array, Array]] = ()) -> None:
        self.scale = scale
        self._blocks = blocks

    def step(self, white: Array) -> Array:
        """In the parameters, from one in these coordinates."""
        return self.solved(white, transposed=False) * self.scale

    def steps(self, white: Array) -> Array:
        """The same for each row of white[row, parameter]."""
        return np.asarray(self.solved(white.T, transposed=False).T * self.scale)

    def gradient(self, gradient: Array) -> Array:
        """In these coordinates, from one in the parameters."""
        return self.solved(gradient * self.scale, transposed=True)

    def solved(self, vector: Array, *, transposed: bool) -> Array:
        """U⁻¹ vector, or U⁻ᵀ vector, where UᵀU is the precision."""
        solved = vector.copy()
        for block, factor in self._blocks:
            solved[block] = scipy.linalg.solve_triangular(factor, vector[block], int(transposed), check_finite=False)
        return solved


def log_posterior(
    likelihood: CompositeLikelihood, parameters: LikelihoodParameters, counts: PatternCounts
) -> tuple[float, Array]:
    """Up to a constant, and its gradient."""
    rounds = likelihood.windows.rounds
    log_likelihood, gradient = likelihood.with_gradient(parameters.natural(rounds), counts)
    log_prior, prior_gradient = parameters.log_prior()
    return log_likelihood + log_prior, parameters.gradient_from(gradient, rounds) + prior_gradient


def maximize(
    likelihood: CompositeLikelihood,
    start: LikelihoodParameters,
    counts: PatternCounts,
    preconditioner: Preconditioner,
    *,
    steps: int | None = None,
    reach: float | None = None,
) -> LikelihoodParameters:
    """The posterior's mode, by L-BFGS.

    Args:
        likelihood: For the chains of `start`.
        start: Where the search begins, and the prior.
        counts: Of the shots to fit.
        preconditioner: The coordinates of the search.
        steps: It stops after this many. Without them it runs on, and warns if it cannot converge.
        reach: No parameter moves further than this, if the preconditioner has no blocks.
    """
    return maximize_function(partial(log_posterior, likelihood, counts=counts), start, preconditioner, steps, reach)


def maximize_function(
    function: Callable[[LikelihoodParameters], tuple[float, Array]],
    start: LikelihoodParameters,
    preconditioner: Preconditioner,
    steps: int | None,
    reach: float | None = None,
) -> LikelihoodParameters:
    """The same for any function that gives a log posterior and its gradient."""

    def cost(white: Array) -> tuple[float, Array]:
        value, gradient = function(start.at(start.value + preconditioner.step(white)))
        return -value, -preconditioner.gradient(gradient)

    most = steps or _MOST_STEPS
    scale = preconditioner.scale
    found = scipy.optimize.minimize(
        cost,
        np.zeros(len(scale)),
        jac=True,
        method="L-BFGS-B",
        bounds=None if reach is None else scipy.optimize.Bounds(-reach / scale, reach / scale),
        options={"maxfun": most, "maxiter": most, "gtol": _GRADIENT_TOLERANCE, "ftol": 0, "maxcor": 20},
    )
    if steps is None and abs(found.jac).max() > 1:
        warn(NOT_CONVERGED)
    return start.at(start.value + preconditioner.step(found.x))


class FisherInformation:
    """Of the parameters, at their values, from all the shots."""

    def __init__(self, likelihood: CompositeLikelihood, parameters: LikelihoodParameters) -> None:
        self._parameters = parameters
        self._windows = likelihood.windows
        self._whole = likelihood
        self._likelihood = likelihood.truncated(_PATTERNS_FOR_INFORMATION)
        self._natural = parameters.natural(self._windows.rounds)
        self._jacobian = parameters.jacobian(self._windows.rounds)
        self._transposed = self._jacobian.T
        self._expected = self._likelihood.expected_counts(self._natural)

    def times(self, direction: Array) -> Array:
        """The information times this change of the parameters."""
        step = _DIFFERENCE_STEP / max(abs(direction).max(), np.finfo(float).tiny)
        moved = self._natural + self._jacobian @ (step * direction)
        return np.asarray(self._transposed @ self._likelihood.gradient(moved, self._expected) / -step)

    def probe_gradients(self, number: int) -> Array:
        """[probe, parameter], with the information as their covariance."""
        gradients = [self._likelihood.gradient(self._natural, probe) for probe in self._probes(number)]
        return np.asarray(np.array(gradients) @ self._jacobian)

    def matrix(self, probes: int) -> scipy.sparse.csr_array:
        """The information on the `base`, and then on the `others` of the parameters. Each window adds a dense block."""
        base = len(self._parameters.base)
        by_others = self._jacobian[base:] @ self._parameters.others().T
        jacobian = scipy.sparse.block_diag([scipy.sparse.eye_array(base), by_others], "csr")
        windows = len(self._windows.size)
        window_first = np.arange(probes * windows).reshape(probes, windows).T.ravel()
        by_window = self._by_window(jacobian, probes)[window_first]

        def summed(start: int, stop: int) -> scipy.sparse.csr_array:
            """By halves, so that few copies of an entry are held at once."""
            if stop - start > 1:
                return summed(start, (start + stop) // 2) + summed((start + stop) // 2, stop)
            return _gram_matrix(by_window[start * probes : stop * probes]) / probes

        return summed(0, windows)

    def diagonal_preconditioner(self) -> Preconditioner:
        """It is quick to make, and suits parameters that are far from the maximum."""
        information = np.mean(self.probe_gradients(_DIAGONAL_PROBES) ** 2, axis=0)
        return Preconditioner((information + self._parameters.width**-2) ** -0.5)

    def block_preconditioner(self, damping: float = _DAMPING) -> Preconditioner:
        """It follows the long valleys in which parameters trade with their neighbours on the device."""
        width = self._parameters.width
        # [probe and window, parameter], in units of the prior's widths, in which its own precision is about 1.
        rows = self._by_window(self._jacobian * (width / _BLOCK_PROBES**0.5), _BLOCK_PROBES, np.float32)
        weights = scipy.sparse.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape)
        positions = np.tile(self._windows.position, (_BLOCK_PROBES, 1))
        places = weights.T @ positions / np.maximum(weights.sum(axis=0), 1e-300)[:, None]
        blocks = _neighbourhoods(np.arange(len(width)), places)
        factor = partial(_cholesky_factor, damping=damping, threads=self._whole.threads)
        return Preconditioner(width, [(block, factor(rows[:, block])) for block in blocks])

    def error_draws(self, preconditioner: Preconditioner | None = None, number: int = _DRAWS) -> Array:
        """[draw, parameter]: offsets from the mode that scatter as the posterior does.

        Each solves H x = b, where H is the information plus the prior's precision, and b is the gradient's sampling
        noise plus the prior's. Where windows do not overlap, b has the covariance H, so x has H⁻¹. Where they do, the
        noise is read from how segments of the shots differ, and x has the sandwich covariance H⁻¹ Cov(b) H⁻¹.

        Conjugate gradients find the flattest directions last. The default preconditioner has those right. With any
        other they begin at the prior's draw, which has them right too, but takes twice the iterations.
        """
        begins_at_prior = preconditioner is not None
        whitening = preconditioner or self.block_preconditioner(_DAMPING_OF_DRAWS)
        precision = self._parameters.prior_precision()
        noise = self._segment_gradients(number) if self._windows.overlap else self.probe_gradients(number)
        from_prior = np.random.default_rng(0).choice([-1, 1], noise.shape) / np.sqrt(precision)

        def curvature_times(white: Array) -> Array:
            direction = whitening.step(white)
            return whitening.gradient(self.times(direction) + precision * direction)

        curvature = scipy.sparse.linalg.LinearOperator((len(precision),) * 2, curvature_times, dtype=float)
        solve = partial(scipy.sparse.linalg.cg, curvature, rtol=0, maxiter=_MOST_ITERATIONS)
        draws = []
        is_converged = True
        for own_noise, of_prior in zip(noise, from_prior, strict=True):
            right_side = whitening.gradient(own_noise + precision * of_prior)
            start = of_prior * begins_at_prior
            left = whitening.gradient(own_noise - self.times(start)) if begins_at_prior else right_side
            correction, status = solve(left, atol=_RESIDUAL * np.linalg.norm(right_side))
            draws.append(start + whitening.step(correction))
            is_converged &= status == 0
        if not is_converged:
            warn("the equations for the standard errors did not converge, so those are rough.")
        return np.array(draws)

    def _by_window(self, jacobian: scipy.sparse.csr_array, probes: int, dtype: type = float) -> scipy.sparse.csr_array:
        """[probe and window, coordinate]: the gradient, from jacobian[natural parameter, coordinate]."""
        parts = (self._likelihood.gradient_by_window(self._natural, each) @ jacobian for each in self._probes(probes))
        return scipy.sparse.csr_array(scipy.sparse.vstack([_compact(part, dtype) for part in parts], "csr"))

    def _probes(self, number: int) -> Iterator[PatternCounts]:
        rng = np.random.default_rng(0)
        deviation = np.sqrt(self._expected.shots)
        for _ in range(number):
            signs = 2 * rng.integers(2, size=deviation.shape, dtype=np.int8) - 1
            yield self._expected._replace(shots=signs * deviation)

    def _segment_gradients(self, number: int) -> Array:
        """[segment, parameter], centred, and scaled to have the covariance of the gradient of all the shots."""
        counts = (self._windows.counts_of(partial(_segment, index, number)) for index in range(number))
        gradients = np.array([self._whole.gradient(self._natural, each) for each in counts]) @ self._jacobian
        return np.asarray((gradients - gradients.mean(axis=0)) * number / (number - 1) ** 0.5)


def _compact(matrix: scipy.sparse.csr_array, dtype: type) -> scipy.sparse.csr_array:
    """With 32-bit indices. The probes' gradients are what a large fit's memory peaks at."""
    indices = scipy.sparse.safely_cast_index_arrays(matrix, np.int32)
    return scipy.sparse.csr_array((matrix.data.astype(dtype, copy=False), *indices), matrix.shape)


def standard_errors(draws: Array) -> Array:
    """[parameter], from `error_draws`: ±1.96 of them is a 95% interval, by Student's t for that number of draws.

    >>> standard_errors(np.array([[1.0], [-1.0]] * 8)).round(2).tolist()
    [1.09]
    """
    widening = scipy.special.stdtrit(len(draws) - 1, 0.975) / scipy.special.ndtri(0.975)
    return np.asarray(widening * np.sqrt(np.mean(draws**2, axis=0)))


def _gram_matrix(rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """rowsᵀ rows, for rows whose entries stand in the same few columns."""
    members, column = np.unique(rows.indices, return_inverse=True)
    dense = scipy.sparse.csr_array((rows.data, column, rows.indptr), (rows.shape[0], len(members))).toarray()
    size = rows.shape[1]
    ends = np.searchsorted(members, np.arange(size + 1)) * len(members)
    return scipy.sparse.csr_array(((dense.T @ dense).ravel(), np.tile(members, len(members)), ends), (size, size))


def _dense_gram_matrix(rows: scipy.sparse.csr_array) -> Array:
    dense = rows.toarray()
    return np.asarray(dense.T @ dense)


def _segment(index: int, number: int, shots: Shots) -> Shots:
    return shots[shots.count * index // number : shots.count * (index + 1) // number]


def _cholesky_factor(rows: scipy.sparse.csr_array, damping: float, threads: Executor) -> Array:
    """Of rowsᵀ rows + 1, in single precision. That is twice as fast, and its rounding is below the damping."""
    used = rows[np.diff(rows.indptr) > 0]
    parts = ((used[start:stop],) for start, stop in parallel.spans(0, used.shape[0], _ROWS_PER_TASK))
    precision = np.zeros((rows.shape[1],) * 2)
    for product in parallel.run(_dense_gram_matrix, parts, threads):
        precision += product
    np.fill_diagonal(precision, (precision.diagonal() + 1) * (1 + damping))
    return np.asarray(scipy.linalg.cholesky(precision.T, overwrite_a=True, check_finite=False))


def _neighbourhoods(members: Array, places: Array) -> Iterator[Array]:
    """Halves the device across its longer side, until each part has few enough parameters."""
    if len(members) <= _LARGEST_BLOCK:
        yield members
        return
    own = places[members]
    for half in np.array_split(members[np.argsort(own[:, own.std(axis=0).argmax()], kind="stable")], 2):
        yield from _neighbourhoods(half, places)
