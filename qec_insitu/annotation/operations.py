"""What one of Qiskit's operations is: a matrix, a circuit of others, or an instruction of the device's."""

import math
import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import (
    AnnotatedOperation,
    BreakLoopOp,
    ContinueLoopOp,
    ControlFlowOp,
    ControlModifier,
    ForLoopOp,
    Gate,
    InverseModifier,
    QuantumCircuit,
    WhileLoopOp,
)
from qiskit.circuit.library import LinearFunction, PermutationGate, UnitaryGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford, Operator

from qec_insitu import limits
from qec_insitu.annotation.rounding import not_clifford
from qec_insitu.arrays import Array
from qec_insitu.errors import InputError, listing

STANDARD_GATES = {name: gate for name, gate in get_standard_gate_name_mapping().items() if isinstance(gate, Gate)}
STANDARD_GATES["xslow"] = STANDARD_GATES["x"]  # IBM's, for use in a branch.

_DEVICE_INSTRUCTION = re.compile(r"(measure_reset).*|(measure|reset|delay|barrier|save)(?:_.*)?")
"""IBM's variants are named like measure_2, and a simulator's snapshots like save_statevector."""
_ARGUMENTS = {"measure_reset": (1, 1), "measure": (1, 1), "reset": (1, 0), "delay": (1, 0)}
"""How many qubits and classical bits they take."""


class Place(NamedTuple):
    """An instruction of the user's circuit, as a message names it."""

    operation: Any
    qubits: Sequence[int]
    unit: str
    """What `number` counts: instructions or lines."""
    number: int
    gate: str = ""
    """The name of the gate at hand, which may lie within a loop or a subcircuit."""

    def __str__(self) -> str:
        values = getattr(self.operation, "params", [])
        angles = [value for value in values if isinstance(value, int | float) or hasattr(value, "is_real")]
        shown = ", ".join(f"{value:.6g}" if isinstance(value, float) else str(value) for value in angles)
        name = name_of(self.operation) + (f"({shown})" if shown else "")
        qubits = f" on qubit{'s' * (len(self.qubits) > 1)} {listing(self.qubits)}" if self.qubits else ""
        return f"{name}{qubits} ({self.unit} {self.number:,})"


def name_of(operation: Any) -> str:
    return str(getattr(operation, "base_op", operation).name)


def device_instruction(operation: Any) -> str | None:
    """Its kind, for an operation with no definition. One that has a definition is that, whatever its name."""
    if (match := _DEVICE_INSTRUCTION.fullmatch(operation.name)) is None or _definition(operation) is not None:
        return None
    kind, arguments = match[1] or match[2], (operation.num_qubits, operation.num_clbits)
    return kind if _ARGUMENTS.get(kind, arguments) == arguments else None


class Operations:
    """Remembers what it has worked out, so that a gate made of two of another takes no longer than that one."""

    def __init__(self, *, unique_names: bool) -> None:
        """In OpenQASM, two gates with one name and the same angles are the same."""
        self._unique_names = unique_names
        self._sizes: dict[Hashable, int] = {}
        self._matrices: dict[Hashable, Array | None] = {}
        self._kept: dict[int, Any] = {}

    def circuit_size(self, circuit: QuantumCircuit, depth: int = 0) -> int:
        """How many instructions it has once its loops and gates are expanded. An empty one counts as 1."""
        limits.NESTING.check(depth, "the circuit")
        return sum(1 if item.is_standard_gate() else self.size(item.operation, depth) for item in circuit.data) or 1

    def matrix(self, operation: Any, place: Place, depth: int = 0) -> Array | None:
        """Of a gate of at most two qubits that holds nothing but gates. The first qubit is its indices' lowest bit."""
        limits.NESTING.check(depth, place)
        if operation.num_qubits > 2 or not isinstance(operation, Gate | AnnotatedOperation):
            return None
        if (key := self._key(operation)) not in self._matrices:
            self._matrices[key] = self._new_matrix(operation, place, depth)
        return self._matrices[key]

    def _key(self, operation: Any) -> Hashable:
        if isinstance(operation, Gate) and (self._unique_names or _is_standard(operation)):
            return operation.name, *operation.params
        self._kept[id(operation)] = operation  # So that no other object gets its id.
        return id(operation)

    def size(self, operation: Any, depth: int = 0) -> int:
        if isinstance(operation, ControlFlowOp):
            repeats = length(operation.params[0]) if isinstance(operation, ForLoopOp) else 1
            return repeats * sum(self.circuit_size(block, depth + 1) for block in operation.blocks)
        if isinstance(operation, AnnotatedOperation):
            powers = (math.ceil(abs(getattr(modifier, "power", 1))) for modifier in operation.modifiers)
            return math.prod(powers) * self.size(operation.base_op, depth + 1) or 1
        if _has_own_matrix(operation) or (definition := _definition(operation)) is None:
            return 1
        if (key := self._key(operation)) not in self._sizes:
            self._sizes[key] = self.circuit_size(definition, depth + 1)
        return self._sizes[key]

    def _new_matrix(self, gate: Any, place: Place, depth: int) -> Array | None:
        if isinstance(gate, AnnotatedOperation):
            base = self.matrix(gate.base_op, place, depth + 1)
            return None if base is None else _modified(base, gate.modifiers)
        if gate.is_parameterized():
            raise InputError(f"{place} has a parameter with no value. Give it one with assign_parameters.")
        if _has_own_matrix(gate) or (definition := _definition(gate)) is None:
            return None if device_instruction(gate) else _own_matrix(gate, place)
        product = Operator(np.eye(2**gate.num_qubits) * np.exp(1j * float(definition.global_phase)))
        for item in definition.data:
            if (factor := self.matrix(item.operation, place, depth + 1)) is None:
                return None
            qubits = [definition.find_bit(qubit).index for qubit in item.qubits]
            product = product.compose(Operator(factor), qubits) if qubits else product * factor[0, 0]
        return np.asarray(product.data)


