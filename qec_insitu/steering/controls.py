"""The laboratory's table of controls, read and checked."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import stim

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.dem.faults import Operation
from qec_insitu.errors import QUOTED, InputError, listing, naming_file, warn
from qec_insitu.files.columns import read_rows
from qec_insitu.files.outputs import is_path

_NEEDED = ("name", "gate", "qubits", "value", "scale")
_OPTIONAL = ("low", "high", "step")
_STEP_IN_SCALES = 5.0
"""The default `step`. With a scale that is ten times too small, a probe of the usual size still fits within it."""
_IDLE = ("I", "IDLE")

Gate = tuple[str, tuple[int, ...]]
"""Stim's name and the qubits, as an `Operation` has them."""


class Controls(NamedTuple):
    """Each array is [control] and in the laboratory's units, except for the last three, which are [row]."""

    name: Array
    start: Array
    scale: Array
    """The least of its rows'."""
    low: Array
    high: Array
    step: Array
    row_control: Array
    row_gate: Array
    """As in "CX 2 3"."""
    row_scale: Array

    @classmethod
    def of(cls, table: Any, operations: Sequence[Operation]) -> Controls:
        """From a DataFrame or a CSV file, for a circuit that has these operations."""
        if not is_path(table):
            return cls._of_rows(_rows_of_frame(table), operations)
        with naming_file(table):
            return cls._of_rows(read_rows(Path(table), _NEEDED, optional=_OPTIONAL), operations)

    @classmethod
    def _of_rows(cls, rows: Sequence[Mapping[str, Any]], operations: Sequence[Operation]) -> Controls:
        if not rows:
            raise InputError("the table of controls has no rows.")
        known = {(operation.gate, operation.qubits) for operation in operations}
        parsed = []
        for number, row in enumerate(rows, 1):
            try:
                parsed.append(_Row.of(row, known))
            except InputError as error:
                raise InputError(f"row {number} of the controls ({str(row['name'])[:QUOTED]!r}) {error}") from None
        by_name: dict[str, list[_Row]] = {}
        for own in parsed:
            by_name.setdefault(own.name, []).append(own)
        place = {name: number for number, name in enumerate(by_name)}
        return cls._make(
            [
                *map(np.array, zip(*map(_merged, by_name.values()), strict=True)),
                np.array([place[own.name] for own in parsed]),
                np.array([own.gate for own in parsed]),
                np.array([own.scale for own in parsed]),
            ]
        )

    def in_scales(self, values: Array) -> Array:
        """values[..., control] as distances from the start, in units of the scale. The filters work in these."""
        return np.asarray((values - self.start) / self.scale)

    def gates(self) -> list[str]:
        """[control]: the gates that it acts on, in words."""
        gates: list[list[str]] = [[] for _ in self.name]
        for control, gate in zip(self.row_control.tolist(), self.row_gate.tolist(), strict=True):
            gates[control].append(gate)
        return [listing(own, 3) for own in gates]


class _Row(NamedTuple):
    name: str
    gate: str
    value: float
    scale: float
    low: float
    high: float
    step: float

    @classmethod
    def of(cls, row: Mapping[str, Any], known: set[Gate]) -> _Row:
        if lacking := [heading for heading in _NEEDED if _is_blank(row[heading])]:
            raise InputError(f"has no {' and no '.join(lacking)}.")
        value, scale = _number(row, "value"), _number(row, "scale")
        low, high, step = _number(row, "low", -math.inf), _number(row, "high", math.inf), _number(row, "step", math.inf)
        if not abs(value) < limits.LARGEST_NUMBER:
            raise InputError(f"has the value {value:g}. It must be finite.")
        if not 1 / limits.LARGEST_NUMBER < scale < limits.LARGEST_NUMBER:
            raise InputError(f"has the scale {scale:g}. It must be positive and finite.")
        if not step > 0:
            raise InputError(f"has the step {step:g}. It must be positive.")
        return cls(str(row["name"]), _gate_in(row, known), value, scale, low, high, step)


