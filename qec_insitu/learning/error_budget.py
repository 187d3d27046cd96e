"""Assigns learned noise to a circuit's gates, measurements and idles.

A mechanism's attenuation is linear in those of the circuit's noise, so this is a least-squares fit of one scale for
each location. Locations whose noise can be traded without changing any mechanism are reported as one group.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import stim

from qec_insitu import limits
from qec_insitu.arrays import connected
from qec_insitu.dem.locations import Locations, incidence
from qec_insitu.dem.standard_noise import noisy_circuit
from qec_insitu.dem.stim_files import file_text
from qec_insitu.errors import InputError, listing
from qec_insitu.files.columns import Columns, to_columns, to_rows, write_table
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.learning.learned import LearnedModel
from qec_insitu.report.numbers import with_error
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel


@dataclass(frozen=True, repr=False, eq=False)
class ErrorBudget(Result):
    """The detectable errors a shot that each location, or group of locations, accounts for. The worst come first."""

    circuit: stim.Circuit
    """With the fitted noise. Within a group, its split follows the given circuit's: syndromes say nothing of it."""
    misfit: float
    """The share of the learned noise that noise at these locations does not account for."""
    _table: Columns

    def write_table(self, path: PathLike) -> None:
        write_table(path, self._table)

    def write_circuit(self, path: PathLike) -> None:
        write_text(path, file_text(self.circuit))

    @property
    def finding(self) -> str:
        table = self._table
        return (
            f"The largest source of errors is {short_name(table['locations'][0])}, with {table['share'][0]:.1%} "
            "of them."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        grouped = sum(";" in names for names in self._table["locations"])
        return (
            *([f"{grouped:,} rows are groups of locations that syndromes cannot tell apart."] if grouped else []),
            f"Mechanism by mechanism, the budget differs from the learned model by {self.misfit:.0%} of its noise.",
        )

    def _columns(self) -> Columns:
        return self._table

    def _brief(self) -> Columns:
        rows = to_rows(self._table)[:10]
        return {
            "worst": [short_name(row["locations"]) for row in rows],
            "errors a shot": [with_error(row["errors_per_shot"], row["stderr"]) for row in rows],
            **{name: [row[name] for row in rows] for name in ("share", "probability", "given")},
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.learning.budget_figures import budget_panels

        return budget_panels(self)

    def _fields(self) -> Mapping[str, Any]:
        return {"budget": to_rows(self._table), "misfit": self.misfit}


def short_name(locations: str, most: int = 3) -> str:
    return listing(locations.split("; "), most).replace(", ", " + ")


def error_budget(learned: LearnedModel) -> ErrorBudget:
    """The learned noise, by the circuit's locations: one operation on its qubits, in all the rounds."""
    if not isinstance(learned._structure, stim.Circuit):
        raise InputError("an error budget needs the circuit: a detector error model has no gates.")
    locations = Locations(noisy_circuit(learned._structure))
    names = list(locations.index)
    limits.LOCATIONS.check(len(names), "the circuit")
    effect = incidence(locations.circuit(), learned._mechanisms.sets, len(names))
    size, (estimate, variance) = effect.sum(axis=0), learned._plain
    seen = np.flatnonzero(size > 0)
    # Plain estimates are unbiased and nearly independent. The pooled ones only steady their variances.
    weight = 1 / np.maximum(variance, 2 * (learned._attenuation + 2 / learned.shots) / learned.shots)
    unit = effect[:, seen] / size[seen]  # Its unknowns are each location's total attenuation.
    normal, moment = (unit.T * weight @ unit).toarray(), unit.T @ (weight * estimate)

    values, vectors = np.linalg.eigh((unit.T * (weight > 0) @ unit).toarray())
    free = vectors[:, values < 1e-7 * values.max()]
    fixed = vectors[:, values >= 1e-7 * values.max()]
    groups = connected(abs(free @ free.T) > 1e-4)
    covariance = fixed @ np.linalg.inv(fixed.T @ normal @ fixed) @ fixed.T
    # A faint pull toward the given rates settles the splits within groups, and nothing else.
    prior = size[seen] * learned._attenuation.sum() / size.sum()
    pull = 1e-6 * np.median(np.diag(normal)) * np.median(prior) / prior + 1e-12
    root = scipy.linalg.cholesky(normal + np.diag(pull))
    total = scipy.optimize.nnls(
        root, scipy.linalg.solve_triangular(root, moment + pull * prior, trans="T"), maxiter=50 * len(seen)
    )[0]

    scales, rates, rows = np.ones(len(names)), locations.rates, []
    scales[seen] = total / size[seen]
    for members in groups:
        places, alone = seen[members[np.argsort(-prior[members], kind="stable")]], len(members) == 1
        rows.append(
            {
                "locations": "; ".join(str(names[place]) for place in places),
                "kind": "+".join(sorted({names[place].kind for place in places})),
                "errors_per_shot": total[members].sum() / 2,
                "stderr": np.sqrt(max(covariance[np.ix_(members, members)].sum(), 0)) / 2,
                "share": total[members].sum() / max(total.sum(), 1e-300),
                "probability": (rates * scales)[places[0]] if alone else np.nan,
                "given": rates[places[0]] if alone else np.nan,
            }
        )
    rows.sort(key=lambda row: -row["errors_per_shot"])
    misfit = abs(unit @ total - learned._attenuation).sum() / learned._attenuation.sum()
    return ErrorBudget(locations.circuit(scales), float(misfit), to_columns(rows))
