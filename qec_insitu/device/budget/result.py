"""An error budget, as its user sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import stim

from qec_insitu.dem.origin import Origin, model_text
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns, to_columns, to_rows, write_table
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.learning.check import FALSE_ALARM
from qec_insitu.report.numbers import with_error
from qec_insitu.report.result import Panel, Result

SEPARATOR = "; "
_BRIEF_ROWS = 10
_SINGLED_OUT = 2
_TELLING_SHARE = 0.2
"""A location is singled out from its group if at least this share is very likely its own."""


class BudgetRow(NamedTuple):
    """One location, or a group of them that syndromes cannot tell apart, with the largest in the fit first."""

    locations: str
    kind: str
    errors_per_shot: float
    stderr: float
    share: float
    probability: float
    """Of an error each time that the operation runs; NaN for a group. That of an MR is its likelier half's."""
    given: float
    """The same in the given circuit."""
    noise: str
    """What its errors are made of: each Pauli on one qubit, two-qubit errors, misreadings and others."""
    first_at_least: float
    """The share of the row that its first location has at the low end of its 95% interval; 1 if it is alone."""

    @property
    def is_group(self) -> bool:
        return SEPARATOR in self.locations

    @property
    def first(self) -> str:
        return self.locations.split(SEPARATOR)[0]

    def short_name(self, most: int = 3) -> str:
        return listing(self.locations.split(SEPARATOR), most).replace(", ", " + ")


@dataclass(frozen=True, repr=False, eq=False)
class ErrorBudget(Result):
    """The detectable errors per shot that each location, or group of locations, accounts for. The worst come first.

    Attributes:
        circuit: The circuit with the fitted noise. Within a group, its split follows the prior, since
            syndromes say little of it.
        misfit: The share of the learned noise that noise at these locations does not account for.
        p_value: Of the test that this misfit is only sampling noise.
        origin: As for a `NoiseModel`. It `fits` only if both the learned model and the budget do.
    """

    circuit: stim.Circuit
    misfit: float
    p_value: float
    origin: Origin
    _rows: Sequence[BudgetRow]
    _dead: Sequence[str]

    @property
    def fits(self) -> bool:
        """Whether noise at the circuit's locations explains the learned mechanisms, within their errors."""
        return self.p_value >= FALSE_ALARM

    def write_table(self, path: PathLike) -> None:
        """Writes a row for each location or group.

        Args:
            path: The file to write: CSV, or TSV or Parquet if its name says so.

        Raises:
            InsituError: The file cannot be written.
        """
        write_table(path, self._columns())

    def write_circuit(self, path: PathLike) -> None:
        """Writes `circuit`, with its probabilities at full precision.

        Args:
            path: The .stim file to write.

        Raises:
            InsituError: The file cannot be written.
        """
        write_text(path, model_text(self.circuit, self.origin, None))

    @property
    def finding(self) -> str:
        worst = self._rows[0]
        sentences = []
        if not self.fits:
            sentences.append("Noise at the circuit's locations does not explain the shots, so this budget is rough.")
        if self._dead:
            sentences.append(f"Errors that are about as likely as not, on {listing(self._dead)}, are left out.")
        sentences.append(f"The largest source of errors is {worst.short_name()}, with {worst.share:.1%} of them.")
        return " ".join(sentences)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        if groups := sum(row.is_group for row in self._rows):
            counted = "1 row is a group" if groups == 1 else f"{groups:,} rows are groups"
            notes.append(f"{counted} of locations that syndromes cannot tell apart, named with the likeliest first.")
        for row in self._rows[:_SINGLED_OUT]:
            if row.is_group and row.first_at_least >= _TELLING_SHARE:
                notes.append(
                    f"Even so, {row.first} very likely causes at least {row.first_at_least:.0%} of its row's errors."
                )
        notes.append(
            f"Mechanism by mechanism, the budget differs from the learned model by {self.misfit:.0%} of its noise."
        )
        return tuple(notes)

    def _columns(self) -> Columns:
        return to_columns([row._asdict() for row in self._rows])

    def _brief(self) -> Columns:
        rows = self._rows[:_BRIEF_ROWS]
        return {
            "worst": [row.short_name() for row in rows],
            "errors per shot": [with_error(row.errors_per_shot, row.stderr) for row in rows],
            "share": [row.share for row in rows],
            "probability": [row.probability for row in rows],
            "given": [row.given for row in rows],
            "noise": [row.noise for row in rows],
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.device.budget.figures import error_budget_panels

        return error_budget_panels(self._rows)

    def _fields(self) -> Mapping[str, Any]:
        return {
            "budget": to_rows(self._columns()),
            "misfit": self.misfit,
            "budget_fits": self.fits,
            "budget_p_value": self.p_value,
        }