def _merged(rows: Sequence[_Row]) -> tuple[str, float, float, float, float, float]:
    """The rows of one control, which keeps within the limits of all."""
    name, value = rows[0].name, rows[0].value
    if any(row.value != value for row in rows):
        values = listing(dict.fromkeys(row.value for row in rows), 3)
        raise InputError(f"rows with one name are one control, but {name[:QUOTED]!r} has the values {values}.")
    if len({row.gate for row in rows}) < len(rows):
        raise InputError(f"the control {name[:QUOTED]!r} has two rows for one gate. Each control needs its own name.")
    low, high = max(row.low for row in rows), min(row.high for row in rows)
    if not low <= value <= high:
        raise InputError(f"the control {name[:QUOTED]!r} starts at {value:g}, outside its bounds {low:g} to {high:g}.")
    scale, step = min(row.scale for row in rows), min(row.step for row in rows)
    return name, value, scale, low, high, step if step < math.inf else _STEP_IN_SCALES * scale


def _rows_of_frame(frame: Any) -> list[dict[str, Any]]:
    if not hasattr(frame, "columns"):
        raise InputError(f"the controls must be a DataFrame or a CSV file, not a {type(frame).__name__}.")
    columns = {str(heading).strip().lower(): heading for heading in frame.columns}
    if len(columns) < len(frame.columns):
        raise InputError("the table of controls has two columns of one name.")
    if lacking := [heading for heading in _NEEDED if heading not in columns]:
        raise InputError(f"the table of controls needs the columns {listing(_NEEDED)}, and lacks {listing(lacking)}.")
    if bounds := [heading for heading in columns if re.fullmatch("(min|max|lo|hi|lower|upper)(imum)?", heading)]:
        warn(f"the column {listing(bounds)} of the controls is not used. Bounds are called low and high.")
    cells = {heading: frame[columns[heading]].tolist() for heading in _NEEDED + _OPTIONAL if heading in columns}
    return [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]


def _is_blank(cell: object) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "<NA>")


def _number(row: Mapping[str, Any], heading: str, default: float = math.nan) -> float:
    if _is_blank(cell := row.get(heading)):
        return default
    try:
        number = float(str(cell).replace(",", "."))
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise InputError(f"has the {heading} {str(cell)[:QUOTED]!r}, which is no number.")
    return number


def _gate_in(row: Mapping[str, Any], known: set[Gate]) -> str:
    """Spelled as the table of faults spells it."""
    name, qubits = str(row["gate"]).strip().upper(), _qubits_in(row["qubits"])
    if name in _IDLE:
        name = "idle"
    else:
        try:
            gate = stim.gate_data(name)
        except IndexError:
            raise InputError(f"has the gate {name[:QUOTED]!r}, which Stim does not know.") from None
        name = gate.name
        if gate.is_symmetric_gate or not gate.is_two_qubit_gate:
            qubits = tuple(sorted(qubits))
    text = gate_text((name, qubits))
    if (name, qubits) not in known:
        others = sorted(gate_text(each) for each in known if sorted(each[1]) == sorted(qubits))
        hint = f"On those qubits it has {listing(others)}." if others else "Qubits are given by their indices."
        raise InputError(f"is for {text}, which the circuit does not have. {hint}")
    return text


def gate_text(gate: Gate) -> str:
    return " ".join(map(str, (gate[0], *gate[1])))


def _qubits_in(cell: object) -> tuple[int, ...]:
    """A DataFrame may have made 3 into 3.0.

    >>> _qubits_in("2 3"), _qubits_in((2, 3)), _qubits_in(3.0)
    ((2, 3), (2, 3), (3,))
    """
    text = " ".join(map(str, cell)) if isinstance(cell, list | tuple | np.ndarray) else str(cell)
    words = re.split(r"[\s,]+", text.strip("()[] ,"))
    if not all(re.fullmatch(r"[0-9]{1,9}(\.0)?", word) for word in words):
        raise InputError(f"has the qubits {text[:QUOTED]!r}. Give their indices, as in '2 3'.")
    return tuple(int(float(word)) for word in words)
