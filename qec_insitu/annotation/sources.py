"""Reads a circuit in any form that `annotate` takes."""

import re
from typing import Any

import stim

from qec_insitu.dem.stim_files import QISKIT_FORMATS, read_circuit
from qec_insitu.errors import InputError, optional_module
from qec_insitu.files.names import file_part
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.files.streams import format_of, read_text

_SECOND_VERSION = re.compile(r"(?:\s|//[^\n]*\n)*+OPENQASM\s+2")


def read_any_circuit(source: Any) -> stim.Circuit:
    """From Stim's object or Qiskit's, a file of either, or the text of OpenQASM."""
    if isinstance(source, str) and re.search(r"^[ \t\ufeff]*OPENQASM\s", source, re.MULTILINE):
        source = _read_qasm(source.removeprefix("\ufeff"), "the text given")
    elif is_path(source) and format_of(file_part(source).path) in QISKIT_FORMATS:
        source = _read_qiskit_file(source)
    elif any(kind.__name__ == "QuantumCircuit" for kind in type(source).__mro__):
        from qec_insitu.annotation.from_qiskit import from_qiskit

        source = from_qiskit(source)
    elif not is_path(source) and not isinstance(source, stim.Circuit | stim.DetectorErrorModel):
        raise InputError(f"a {type(source).__name__} is neither a Stim circuit nor a Qiskit one.")
    return read_circuit(source)


def _read_qiskit_file(name: PathLike) -> stim.Circuit:
    """A QPY file may hold several circuits, of which FILE:0 names the first."""
    path, part = file_part(name)
    if format_of(path) != "qpy":
        if part not in (None, "0"):
            raise InputError(f"{path} holds one circuit, and so has no part {part}.")
        return _read_qasm(read_text(path), path)
    _require("qiskit")
    from qec_insitu.annotation.qiskit_loaders import from_qpy

    return from_qpy(path, part)


def _read_qasm(text: str, where: object) -> stim.Circuit:
    _require("qiskit")
    if _SECOND_VERSION.match(text):
        from qec_insitu.annotation.qiskit_loaders import from_qasm2

        return from_qasm2(text, where)
    _require("openqasm3.parser")
    from qec_insitu.annotation.from_qasm3 import from_qasm3

    return from_qasm3(text, where)


def _require(module: str) -> None:
    optional_module(module, extra="qiskit", purpose="reading OpenQASM or QPY")
