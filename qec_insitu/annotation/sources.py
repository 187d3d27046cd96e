"""Reads a circuit in any form that `annotate` takes."""

import re
from pathlib import Path
from typing import Any

import stim

from qec_insitu import limits
from qec_insitu.dem.stim_files import read_circuit
from qec_insitu.errors import InputError, gist, optional_module
from qec_insitu.files.names import file_part
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.files.streams import format_of, open_bytes, read_text

_QISKIT_FORMATS = ("qasm", "qasm2", "qasm3", "qpy")


def read_any_circuit(source: Any) -> stim.Circuit:
    """From Stim's object or Qiskit's, a file of either, or the text of OpenQASM."""
    if isinstance(source, str) and re.search(r"^\s*OPENQASM\s", source, re.MULTILINE):
        source = _parse_qasm(source, "the text given")
    elif is_path(source) and format_of(file_part(source).path) in _QISKIT_FORMATS:
        source = _read_qiskit_file(source)
    if not any(kind.__name__ == "QuantumCircuit" for kind in type(source).__mro__):
        if not is_path(source) and not isinstance(source, stim.Circuit | stim.DetectorErrorModel):
            raise InputError(f"a {type(source).__name__} is neither a Stim circuit nor a Qiskit one.")
        return read_circuit(source)
    from qec_insitu.annotation.from_qiskit import from_qiskit

    return read_circuit(from_qiskit(source))


def _read_qiskit_file(name: PathLike) -> Any:
    """A QPY file may hold several circuits, of which FILE:0 names the first."""
    path, part = file_part(name)
    circuits = _read_qpy(path) if format_of(path) == "qpy" else [_parse_qasm(read_text(path), path)]
    if part is None and len(circuits) == 1:
        return circuits[0]
    if part not in [str(number) for number in range(len(circuits))]:
        raise InputError(f"{path} holds {len(circuits)} circuits, numbered from 0. Name one as here: {path}:0")
    return circuits[int(part or 0)]


def _read_qpy(path: Path) -> list[Any]:
    qpy = _qiskit_module("qiskit.qpy")
    with open_bytes(path) as stream:
        try:
            return list(qpy.load(stream))
        except Exception as error:  # A damaged file can fail in any way.
            raise InputError(f"Qiskit cannot read {path} as QPY: {gist(error)}.") from None


def _parse_qasm(text: str, where: object) -> Any:
    for size in re.findall(r"\[\s*([0-9]{7,30})\s*\]", text):
        limits.MEASUREMENTS.check(int(size), f"a register of {where}")
    is_second = bool(re.search(r"^\s*OPENQASM\s+2", text, re.MULTILINE))
    qasm = _qiskit_module("qiskit.qasm2" if is_second else "qiskit.qasm3")
    if not is_second:
        _qiskit_module("qiskit_qasm3_import")
    # Qiskit writes gates such as sx into OpenQASM 2 with no definition. No other file may be included.
    options = {"custom_instructions": qasm.LEGACY_CUSTOM_INSTRUCTIONS, "include_path": ()} if is_second else {}
    try:
        return qasm.loads(text, **options)
    except Exception as error:  # Each parser has errors of its own.
        raise InputError(f"Qiskit cannot read {where} as OpenQASM {2 if is_second else 3}: {gist(error)}.") from None


def _qiskit_module(name: str) -> Any:
    return optional_module(name, extra="qiskit", purpose="reading OpenQASM or QPY")
