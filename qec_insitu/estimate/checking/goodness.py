"""A goodness-of-fit test of the syndrome likelihood that is sound at small expected counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from qec_insitu.arrays import Array, sum_by
from qec_insitu.data.records.counts import Counts
from qec_insitu.files.columns import Columns, to_columns, to_rows
from qec_insitu.model.codes import all_syndromes, syndrome_texts
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel

ALPHA = 0.001
_AMPLE = 20
"""Expected counts from which the G statistic follows χ²."""
FEW_ROUNDS = 30
_POOLS = 8
_REPLICATES = 10_000


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Result):
    """Whether syndromes follow the likelihood: overall, at each setting, and syndrome by syndrome."""

    p_value: float
    alpha: float
    rounds: int
    settings: Sequence[Mapping[str, Any]]
    """Each has its `setting`, `rounds` and `p_value`."""
    _cells: Columns

    @property
    def agrees(self) -> bool:
        return bool(self.p_value >= self.alpha)

    @property
    def finding(self) -> str:
        verdict = "agrees with" if self.agrees else "disagrees with"
        p = f"p = {self.p_value:.2g}" if self.p_value > 1e-99 else "p < 1e-99"
        return f"The likelihood {verdict} {self.rounds:,} rounds: {p}, against a threshold of {self.alpha:g}."

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"{cell['syndrome']} at {cell['setting']}: seen {cell['observed']:,} times, expected "
            f"{cell['expected']:,.1f} "
            f"({cell['sigmas']:+.1f} σ)."
            for cell in self._worst(5)
        )

    def _worst(self, most: int) -> list[dict[str, Any]]:
        score = abs(self._cells["sigmas"])
        rows = [] if self.agrees else [row for row in np.argsort(-score, kind="stable")[:most] if score[row] > 2]
        return to_rows({name: values[rows] for name, values in self._cells.items()})

    def _columns(self) -> Columns:
        return self._cells

    def _brief(self) -> Columns:
        return to_columns(
            self.settings if len(self.settings) <= 64 else sorted(self.settings, key=lambda s: s["p_value"])
        )

    def _panels(self) -> list[Panel]:
        from qec_insitu.estimate.checking.figures import validation_panels

        return validation_panels(self)

    def _fields(self) -> Mapping[str, Any]:
        fields = {"agrees": self.agrees, "p_value": self.p_value, "alpha": self.alpha, "rounds": self.rounds}
        return {**fields, "settings": self.settings, "disagreeing": self._worst(100)}


def goodness(
    likelihood: Likelihood,
    physics: Array,
    counts: Counts,
    *,
    fitted: int = 0,
    alpha: float = ALPHA,
    seed: int = 0,
    in_order: bool = False,
) -> Validation:
    """`fitted` parameters were estimated from these counts. A channel that ignores a control must still fit at each.

    A code with too many syndromes to list is tested in its windows. Settings with a handful of rounds each, as a
    feedback loop leaves them, are pooled by their error rate, or as they stand if `in_order`.
    """
    width, windows, rng = len(likelihood.code.stabilizers), likelihood.windows, np.random.default_rng(seed)
    felt = counts.settings.acting_on(likelihood.channel, likelihood.code.qubits)
    labels, pool = _pools(counts, likelihood.errors(physics[None], felt)[0, :, :, 0].mean(axis=1), in_order)
    overall, by_setting, cells = [], [], []
    for start, part in windows:
        size = len(part.code.stabilizers)
        observed = sum_by(pool, counts.table(slice(start, start + size)), len(labels))
        expected = sum_by(pool, part.table(physics[None], felt)[0] * counts.per_setting[:, None], len(labels))
        *each, total = _p_values(observed, expected, fitted if size == width else 0, rng)
        overall.append(total)
        by_setting.append(each)
        texts = np.array(["." * start + s + "." * (width - start - size) for s in syndrome_texts(all_syndromes(size))])
        at, syndrome = np.nonzero((observed > 0) | (expected > 0))
        o, e = observed[at, syndrome], expected[at, syndrome]
        rounds = observed.sum(axis=1)[at]  # Each syndrome against all the others.
        sigmas = np.sign(o - e) * np.sqrt(
            np.maximum(_deviance(o, e) + _deviance(rounds - o, np.maximum(rounds - e, 0)), 0)
        )
        cells.append((np.array(labels)[at], texts[syndrome], o, e, sigmas))
    rounds = sum_by(pool, counts.per_setting, len(labels))
    each = np.minimum(np.min(by_setting, axis=0) * len(windows), 1)
    names = ("setting", "syndrome", "observed", "expected", "sigmas")
    return Validation(
        min(min(overall) * len(windows), 1.0),
        alpha,
        counts.rounds,
        to_rows({"setting": labels, "rounds": rounds.tolist(), "p_value": each.tolist()}),
        dict(zip(names, map(np.concatenate, zip(*cells, strict=True)), strict=True)),
    )


def _pools(counts: Counts, quiet: Array, in_order: bool) -> tuple[list[str], Array]:
    sparse = np.flatnonzero(counts.per_setting < FEW_ROUNDS)
    sparse = sparse if len(sparse) > _POOLS else sparse[:0]
    ample = np.setdiff1d(np.arange(len(counts.settings)), sparse)
    pool = np.empty(len(counts.settings), int)
    pool[ample] = np.arange(len(ample))
    labels = [counts.settings.label(index) for index in ample]
    if len(sparse):
        for members in np.array_split(sparse if in_order else sparse[np.argsort(-quiet[sparse])], _POOLS):
            pool[members], wrong = len(labels), 1 - quiet[members]
            labels.append(f"{len(members):,} settings with P={wrong.min():.3g} to {wrong.max():.3g}")
    return labels, pool


def _deviance(observed: Array, expected: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(2 * (xlogy(observed, np.where(observed > 0, observed / expected, 1)) - observed + expected))


def _p_values(observed: Array, expected: Array, fitted: int, rng: np.random.Generator) -> list[float]:
    """For the G statistic of each row, and then for their sum: by χ² where counts are ample, else by simulation."""
    statistic = np.maximum(_deviance(observed, expected).sum(axis=1), 0)
    freedom = (expected > 0).sum(axis=1) - 1
    sparse = ((expected > 0) & (expected < _AMPLE)).any(axis=1)
    statistic = np.append(statistic, statistic.sum())
    freedom = np.append(freedom, max(freedom.sum() - fitted, 0))
    # With no freedom left a model may still miss, since its parameters have bounds.
    p = chdtrc(np.maximum(freedom, 1), statistic)
    if not sparse.any():
        return list(p.tolist())
    tests, reached, drawn = np.append(sparse, True), np.zeros(len(statistic)), 0
    # Simulation stops once every p-value is known to be large.
    while drawn < _REPLICATES and (reached[tests & np.isfinite(statistic)] < 50).any():
        null = np.zeros((500, len(statistic)))
        null[:, -1] = 2 * rng.gamma(freedom[:-1][~sparse].sum() / 2, size=len(null))
        for row in np.flatnonzero(sparse):
            live = expected[row, expected[row] > 0]
            draws = rng.multinomial(observed[row].sum(), live / live.sum(), size=len(null))
            null[:, row] = _deviance(draws, live).sum(axis=1)
        null[:, -1] = null.sum(axis=1)
        reached = reached + (null >= statistic * (1 - 1e-9) - 1e-12).sum(axis=0)
        drawn = drawn + len(null)
    # Beyond the simulation's reach a bound takes over: the tail of G/2 is within that of a gamma law, at any counts.
    half, shape = np.minimum(statistic, 1e300) / 2, np.maximum(freedom, 1) + fitted
    bound = np.where(half > shape, np.exp(np.minimum(shape - half + xlogy(shape, half / shape), 0)), 1)
    return list(np.where(tests, np.minimum((reached + 1) / (drawn + 1), bound), p).tolist())
