"""Log-likelihoods to maximize, with their derivatives: any such, and that of a channel given counts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, distinct, sum_by
from qec_insitu.channels.estimate.optimize.space import ChannelSpace, ParameterSpace
from qec_insitu.channels.model.codes import syndrome_texts
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.records.counts import Counts
from qec_insitu.errors import InputError
from qec_insitu.parallel import spans

TINY = 1e-300
"""Stands in for zero in a divisor or a logarithm."""

_RELATIVE_STEP = 1e-7
"""Near the square root of a float's precision, where a one-sided difference's rounding and curvature errors meet."""
_STEP_AT_ZERO = 1e-10
"""In units of a parameter's scale. A step in proportion to the value would vanish at a rate of zero."""


class Derivatives(NamedTuple):
    gradient: Array
    """[point, parameter]."""
    information: Array
    """[point, parameter, parameter]: Fisher's, which is the downward curvature to be expected."""


def gauss_newton(jacobian: Array, residual: Array, weight: Array) -> Derivatives:
    """The gradient Σ residual × J and the information Σ weight × J × J, over the cells of J[point, parameter, ...]."""
    points, parameters, *cells = jacobian.shape
    residual, weight = (np.broadcast_to(each, (points, *cells)).reshape(points, 1, -1) for each in (residual, weight))
    flat = jacobian.reshape(points, parameters, -1)
    return Derivatives((flat @ residual.mT)[..., 0], (flat * weight) @ flat.mT)


class Objective(ABC):
    """A log-likelihood to maximize."""

    space: ParameterSpace

    @abstractmethod
    def log_likelihood(self, points: Array) -> Array:
        """[point], from points[point, parameter]."""

    @abstractmethod
    def derivatives(self, points: Array) -> Derivatives:
        """At points[point, parameter]."""

    def log_likelihood_at(self, point: Array) -> float:
        return float(self.log_likelihood(point[None])[0])

    def information_at(self, point: Array) -> Array:
        """[parameter, parameter]."""
        return np.asarray(self.derivatives(point[None]).information[0])


class Linearization(NamedTuple):
    value: Array
    """[point, ...]."""
    jacobian: Array
    """[point, parameter, ...]."""


def finite_differences(function: Callable[[Array], Array], points: Array, space: ParameterSpace) -> Linearization:
    """Differentiates a function from [point, parameter] to [point, ...], with a single call of it."""
    count, parameters = points.shape
    steps = _steps_within_bounds(points, space)
    # Copy 0 of each point stays where it is, and copy k + 1 takes the step in parameter k.
    moves = np.eye(parameters + 1, parameters, -1)
    copies = points[:, None] + moves * steps[:, None]
    values = function(copies.reshape(-1, parameters))
    value_shape = values.shape[1:]
    values = values.reshape(count, parameters + 1, *value_shape)
    steps = steps.reshape(count, parameters, *[1] * len(value_shape))
    with np.errstate(invalid="ignore"):
        return Linearization(value=values[:, 0], jacobian=(values[:, 1:] - values[:, :1]) / steps)


def _steps_within_bounds(points: Array, space: ParameterSpace) -> Array:
    """[point, parameter]: upward, except for a probability in the upper half of its range."""
    for_rotations = _RELATIVE_STEP * space.scale
    for_others = _RELATIVE_STEP * abs(points) + _STEP_AT_ZERO * space.scale
    steps = np.where(space.is_rotation, for_rotations, for_others)
    return np.where(space.is_probability & (points > 0.5), -steps, steps)


# Counts, as a function of a channel's unknown parameters.

_BATCH_FLOATS = 2**21
"""Work is cut into batches whose arrays hold about this many numbers, 16 MB: that trades memory against calls."""
_PAULIS = 4

_LEAST_SEEN_PROBABILITY = 1e-100
"""Keeps a division finite where a syndrome was seen and the model forbids it."""
_LEAST_UNSEEN_COUNT = 0.01
"""A syndrome that no one could expect to see is taken to be this likely in all the rounds together. It would otherwise
pass for infinite information."""


class ImpossibleData(InputError):
    """The data have probability zero under the model."""


class CellScores(NamedTuple):
    """What `gauss_newton` sums. A cell is a setting with a syndrome."""

    score: Array
    """[point, parameter, cell]: the derivative of the log probability."""
    residual: Array
    """[point, cell]."""
    weight: Array
    """[point, cell]."""
    setting: Array
    """[cell]."""


