"""The log-likelihood of counts, and its slopes, as functions of a channel's unknown parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, distinct, sum_by
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.objective import Objective, Slopes, finite_differences
from qec_insitu.channels.model.codes import syndrome_texts
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.records.counts import Counts
from qec_insitu.errors import InputError
from qec_insitu.parallel import spans

_BATCH_FLOATS = 2**21
"""Work is cut into batches whose arrays hold about so many numbers, 16 MB: that trades memory against calls."""
_PAULIS = 4

_LEAST_SEEN_PROBABILITY = 1e-100
"""Keeps a division finite where a syndrome was seen and the model forbids it."""
_LEAST_UNSEEN_COUNT = 0.01
"""A syndrome that no one could expect to see is taken to be this likely in all the rounds together. It would otherwise
pass for infinite information."""


class ImpossibleData(InputError):
    """The data have probability zero under the model."""


class CellSlopes(NamedTuple):
    """A cell is a setting with a syndrome.

    Over the cells, the gradient is Σ residual × slope, and the information Σ weight × slope × slope.
    """

    slope: Array
    """[point, parameter, cell], of the log probability."""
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

    def slopes(self, points: Array) -> Slopes:
        count, parameters = points.shape
        gradient = np.zeros((count, parameters))
        information = np.zeros((count, parameters, parameters))
        # Finite differences evaluate each point once, and once more for each parameter.
        for batch in batches_of(count, self._points_per_batch // (parameters + 1) + 1):
            for cells in self.cell_slopes(points[batch]):
                gradient[batch] += (cells.slope @ cells.residual[..., None])[..., 0]
                information[batch] += (cells.slope * cells.weight[:, None]) @ cells.slope.transpose(0, 2, 1)
        return Slopes(gradient, information)

    def cell_slopes(self, points: Array) -> Iterator[CellSlopes]:
        """In one piece or several: for every syndrome if they can be listed, and else for those that were seen."""
        if self.likelihood.tabulated:
            yield self._slopes_of_all_cells(points)
        elif self.space.per_qubit:
            yield from self._slopes_of_seen_cells_by_qubit(points)
        else:
            yield self._slopes_of_seen_cells(points)

    def _slopes_of_all_cells(self, points: Array) -> CellSlopes:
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
        return CellSlopes(
            slope=table.slope.reshape(*points.shape, -1) / floored[:, None],
            residual=observed - probability * rounds,
            weight=floored * rounds,
            setting=setting,
        )

    def _slopes_of_seen_cells(self, points: Array) -> CellSlopes:
        slope = finite_differences(self.log_rows, points, self.space).slope
        return self._seen_cells(np.nan_to_num(slope, posinf=0, neginf=0), rows=slice(None))

    def _slopes_of_seen_cells_by_qubit(self, points: Array) -> Iterator[CellSlopes]:
        """Each parameter moves one qubit's errors, so one backward pass through the trellis serves them all."""
        counts = self.counts

        def errors_at(points: Array) -> Array:
            return self.likelihood.errors(self.space.physics(points), counts.settings)

        errors = finite_differences(errors_at, points, self.space)
        trellis = self.likelihood.trellis
        owners = zip(self.space.qubit_of, self.space.terms, strict=True)
        column = np.array([trellis.shared_column(term) if qubit is None else qubit for qubit, term in owners])
        own_slopes = errors.slope[:, np.arange(len(column)), :, column]
        error_by_parameter = own_slopes.transpose(1, 2, 0, 3)  # [point, setting, parameter, Pauli]
        for rows in batches_of(len(counts.count), _BATCH_FLOATS // (_PAULIS * len(column)) + 1):
            setting = counts.setting[rows]
            slopes = []
            for at_point, by_parameter in zip(errors.value, error_by_parameter, strict=True):
                log_by_error = trellis.slopes(at_point, setting, counts.syndromes[rows])[:, column]
                slopes.append(np.einsum("rko,rko->kr", log_by_error, by_parameter[setting]))  # The chain rule.
            yield self._seen_cells(np.array(slopes), rows)

    def _seen_cells(self, slope: Array, rows: slice) -> CellSlopes:
        """The rounds that were seen stand in for the expectation over all syndromes."""
        setting = self.counts.setting[rows]
        count = np.broadcast_to(self.counts.count[rows], (len(slope), len(setting)))
        return CellSlopes(slope, residual=count, weight=count, setting=setting)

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
