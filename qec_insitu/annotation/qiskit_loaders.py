"""Reads OpenQASM 2 and QPY with Qiskit's loaders, once the input is known to be within the limits."""

import io
import re
from collections.abc import Collection
from pathlib import Path

import stim
from qiskit import qasm2, qpy
from qiskit.circuit.library import IGate

from qec_insitu import limits
from qec_insitu.annotation.from_qiskit import from_qiskit, refusing_failures
from qec_insitu.dem.register_names import ESCAPE, names_before_qasm2
from qec_insitu.errors import InputError
from qec_insitu.files.streams import open_bytes

_KNOWN_GATES = {
    **{gate.name: gate for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if gate.name != "delay"},
    "u0": qasm2.CustomInstruction("u0", 1, 1, lambda _: IGate(), builtin=True),
}
"""Qiskit writes gates such as sx with no definition. Its own u0(n) would be n instructions."""
_FUNCTIONS = {"pi", "sin", "cos", "tan", "exp", "ln", "sqrt"}

_REGISTER = re.compile(r"\b([qc])reg\s+(\w+)\s*\[\s*([0-9]+)\s*\]")
_DECLARED_GATE = re.compile(r"\b(?:gate|opaque)\s+(\w+)")
_DEFINITION = re.compile(r"\bgate\s+(\w+)[^{};]*\{([^{}]*)\}")
_CALL = re.compile(r"(?:\bif\s*\([^()]*\)\s*)?(\w+)([^;]*)")
_OPERAND = re.compile(r"\b\w+(?=\s*(?:[\[;{]|==|->|,(?![^;(]*\))))")
"""A name where a register or a gate's qubit stands, and neither a gate nor an angle can."""

_CIRCUIT_HEADER = re.compile(rb"[fi]\x00\x08(?P<qubits>.{4})(?P<bits>.{4})\x00{5}.{3}\x00{2}.{2}\x00{4}", re.DOTALL)
"""Of the circuit, or of a block or a definition in it: the type and size of the phase, the numbers of qubits and bits,
and the high bytes of three more counts. The loader makes each bit before it finds that a number is damaged."""


def from_qasm2(text: str, where: object) -> stim.Circuit:
    text = re.sub("//[^\n]*", "", text)
    registers = _REGISTER.findall(text)
    sizes = {name: float(size) for _, name, size in registers}  # A float takes any number of digits.
    for kind, limit in (("q", limits.QUBITS), ("c", limits.CLASSICAL_BITS)):
        limit.check(sum(float(size) for own, _, size in registers if own == kind), where)
    limits.INSTRUCTIONS.check(_expanded_size(text, sizes, where), where)

    # The loader would put a known gate in the place of the file's own, and misnumbers those after an opaque one.
    declared = set(_DECLARED_GATE.findall(text))
    known = [gate for name, gate in _KNOWN_GATES.items() if name not in declared]
    clashing = sizes.keys() & {*declared, *_KNOWN_GATES, *_FUNCTIONS}
    with refusing_failures(f"Qiskit cannot read {where} as OpenQASM 2"):
        circuit = qasm2.loads(_renamed(text, clashing), custom_instructions=known, include_path=())
        return from_qiskit(circuit, names_before_qasm2([name for kind, name, _ in registers if kind == "c"]))


def _expanded_size(text: str, registers: dict[str, float], where: object) -> float:
    """The loader repeats a gate for each qubit of a register, and so the text is counted before it runs."""
    definitions = _DEFINITION.findall(text)
    limits.GATE_DEFINITIONS.check(len(definitions), where)
    gates: dict[str, float] = {}
    for name, body in definitions:
        gates[name] = _size(body, gates, {})
    return _size(_DEFINITION.sub("", text), gates, registers)


def _size(statements: str, gates: dict[str, float], registers: dict[str, float]) -> float:
    total = 0.0
    for name, operands in _CALL.findall(statements):
        widths = [registers.get(whole, 1) for whole in re.findall(r"\b\w+\b(?!\s*\[)", operands)]
        total += gates.get(name, 1) * max([1, *widths])
    return total or 1


def _renamed(text: str, registers: Collection[str]) -> str:
    """Qiskit writes a register named like a gate, such as s, as it is, and then refuses to load it."""
    if not registers:
        return text
    return _OPERAND.sub(lambda name: name[0] + ESCAPE if name[0] in registers else name[0], text)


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
