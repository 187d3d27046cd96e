"""Turns a Qiskit circuit of Clifford gates into a Stim circuit that remembers its classical registers."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import stim
from qiskit.circuit import ClassicalRegister, Clbit, Gate, IfElseOp, QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qec_insitu import limits
from qec_insitu.annotation.cliffords import Recipe, commuting_part, one_qubit_gate, two_qubit_gate
from qec_insitu.annotation.steps import BARRIER, DELAY, Step, stim_circuit
from qec_insitu.arrays import Array
from qec_insitu.data.shots.classical_bits import Bit, declaration
from qec_insitu.errors import InputError, listing

_LOOSE_BITS = "clbits"
"""The register that stands for all the classical bits, if some are in none."""
_IDENTITY = np.eye(2)


class _Place(NamedTuple):
    """An instruction of the user's circuit, as a message names it."""

    number: int
    operation: Any
    qubits: Sequence[int]

    def __str__(self) -> str:
        angles = [f"{value:.6g}" if isinstance(value, float) else str(value) for value in self._angles()]
        name = f"{self.operation.name}({', '.join(angles)})" if angles else self.operation.name
        return f"{name} on qubit{'s' * (len(self.qubits) > 1)} {listing(self.qubits)} (instruction {self.number:,})"

    def _angles(self) -> list[Any]:
        values = getattr(self.operation, "params", [])
        return [value for value in values if isinstance(value, int | float) or hasattr(value, "is_real")]


class _Run(NamedTuple):
    """Gates in a row on one qubit. A transpiler's angles need be Clifford only when they are taken together."""

    matrix: Array = _IDENTITY
    culprit: _Place | None = None
    """The gate since which the product has not been Clifford."""


def from_qiskit(circuit: QuantumCircuit) -> stim.Circuit:
    """Qubits keep their indices, which after transpiling are the device's."""
    sizes, bits = _classical_bits(circuit)
    translator = _Translator()
    for number, instruction in enumerate(circuit.data):
        qubits = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        place = _Place(number, instruction.operation, qubits)
        translator.take(instruction.operation, qubits, {clbit: bits[clbit] for clbit in instruction.clbits}, place)
    result = stim.Circuit()
    for name, size in sizes.items():
        result.append(declaration(name, size))
    return result + stim_circuit(translator.finished())


def _classical_bits(circuit: QuantumCircuit) -> tuple[dict[str, int], dict[Clbit, Bit]]:
    """The registers' sizes, and each bit's place. Counts follow the bits' own order, so registers must do so too."""
    registers = {register.name: list(register) for register in circuit.cregs if len(register)}
    if [clbit for members in registers.values() for clbit in members] != list(circuit.clbits):
        registers = {_LOOSE_BITS: list(circuit.clbits)}
    bits = {clbit: Bit(name, place) for name, members in registers.items() for place, clbit in enumerate(members)}
    return {name: len(members) for name, members in registers.items()}, bits


class _Translator:
    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._runs: dict[int, _Run] = {}
        self._written: set[Bit] = set()
        self._recipes: dict[bytes, Recipe | None] = {}

    def take(self, operation: Any, qubits: list[int], bits: dict[Clbit, Bit], place: _Place, depth: int = 0) -> None:
        """`place` is the outermost instruction that holds this one."""
        limits.NESTING.check(depth, place)
        name = re.sub(r"_\d+$", "", operation.name)  # IBM's mid-circuit measurement is measure_2.
        if name == "measure":
            self._measure(qubits[0], *bits.values(), place=place)
        elif name in ("reset", "delay", "barrier"):
            self._add(Step({"reset": "R", "delay": DELAY, "barrier": BARRIER}[name], tuple(qubits)))
        elif name.startswith(("global_phase", "save_")):
            return  # Neither a phase nor a simulator's snapshot does anything.
        elif isinstance(operation, IfElseOp):
            self._feed_back(operation, qubits, bits, place)
        elif isinstance(operation, Gate) and len(qubits) == 1:
            self._turn(qubits[0], _matrix_of(operation, place), place)
        elif isinstance(operation, Gate) and len(qubits) == 2:
            self._entangle(qubits, _matrix_of(operation, place), place)
        else:
            for body in _bodies_of(operation, place):
                for inner, own_qubits, own_bits in _instructions_of(body, qubits, list(bits.values())):
                    self.take(inner, own_qubits, own_bits, place, depth + 1)

    def finished(self) -> list[Step]:
        self._end_runs(list(self._runs))
        return self._steps

    def _turn(self, qubit: int, matrix: Array, place: _Place) -> None:
        run = self._runs.get(qubit, _Run())
        product = matrix @ run.matrix
        self._runs[qubit] = _Run(product, None if one_qubit_gate(product) else run.culprit or place)

    def _entangle(self, qubits: list[int], matrix: Array, place: _Place) -> None:
        if (key := matrix.tobytes()) not in self._recipes:
            self._recipes[key] = two_qubit_gate(matrix)
        if (recipe := self._recipes[key]) is None:
            raise _not_clifford(place)

        def turn(matrices: Sequence[Array]) -> None:
            for qubit, own in zip(qubits, matrices, strict=True):
                if one_qubit_gate(own) != "I":
                    self._turn(qubit, own, place)

        turn(recipe.before)
        # A transpiler may leave any angle on one side of the gate, if it commutes with it, and undo it on the other.
        carried = {}
        for side, qubit in enumerate(qubits):
            run = self._runs.get(qubit, _Run())
            if run.culprit and (rotation := commuting_part(run.matrix, recipe.name, side)) is not None:
                self._runs[qubit] = _Run(rotation.conj().T @ run.matrix)
                carried[qubit] = _Run(rotation, run.culprit)
        self._add(Step(recipe.name, tuple(qubits)))
        self._runs |= carried
        turn(recipe.after)

    def _measure(self, qubit: int, bit: Bit, *, place: _Place) -> None:
        if bit in self._written:
            raise InputError(
                f"{place} writes {bit} a second time, and a result keeps only the last value. "
                "Give each measurement a bit of its own."
            )
        self._written.add(bit)
        self._add(Step("M", (qubit,), bit))

    def _feed_back(self, operation: IfElseOp, qubits: list[int], bits: dict[Clbit, Bit], place: _Place) -> None:
        """The branch for 0 is applied always, and what the other adds to it is controlled by the bit."""
        clbit, value = _condition_of(operation.condition, place)
        if_true, if_false, *_ = *(_matrices_of(body, qubits, place) for body in operation.blocks), {}
        if_one, if_zero = (if_true, if_false) if value else (if_false, if_true)
        for qubit in qubits:
            if qubit in if_zero:
                self._turn(qubit, if_zero[qubit], place)
            change = one_qubit_gate(if_one.get(qubit, _IDENTITY) @ if_zero.get(qubit, _IDENTITY).conj().T)
            if change not in ("I", "X", "Y", "Z"):
                raise _not_feedback(place)
            if change != "I" and bits[clbit] in self._written:  # Until it is written, a bit is 0.
                self._add(Step(change, (qubit,), bits[clbit]))

    def _add(self, step: Step) -> None:
        self._end_runs(step.qubits)
        self._steps.append(step)

    def _end_runs(self, qubits: Sequence[int]) -> None:
        for qubit in qubits:
            if run := self._runs.pop(qubit, None):
                if (name := one_qubit_gate(run.matrix)) is None:
                    raise _not_clifford(run.culprit)
                self._steps.append(Step(name, (qubit,)))