def length(values: Sequence[int]) -> int:
    """Like `len`, which fails on a range of more than 2^63."""
    return max(0, -((values.start - values.stop) // values.step)) if isinstance(values, range) else len(values)


def body_of(operation: Any, place: Place) -> QuantumCircuit:
    """The circuit that an operation stands for, if it has no matrix."""
    if isinstance(operation, Clifford):
        return operation.to_circuit()
    if isinstance(operation, PermutationGate):
        return LinearFunction(operation).definition
    if isinstance(operation, WhileLoopOp | BreakLoopOp | ContinueLoopOp):
        raise InputError(f"{place} lets outcomes decide how often a loop runs, which Stim cannot follow.")
    if isinstance(operation, AnnotatedOperation):
        return _modified_body(operation, place)
    if _is_standard(operation):
        raise not_clifford(place)
    if (definition := _definition(operation)) is None:
        raise InputError(f"{place} is no gate, measurement, reset, delay or barrier, so Stim cannot follow it.")
    return definition


def _definition(operation: Any) -> QuantumCircuit | None:
    return getattr(operation, "definition", None)


def _is_standard(operation: Any) -> bool:
    standard = STANDARD_GATES.get(operation.name)
    return standard is not None and standard.base_class is getattr(operation, "base_class", None)


def _has_own_matrix(operation: Any) -> bool:
    return _is_standard(operation) or (isinstance(operation, UnitaryGate) and operation.num_qubits <= 2)


def _own_matrix(gate: Gate, place: Place) -> Array:
    """A gate that has nothing but a standard name, as an opaque one of OpenQASM does, is that standard gate."""
    if not hasattr(gate, "__array__"):
        standard = STANDARD_GATES.get(gate.name)
        if standard is None or (standard.num_qubits, len(standard.params)) != (gate.num_qubits, len(gate.params)):
            raise InputError(f"{place} has no definition, so there is no telling what it does.")
        gate = standard.base_class(*gate.params)
    if not all(np.isfinite(value).all() for value in gate.params if isinstance(value, float | np.ndarray)):
        raise InputError(f"{place} has an angle that is no finite number.")
    return np.asarray(gate.to_matrix())


def _modified(matrix: Array, modifiers: Sequence[Any]) -> Array:
    for modifier in modifiers:
        if isinstance(modifier, InverseModifier):
            matrix = matrix.conj().T
        elif isinstance(modifier, ControlModifier):
            is_on = np.arange(2**modifier.num_ctrl_qubits) == modifier.ctrl_state
            matrix = np.kron(matrix, np.diag(is_on)) + np.kron(np.eye(len(matrix)), np.diag(~is_on))
        else:
            matrix = np.asarray(Operator(matrix).power(modifier.power).data)
    return matrix


def _modified_body(operation: AnnotatedOperation, place: Place) -> QuantumCircuit:
    """With its last modifier applied. A gate with two controls, or a root of a wide one, is taken as not Clifford."""
    *earlier, last = operation.modifiers or [None]
    base = AnnotatedOperation(operation.base_op, earlier) if earlier else operation.base_op
    body = QuantumCircuit(operation.num_qubits)
    if isinstance(last, ControlModifier):
        if last.num_ctrl_qubits > 1:
            raise not_clifford(place)
        inner = body_of(base, place)
        for item in inner.data:
            qubits = [0, *(1 + inner.find_bit(qubit).index for qubit in item.qubits)]
            body.append(AnnotatedOperation(item.operation, last), qubits, copy=False)
        body.append(AnnotatedOperation(STANDARD_GATES["global_phase"].base_class(inner.global_phase), last), [0])
    elif isinstance(last, InverseModifier):
        inner = body_of(base, place)
        for item in reversed(inner.data):
            undone = item.operation if device_instruction(item.operation) in ("delay", "barrier") else None
            qubits = [inner.find_bit(qubit).index for qubit in item.qubits]
            body.append(undone or AnnotatedOperation(item.operation, last), qubits, copy=False)
        body.global_phase = -inner.global_phase
    else:
        power = 1 if last is None else last.power
        if power != int(power):
            raise not_clifford(place)
        for _ in range(abs(int(power))):
            body.append(base if power > 0 else AnnotatedOperation(base, InverseModifier()), body.qubits, copy=False)
    return body