class CountsObjective(Objective):
    """The multinomial log-likelihood of `counts`, whose settings must be as the channel feels them."""

    space: ChannelSpace

    def __init__(self, likelihood: Likelihood, space: ChannelSpace, counts: Counts) -> None:
        self.likelihood = likelihood
        self.space = space
        controls_alike = counts.settings.omega_c.shape[1] == 1
        if space.qubits_alike and controls_alike and not likelihood.tabulated:
            counts = _merge_equivalent(likelihood, counts)
        self.counts = counts

    def log_rows(self, points: Array) -> Array:
        """[point, row]: the log probability of each row of the counts."""
        counts = self.counts
        return self.likelihood.log_rows(self.space.physics(points), counts.settings, counts.setting, counts.syndromes)

    def log_likelihood(self, points: Array) -> Array:
        logs = np.full(len(points), -np.inf)
        valid = np.flatnonzero(self.space.valid(points))
        for batch in batches_of(len(valid), self._points_per_batch):
            logs[valid[batch]] = self.log_rows(points[valid[batch]]) @ self.counts.count.astype(float)
        return logs

    def log_posterior(self, points: Array) -> Array:
        """[point], up to a constant."""
        return np.asarray(self.space.log_prior(points) + self.log_likelihood(points))

    def check_possible(self, points: Array) -> None:
        """Refuses a syndrome that none of these points can give."""
        with np.errstate(invalid="ignore"):
            possible = (self.log_rows(points) > -np.inf).any(axis=0)
        if possible.all():
            return
        row = np.flatnonzero(~possible)[0]
        (syndrome,) = syndrome_texts(self.counts.syndromes[[row]])
        raise ImpossibleData(
            f"the syndrome {syndrome} is impossible for {self.likelihood.code.name} under {self.space.channel.name}, "
            f"with its fixed values and priors, and the records have it {self.counts.count[row]:,} times. "
            "Is the code or the channel another, or is there readout error (--readout)?"
        )

    def derivatives(self, points: Array) -> Derivatives:
        count, parameters = points.shape
        gradient = np.zeros((count, parameters))
        information = np.zeros((count, parameters, parameters))
        # Finite differences evaluate each point once, and once more for each parameter.
        for batch in batches_of(count, self._points_per_batch // (parameters + 1) + 1):
            for cells in self.cell_scores(points[batch]):
                of_cells = gauss_newton(cells.score, cells.residual, cells.weight)
                gradient[batch] += of_cells.gradient
                information[batch] += of_cells.information
        return Derivatives(gradient, information)

    def cell_scores(self, points: Array) -> Iterator[CellScores]:
        """In one piece or several: for every syndrome if they can be listed, and else for those that were seen."""
        if self.likelihood.tabulated:
            yield self._scores_of_all_cells(points)
        elif self.space.per_qubit:
            yield from self._scores_of_seen_cells_by_qubit(points)
        else:
            score = finite_differences(self.log_rows, points, self.space).jacobian
            yield self._seen_cells(np.nan_to_num(score, posinf=0, neginf=0), rows=slice(None))

    def _scores_of_all_cells(self, points: Array) -> CellScores:
        counts = self.counts

        def table_at(points: Array) -> Array:
            return self.likelihood.table(self.space.physics(points), counts.settings)

        table = finite_differences(table_at, points, self.space)
        setting = np.repeat(np.arange(len(counts.settings)), table.value.shape[-1])
        rounds = counts.per_setting[setting]
        observed = counts.table().ravel()
        probability = table.value.reshape(len(points), -1)
        least = np.where(observed > 0, _LEAST_SEEN_PROBABILITY, _LEAST_UNSEEN_COUNT / counts.rounds)
        floored = np.maximum(probability, least)
        return CellScores(
            score=table.jacobian.reshape(*points.shape, -1) / floored[:, None],
            residual=observed - probability * rounds,
            weight=floored * rounds,
            setting=setting,
        )

    def _scores_of_seen_cells_by_qubit(self, points: Array) -> Iterator[CellScores]:
        """Each parameter moves one qubit's errors, so one backward pass through the trellis serves them all."""
        counts = self.counts

        def errors_at(points: Array) -> Array:
            return self.likelihood.errors(self.space.physics(points), counts.settings)

        errors = finite_differences(errors_at, points, self.space)
        trellis = self.likelihood.trellis
        owners = zip(self.space.qubit_of, self.space.terms, strict=True)
        column = np.array([trellis.shared_column(term) if qubit is None else qubit for qubit, term in owners])
        own_jacobian = errors.jacobian[:, np.arange(len(column)), :, column]
        error_by_parameter = own_jacobian.transpose(1, 2, 0, 3)  # [point, setting, parameter, Pauli]
        for rows in batches_of(len(counts.count), _BATCH_FLOATS // (_PAULIS * len(column)) + 1):
            setting = counts.setting[rows]
            scores = []
            for at_point, by_parameter in zip(errors.value, error_by_parameter, strict=True):
                log_by_error = trellis.gradients(at_point, setting, counts.syndromes[rows])[:, column]
                scores.append(np.einsum("rko,rko->kr", log_by_error, by_parameter[setting]))  # The chain rule.
            yield self._seen_cells(np.array(scores), rows)

    def _seen_cells(self, score: Array, rows: slice) -> CellScores:
        """The rounds that were seen stand in for the expectation over all syndromes."""
        setting = self.counts.setting[rows]
        count = np.broadcast_to(self.counts.count[rows], (len(score), len(setting)))
        return CellScores(score, residual=count, weight=count, setting=setting)

    @property
    def _points_per_batch(self) -> int:
        code = self.likelihood.code
        table_size = 2 ** len(code.stabilizers) if self.likelihood.tabulated else 0
        floats_per_setting = _PAULIS * code.qubits + table_size
        floats_per_point = len(self.counts.settings) * floats_per_setting + len(self.counts.count)
        return _BATCH_FLOATS // floats_per_point + 1


def batches_of(count: int, size: int) -> Iterator[slice]:
    """Cuts `count` items into slices of `size`."""
    return (slice(start, stop) for start, stop in spans(0, count, size))


def _merge_equivalent(likelihood: Likelihood, counts: Counts) -> Counts:
    """When qubits are alike, most syndromes share their probability: a repetition code's depends on one weight.

    Syndromes that agree under two arbitrary sets of errors agree everywhere, and one stands for them all.
    """
    columns = 1 + likelihood.trellis.shared_columns
    arbitrary = np.random.default_rng(0).uniform(0.1, 0.2, (2, 1, columns, _PAULIS))
    arbitrary[..., 0] += 0.5  # The identity stays the likeliest outcome.
    logs = likelihood.trellis.log_rows(arbitrary, np.zeros(len(counts.count), int), counts.syndromes)
    _, kind = distinct(np.round(logs.T, 9))  # Equal but for rounding.
    kept, merged_row = distinct(np.column_stack([counts.setting, kind]))
    merged_count = sum_by(merged_row, counts.count, len(kept))
    return Counts(counts.settings, counts.setting[kept], counts.syndromes[kept], merged_count)