def _instructions_of(
    body: QuantumCircuit, qubits: Sequence[int], bits: Sequence[Bit]
) -> Iterator[tuple[Any, list[int], dict[Clbit, Bit]]]:
    """Those of an inner circuit, on the outer one's qubits and bits."""
    for instruction in body.data:
        own_bits = {clbit: bits[body.find_bit(clbit).index] for clbit in instruction.clbits}
        yield instruction.operation, [qubits[body.find_bit(qubit).index] for qubit in instruction.qubits], own_bits


def _bodies_of(operation: Any, place: _Place) -> list[QuantumCircuit]:
    """The circuits that an operation stands for, one after another."""
    if operation.name == "box":
        return list(operation.blocks)
    if operation.name == "for_loop":
        limits.OPERATIONS.check(len(operation.params[0]) * max(len(operation.blocks[0].data), 1), place)
        return list(operation.blocks) * len(operation.params[0])
    if operation.name == "clifford":
        return [operation.to_circuit()]
    if (definition := getattr(operation, "definition", None)) is None:
        raise InputError(f"{place} is no gate, measurement, reset, delay or barrier, so Stim cannot follow it.")
    return [definition]


def _matrix_of(gate: Gate, place: _Place) -> Array:
    if gate.is_parameterized():
        raise InputError(f"{place} has a parameter with no value. Give it one with assign_parameters.")
    try:
        return np.asarray(Operator(gate).data)
    except QiskitError:
        raise InputError(f"{place} has no definition, so there is no telling what it does.") from None


def _condition_of(condition: Any, place: _Place) -> tuple[Clbit, bool]:
    """The one bit that is tested, and the value that it is tested for."""
    match condition:
        case (Clbit() as clbit, value):
            return clbit, bool(value)
        case (ClassicalRegister(size=1) as register, value):
            return register[0], bool(value)
        case expr.Var(var=bits):
            return _condition_of((bits, True), place)
        case expr.Cast(operand=operand):
            return _condition_of(operand, place)
        case expr.Unary(op=expr.Unary.Op.LOGIC_NOT | expr.Unary.Op.BIT_NOT, operand=operand):
            clbit, value = _condition_of(operand, place)
            return clbit, not value
        case expr.Binary(op=expr.Binary.Op.EQUAL, left=expr.Var(var=bits), right=expr.Value(value=value)):
            return _condition_of((bits, value), place)
    raise _not_feedback(place)


def _matrices_of(body: QuantumCircuit, qubits: Sequence[int], place: _Place) -> dict[int, Array]:
    """The matrix that a branch applies to each qubit."""
    matrices: dict[int, Array] = {}
    for instruction in body.data:
        operation = instruction.operation
        if operation.name in ("delay", "barrier"):
            continue
        if not isinstance(operation, Gate) or operation.num_qubits != 1:
            raise _not_feedback(place)
        qubit = qubits[body.find_bit(instruction.qubits[0]).index]
        matrices[qubit] = _matrix_of(operation, place) @ matrices.get(qubit, _IDENTITY)
    return matrices


def _not_clifford(place: _Place | None) -> InputError:
    return InputError(
        f"{place} is not a Clifford gate. Detectors are found only in circuits of Clifford gates, such as h, s, sx, "
        "cx, cz, ecr, and rotations by multiples of π/2. If the transpiler made it, use optimization_level=1."
    )


def _not_feedback(place: _Place) -> InputError:
    return InputError(f"{place} is not a Pauli gate that one bit controls, which is the only feedback that Stim has.")
