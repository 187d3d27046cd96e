"""The results of planning."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from qec_insitu import limits
from qec_insitu.files.columns import Columns, to_columns, to_rows, write_table
from qec_insitu.files.outputs import PathLike
from qec_insitu.report.result import Panel, Result

_FEW_ERRORS = 20
"""With fewer, a logical error is uncertain by more than a fifth of itself."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Plan(Result):
    """Round lengths and code sizes that keep a risk, and controls that identify the channel.

    Lengths of time are in the unit that the channel's rates are per.

    Attributes:
        risk: The chance of an uncorrectable error that a round may have.
        longest_round: That keeps it. Infinite if no round is too long, and 0 if none is short enough.
        longest_round_cancelled: The same with the rotation cancelled.
        tau: The round length at which codes are sized.
        shortest_code: The length of the shortest repetition code that keeps the risk of bit flips, if there is one.
        shortest_code_chernoff: The same by the paper's Chernoff bound.
        settings: Controls that identify the channel. `sample` takes `to_frame()` of them as its `controls`.
        hidden: What no control can reveal, in words.
    """

    _curves: Columns = field(kw_only=False)
    risk: float
    longest_round: float
    longest_round_cancelled: float
    tau: float
    shortest_code: int | None
    shortest_code_chernoff: int | None
    settings: Sequence[Mapping[str, float]]
    hidden: Sequence[str]

    @property
    def finding(self) -> str:
        """The longest round, and what cancelling the rotation gains, in one sentence."""
        if not 0 < self.longest_round < math.inf:
            return f"{'Every' if self.longest_round else 'No'} round length keeps the risk within {self.risk:g}."
        found = f"Rounds up to {self.longest_round:.6g} keep the risk within {self.risk:g}"
        gain = self.longest_round_cancelled / self.longest_round
        if gain == math.inf:
            return f"{found}; cancelling the rotation allows any length."
        if gain > 1:
            allowed = f"{self.longest_round_cancelled:.6g}, {gain:.3g} times as long"
            return f"{found}; cancelling the rotation allows {allowed}."
        return f"{found}."

    @property
    def notes(self) -> tuple[str, ...]:
        """What the settings can and cannot reveal, and the shortest code."""
        notes = []
        if self.settings:
            notes.append("The settings above identify the channel, whatever their risk. --out saves them for sample.")
        notes += [f"No control can reveal {direction}." for direction in self.hidden]
        notes.append(
            f"The shortest repetition code that keeps the mean bit flips within that risk at tau={self.tau:.6g}: "
            f"{_length_text(self.shortest_code)}; by the Chernoff bound, {_length_text(self.shortest_code_chernoff)}."
        )
        return tuple(notes)

    def write_settings(self, path: PathLike) -> None:
        """Writes `settings` as a table that `sample` takes as its `controls`.

        Args:
            path: The file to write: CSV, or TSV or Parquet if its name says so.

        Raises:
            InsituError: The file cannot be written.
        """
        write_table(path, self._columns() | {"format_version": [limits.FORMAT_VERSION] * len(self.settings)})

    def _columns(self) -> Columns:
        return to_columns(self.settings)

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.planning.figures import risk_panel

        return [risk_panel(self._curves, self.risk)]

    def _fields(self) -> Mapping[str, Any]:
        return _public_fields(self)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SurfacePlan(Result):
    """The logical error of each rectangle that fits: the chance that its X or its Z memory fails, added up.

    `to_frame()` has a row for each candidate, the best first.

    Attributes:
        qubits: The most that a code may have, ancillas included.
        rounds: Of each memory.
        best: The best rectangle, as a name for `Code.parse`.
        square: The largest square that fits.
        checked: Those two by name, on fresh shots that played no part in the choice: their `qubits`, their
            `logical_error` with its 95% interval from `low` to `high`, and the `errors` that were counted.
    """

    _candidates: Columns = field(kw_only=False)
    qubits: int
    rounds: int
    best: str
    square: str
    checked: Mapping[str, Mapping[str, float]]

    @property
    def finding(self) -> str:
        """The best rectangle beside the largest square, in one sentence."""
        if self.best == self.square:
            rival = "it is the largest square"
        else:
            rival = f"the largest square, {self.square}, has {self.checked[self.square]['logical_error']:.2g}"
        return (
            f"Within {self.qubits:,} qubits, {self.best} is best: a logical error of "
            f"{self.checked[self.best]['logical_error']:.2g} in {self.rounds} rounds; {rival}."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """How to read the names, and whether there were shots enough."""
        notes = ["surface:DXxDZ has distance DX against X errors. Its qubits include the ancillas."]
        if self.checked[self.best]["errors"] < _FEW_ERRORS:
            notes.append("The best code made too few errors to be sure of the ranking: give more shots.")
        return tuple(notes)

    def _columns(self) -> Columns:
        return self._candidates

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.planning.figures import rectangles_panel

        return [rectangles_panel(self._candidates, self.best, self.rounds)]

    def _fields(self) -> Mapping[str, Any]:
        return _public_fields(self) | {"candidates": to_rows(self._candidates)}


def _length_text(length: int | None) -> str:
    return f"length {length}" if length else "none"


def _public_fields(plan: Plan | SurfacePlan) -> dict[str, Any]:
    return {name: value for name, value in vars(plan).items() if not name.startswith("_")}
