"""Reads QPY with Qiskit's loader, once the file is known to be within the limits."""

import io
import re
from pathlib import Path

import stim
from qiskit import qpy

from qec_insitu import limits
from qec_insitu.annotation.from_qiskit import from_qiskit, refusing_failures
from qec_insitu.errors import InputError
from qec_insitu.files.streams import open_bytes

_CIRCUIT_HEADER = re.compile(rb"[fi]\x00\x08(?P<qubits>.{4})(?P<bits>.{4})\x00{5}.{3}\x00{2}.{2}\x00{4}", re.DOTALL)
"""Of the circuit, or of a block or a definition in it: the type and size of the phase, the numbers of qubits and bits,
and the high bytes of three more counts. The loader makes each bit before it finds that a number is damaged."""


def from_qpy(path: Path, part: str | None) -> stim.Circuit:
    """The file may hold several circuits, of which `part` names one by its number."""
    with open_bytes(path) as stream:
        content = stream.read(limits.DOCUMENT.most + 1)
    limits.DOCUMENT.check(len(content), path)
    for header in _CIRCUIT_HEADER.finditer(content):
        limits.QUBITS.check(int.from_bytes(header["qubits"]), path)
        limits.CLASSICAL_BITS.check(int.from_bytes(header["bits"]), path)
    with refusing_failures(f"Qiskit cannot read {path} as QPY"):
        circuits = qpy.load(io.BytesIO(content))
        if part not in [*map(str, range(len(circuits))), *([None] if len(circuits) == 1 else [])]:
            raise InputError(f"{path} holds {len(circuits)} circuits, numbered from 0. Name one as here: {path}:0")
        return from_qiskit(circuits[int(part or 0)])
