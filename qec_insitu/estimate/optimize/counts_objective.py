"""The log-likelihood of counts, and its slopes, as functions of the unknown parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, distinct, sum_by
from qec_insitu.data.records.counts import Counts
from qec_insitu.errors import InputError
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.objective import Objective, finite_differences
from qec_insitu.model.codes import syndrome_texts
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.physics import has_pairs
from qec_insitu.parallel import spans

_CELLS = 2**21


class Slopes(NamedTuple):
    """The gradient is Σ residual × slope, and the information Σ weight × slope × slope, over the cells."""

    slope: Array
    """[point, parameter, cell], of the log probability."""
    residual: Array
    weight: Array
    setting: Array


class CountsObjective(Objective):
    space: ChannelSpace

    def __init__(self, likelihood: Likelihood, space: ChannelSpace, counts: Counts) -> None:
        """`counts` has its settings as the channel feels them."""
        self.likelihood, self.space = likelihood, space
        alike = space.alike and counts.settings.omega_c.shape[1] == 1
        self.counts = _merge_equivalent(likelihood, counts) if alike and not likelihood.tabulated else counts

    def log_rows(self, points: Array) -> Array:
        counts = self.counts
        return self.likelihood.log_rows(self.space.physics(points), counts.settings, counts.setting, counts.syndromes)

    def log_likelihood(self, points: Array) -> Array:
        logs, valid = np.full(len(points), -np.inf), np.flatnonzero(self.space.valid(points))
        for start, stop in spans(0, len(valid), self._batch):
            logs[valid[start:stop]] = self.log_rows(points[valid[start:stop]]) @ self.counts.count.astype(float)
        return logs

    def log_posterior(self, points: Array) -> Array:
        """Up to a constant."""
        return np.asarray(self.space.log_prior(points) + self.log_likelihood(points))

    def slopes(self, points: Array) -> tuple[Array, Array]:
        k = points.shape[1]
        gradient, information = np.zeros((len(points), k)), np.zeros((len(points), k, k))
        for part in (slice(*span) for span in spans(0, len(points), self._batch // (k + 1) + 1)):
            for slope, residual, weight, _ in self.cell_slopes(points[part]):
                gradient[part] += (slope @ residual[..., None])[..., 0]
                information[part] += (slope * weight[:, None]) @ slope.transpose(0, 2, 1)
        return gradient, information

    def cell_slopes(self, points: Array) -> Iterator[Slopes]:
        counts, space, likelihood = self.counts, self.space, self.likelihood
        if likelihood.tabulated:
            table, slope = finite_differences(
                lambda x: likelihood.table(space.physics(x), counts.settings), points, space
            )
            observed = counts.table().ravel()
            expected = (table * counts.per_setting[:, None]).reshape(len(points), -1)
            # A syndrome that no one could expect to see must not pass for infinite information.
            table = np.maximum(table.reshape(len(points), -1), np.where(observed > 0, 1e-100, 0.01 / counts.rounds))
            setting = np.repeat(np.arange(len(counts.settings)), slope.shape[-1])
            slope = slope.reshape(*slope.shape[:2], -1) / table[:, None]
            yield Slopes(slope, observed - expected, table * counts.per_setting[setting], setting)
        elif not space.per_qubit:
            slope = np.nan_to_num(finite_differences(self.log_rows, points, space)[1], posinf=0, neginf=0)
            count = np.broadcast_to(counts.count, (len(points), len(counts.count)))
            yield Slopes(slope, count, count, counts.setting)
        else:
            # Each parameter moves one qubit's errors, so one backward pass through the trellis serves them all.
            errors, change = finite_differences(
                lambda x: likelihood.errors(space.physics(x), counts.settings), points, space
            )
            column = np.array([-1 if qubit is None else qubit for qubit in space.qubit])
            change = change[:, np.arange(len(column)), :, column].transpose(1, 2, 0, 3)
            for rows in (slice(*span) for span in spans(0, len(counts.count), _CELLS // (4 * len(column)) + 1)):
                setting, bits = counts.setting[rows], counts.syndromes[rows]
                by_error = (likelihood.trellis.slopes(at, setting, bits)[:, column] for at in errors)
                slope = np.array(
                    [np.einsum("rko,rko->kr", a, b[setting]) for a, b in zip(by_error, change, strict=True)]
                )
                count = np.broadcast_to(counts.count[rows], (len(points), len(setting)))
                yield Slopes(slope, count, count, setting)

    @property
    def _batch(self) -> int:
        code, counts = self.likelihood.code, self.counts
        each = 4 * code.qubits + (2 ** len(code.stabilizers) if self.likelihood.tabulated else 0)
        return _CELLS // (len(counts.settings) * each + len(counts.count)) + 1

    def check_possible(self, points: Array) -> None:
        """Refuses a syndrome that none of these points can give."""
        with np.errstate(invalid="ignore"):
            impossible = np.flatnonzero(~(self.log_rows(points) > -np.inf).any(axis=0))
        for row in impossible[:1]:
            raise ImpossibleData(
                f"the syndrome {syndrome_texts(self.counts.syndromes[row : row + 1])[0]} is impossible for "
                f"{self.likelihood.code.name} under {self.space.channel.name}, with its fixed values and priors, and "
                f"the records have it {self.counts.count[row]:,} times. Is the code or the channel another?"
            )


class ImpossibleData(InputError):
    """The data have probability zero under the model."""


def _merge_equivalent(likelihood: Likelihood, counts: Counts) -> Counts:
    """When qubits are alike, most syndromes share their probability: a repetition code's depends on one weight.

    Syndromes that agree at two arbitrary points agree everywhere, and one stands for them all.
    """
    probes = np.random.default_rng(0).uniform(0.1, 0.2, (2, 1, 1 + has_pairs(likelihood.channel), 4))
    probes[..., 0] += 0.5
    logs = likelihood.trellis.log_rows(probes, np.zeros(len(counts.count), int), counts.syndromes)
    _, label = distinct(np.round(logs.T, 9))
    rows, row = distinct(np.column_stack([counts.setting, label]))
    return Counts(counts.settings, counts.setting[rows], counts.syndromes[rows], sum_by(row, counts.count, len(rows)))
