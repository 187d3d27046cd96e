"""The errors that a chip's own calibration reports, by operation."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import stim

from qec_insitu.dem import faults as kinds
from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.operations import TYPICAL, ChipOperation, CircuitOperations, RateFormula
from qec_insitu.dem.stim_files import read_circuit
from qec_insitu.errors import QUOTED, InputError, listing, warn
from qec_insitu.files.columns import read_rows
from qec_insitu.files.outputs import is_path
from qec_insitu.files.streams import format_of

Calibration: TypeAlias = Any
"""A noisy circuit, a DataFrame, or the file of either."""

_HEADINGS = (("gate", "kind", "operation", "name"), ("qubits", "qubit"), ("error", "rate"))
_KINDS = {
    **{kind: kind for kind in TYPICAL},
    **dict.fromkeys(("m", "mz", "mr", "readout", "measurement"), kinds.MEASURE),
    **dict.fromkeys(("r", "prep", "preparation"), kinds.RESET),
    **dict.fromkeys(("cx", "cnot", "cy", "cz", "ecr", "iswap", "swap", "rzz"), kinds.GATE2),
    **dict.fromkeys(("i", "id", "delay"), kinds.GATE_IDLE),
}
"""Any other name is a gate on its one or two qubits."""
_NO_ERROR = re.compile(r"\b(t1|t2|freq|anharm)|length|duration|time|fidelity")
"""What else a calibration lists, whose numbers can pass for probabilities."""
_VIRTUAL = ("rz", "z", "p", "u1")
"""Changes of frame, which take no time and whose error of 0 says nothing of a qubit's real gates."""


def reported_rates(sources: Calibration | Sequence[Calibration]) -> dict[ChipOperation, float]:
    """An operation that is reported more than once, as each of a qubit's gates is, gets the mean."""
    rates = defaultdict(list)
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        is_circuit = isinstance(source, stim.Circuit) or (is_path(source) and format_of(Path(source)) == "stim")
        for operation, rate in _of_circuit(source) if is_circuit else _of_table(source):
            rates[operation].append(rate)
    return {operation: sum(each) / len(each) for operation, each in rates.items()}


def _of_circuit(source: Calibration) -> Iterator[tuple[ChipOperation, float]]:
    circuit = read_circuit(source)
    if not has_noise(circuit):
        raise InputError(f"{source if is_path(source) else 'the calibration'} is a circuit with no noise.")
    operations, attenuation = CircuitOperations.of_noise(CircuitNoise(circuit), circuit)
    formula = RateFormula(operations.components)
    return zip(formula.operations, formula(attenuation).tolist(), strict=True)


def _of_table(source: Calibration) -> Iterator[tuple[ChipOperation, float]]:
    where = source if is_path(source) else "the calibration"
    rows = read_rows(Path(source), _HEADINGS) if is_path(source) else _rows_of_frame(source)
    if others := dict.fromkeys(row["gate"] for row in rows if _NO_ERROR.search(row["gate"].lower())):
        warn(f"in {where}, the rows for {listing(others)} give no errors, and are left out.")
    rows = [row for row in rows if row["gate"] not in others]
    if not rows:
        raise InputError(f"{where} reports no errors.")
    invalid = []
    for row in rows:
        gate, qubits = row["gate"].lower(), _qubits_in(row["qubits"])
        rate = _rate_in(row["error"], f"{where}, for {row['gate']} {row['qubits']},")
        kind = _KINDS.get(gate, kinds.GATE1 if len(qubits) == 1 else kinds.GATE2)
        if kind == kinds.GATE2 and len(qubits) == 1:
            qubits = qubits[0].split(",")  # Two indices, as in "0,1".
        operation = ChipOperation.of(kind, qubits)
        if not gate or not operation.is_possible:
            raise InputError(
                f"{where} has {row['gate'][:QUOTED]!r} on the qubits {row['qubits'][:QUOTED]!r}, which is no operation."
            )
        if not rate < 1:
            invalid.append(operation)
        elif gate not in _VIRTUAL:
            yield operation, rate
    if invalid:
        warn(f"{where} has an error of 1 or none, which marks a failed calibration, for {listing(invalid)}.")


def _rows_of_frame(frame: Any) -> list[dict[str, str]]:
    columns = {str(name).lower(): name for name in getattr(frame, "columns", ())}
    found = {names[0]: columns[name] for names in _HEADINGS for name in reversed(names) if name in columns}
    if len(found) < len(_HEADINGS):
        raise InputError("a calibration is a noisy circuit, or a table with the columns gate, qubits and error.")
    return [{name: str(row[own]) for name, own in found.items()} for _, row in frame.iterrows()]


def _qubits_in(text: str) -> list[str]:
    """Names have spaces between them, and a comma within one joins its coordinates.

    >>> _qubits_in("3,4 3,5"), _qubits_in("0_1"), _qubits_in("[0, 1]"), _qubits_in("['3,4', '3,5']")
    (['3,4', '3,5'], ['0', '1'], ['0', '1'], ['3,4', '3,5'])
    """
    names = re.findall(r"(?<![0-9])-?[0-9]*\.?[0-9]+(?:,-?[0-9]*\.?[0-9]+)*", text)
    return [",".join(f"{float(x):zg}" for x in name.split(",")) for name in names]  # A DataFrame may make 3 into 3.0.


def _rate_in(text: str, where: str) -> float:
    """NaN for an empty cell."""
    number = text.replace(",", ".").removesuffix("%").strip() or "nan"
    try:
        rate = float(number) / (100 if text.endswith("%") else 1)
    except ValueError:
        rate = -1.0
    if not (0 <= rate <= 1 or math.isnan(rate)):
        raise InputError(f"{where} has the error {text[:QUOTED]!r}, which is no probability.")
    return rate
