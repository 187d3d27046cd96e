"""What a dynamic circuit does, instruction by instruction, with its branches turned into Stim's feedback."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.annotation.classical import (
    ONE,
    ZERO,
    Polynomial,
    Value,
    binary,
    both,
    either,
    is_parity,
    outcome,
    truth,
)
from qec_insitu.annotation.cliffords import Recipe, gate_matrix, one_qubit_gate, two_qubit_gate
from qec_insitu.annotation.rounding import Unitary, clifford_steps, steps_of
from qec_insitu.annotation.steps import BARRIER, DELAY, Step, stim_circuit
from qec_insitu.arrays import Array
from qec_insitu.dem.classical_bits import Bit, declaration
from qec_insitu.dem.register_names import LOOSE_BITS
from qec_insitu.errors import InputError

Body = Callable[[], None]
"""Adds a branch's instructions to the trace."""

_PAULIS = {(False, False): "I", (True, False): "X", (True, True): "Y", (False, True): "Z"}
"""By whether they hold an X and a Z."""
_X_AND_Z = {name: parts for parts, name in _PAULIS.items()}


class _Feedback(NamedTuple):
    """The gate X^x Z^z."""

    x: Polynomial = ZERO
    z: Polynomial = ZERO
    place: object = None


class _Reading(NamedTuple):
    """A measurement, or a Pauli gate that it controls, before it is known which bit ends up with its outcome."""

    name: str
    qubit: int
    measurement: int


class _Block:
    """The effect of the whole circuit, or of one branch."""

    def __init__(self) -> None:
        self.steps: list[Unitary | Step | _Reading] = []
        self.feedback: dict[int, _Feedback] = {}
        """By qubit. It is held back while it is no parity, since the next condition may make it one."""
        self.stored: dict[Hashable, Polynomial] = {}

    def gate_on(self, qubit: int) -> Array:
        product = np.eye(2)
        for step in self.steps:
            if isinstance(step, Unitary) and step.qubits == (qubit,):
                product = step.matrix @ product
        return product


def not_feedback(place: object) -> InputError:
    return InputError(
        f"{place} is not a Pauli gate that one bit controls, or a parity of bits, which is the only feedback that "
        "Stim has."
    )


class Trace:
    """Classical bits are known by their numbers, and a variable's bits by any other key.

    Each `place` names the user's instruction in a message.
    """

    def __init__(self, bits: int, registers: Sequence[tuple[str, Sequence[int]]]) -> None:
        self._sizes = _sizes_in_order(bits, registers)
        self._bits = [Bit(name, place) for name, size in self._sizes.items() for place in range(size)]
        self._blocks = [_Block()]
        """The circuit's, and those of the branches that are open."""
        self._recipes: dict[bytes, Recipe | None] = {}
        self._measured_into: list[int] = []
        self._overwritten: dict[Polynomial, str] = {}

    def rotate(self, qubit: int, matrix: Array, place: object) -> None:
        block = self._blocks[-1]
        if qubit in block.feedback and one_qubit_gate(matrix) not in _X_AND_Z:
            raise not_feedback(block.feedback[qubit].place)
        block.steps.append(Unitary((qubit,), matrix, place))

    def entangle(self, qubits: tuple[int, ...], matrix: Array, place: object) -> None:
        if (key := matrix.tobytes()) not in self._recipes:
            self._recipes[key] = two_qubit_gate(matrix)
        if (recipe := self._recipes[key]) is None:
            self._add(Unitary(qubits, matrix, place), qubits, place)
            return
        for step in steps_of(recipe, qubits, place):
            if isinstance(step, Unitary):
                self.rotate(step.qubits[0], step.matrix, place)
            elif step.name != "II" or len(self._blocks) == 1:  # A branch may hold a product of Pauli gates.
                self._add(step, qubits, place)

    def measure(self, qubit: int, bit: int, place: object) -> None:
        measurement = len(self._measured_into)
        self._add(_Reading("M", qubit, measurement), [qubit], place)
        self._measured_into.append(bit)
        self.store(bit, outcome(measurement), place)
        if measurement >= len(self._bits):
            self._homes()  # Refuses at once what cannot fit, before a long loop is unrolled.

    def reset(self, qubit: int, place: object) -> None:
        self._add(Step("R", (qubit,)), [qubit], place)

    def delay(self, qubit: int) -> None:
        self._blocks[-1].steps.append(Step(DELAY, (qubit,)))

    def barrier(self, qubits: Sequence[int]) -> None:
        self._blocks[-1].steps.append(Step(BARRIER, tuple(qubits)))

    def read(self, key: Hashable) -> Polynomial:
        """Until it is written, a bit is 0."""
        return next((block.stored[key] for block in reversed(self._blocks) if key in block.stored), ZERO)

    def store(self, key: Hashable, value: Polynomial, place: object) -> None:
        if isinstance(key, int) and self.read(key) not in (ZERO, value):
            self._overwritten[self.read(key)] = f"{place} writes {self._bits[key]} a second time"
        self._blocks[-1].stored[key] = value

    def branch(self, condition: Value, if_true: Body, if_false: Body, place: object) -> None:
        holds = truth(condition)
        self._choose([(holds, if_true), (ONE ^ holds, if_false)], place)

    def switch(
        self, target: Value, cases: Sequence[tuple[Sequence[Value], Body]], default: Body, place: object
    ) -> None:
        taken = ZERO
        branches = []
        for labels, body in cases:
            earlier = taken
            for label in labels:
                taken = either(taken, truth(binary("==", target, label)))
            branches.append((taken ^ earlier, body))
        self._choose([*branches, (ONE ^ taken, default)], place)

    def circuit(self) -> stim.Circuit:
        whole = self._blocks[0]
        if whole.feedback:
            raise not_feedback(next(iter(whole.feedback.values())).place)
        homes = self._homes()
        steps = [
            Step(step.name, (step.qubit,), homes[step.measurement]) if isinstance(step, _Reading) else step
            for step in whole.steps
        ]
        declarations = stim.Circuit()
        for name, size in self._sizes.items():
            declarations.append(declaration(name, size))
        return declarations + stim_circuit(clifford_steps(steps))

    def _add(self, step: Unitary | Step | _Reading, qubits: Sequence[int], place: object) -> None:
        """A step that no condition may control, and that feedback cannot wait for."""
        if len(self._blocks) > 1:
            raise not_feedback(place)
        for qubit in qubits:
            if held := self._blocks[0].feedback.get(qubit):
                raise not_feedback(held.place)
        self._blocks[0].steps.append(step)

    def _choose(self, branches: Sequence[tuple[Polynomial, Body]], place: object) -> None:
        """Exactly one of the conditions holds."""
        possible = [(condition, body) for condition, body in branches if condition != ZERO]
        if len(possible) == 1:
            possible[0][1]()
            return
        effects = []
        for condition, body in possible:
            self._blocks.append(_Block())
            body()
            effects.append((condition, self._blocks.pop()))

        rotated = {step.qubits[0] for _, block in effects for step in block.steps if isinstance(step, Unitary)}
        for qubit in sorted(rotated.union(*(block.feedback for _, block in effects))):
            self._merge_gates(qubit, effects, place)
        for key in {key for _, block in effects for key in block.stored}:
            value = ZERO
            for condition, block in effects:
                value ^= both(condition, block.stored.get(key, self.read(key)))
            self.store(key, value, place)

    def _merge_gates(self, qubit: int, effects: Sequence[tuple[Polynomial, _Block]], place: object) -> None:
        """The branch for outcomes of 0 is applied always, and what each other one adds to it is feedback."""
        always = next(block for condition, block in effects if condition >= ONE).gate_on(qubit)
        if one_qubit_gate(always) != "I":
            self.rotate(qubit, always, str(place))
        x, z, _ = self._blocks[-1].feedback.pop(qubit, _Feedback())
        for condition, block in effects:
            if (added := one_qubit_gate(block.gate_on(qubit) @ always.conj().T)) not in _X_AND_Z:
                raise not_feedback(place)
            inner = block.feedback.get(qubit, _Feedback())
            x ^= both(condition, truth(_X_AND_Z[added][0]) ^ inner.x)
            z ^= both(condition, truth(_X_AND_Z[added][1]) ^ inner.z)
        if len(self._blocks) == 1 and is_parity(x) and is_parity(z):
            for term in sorted(x | z, key=sorted):
                pauli = _PAULIS[term in x, term in z]
                step = _Reading(pauli, qubit, *term) if term else Unitary((qubit,), gate_matrix(pauli), str(place))
                self._blocks[0].steps.append(step)
        elif x or z:
            self._blocks[-1].feedback[qubit] = _Feedback(x, z, place)

    def _homes(self) -> list[Bit]:
        """[measurement]: the bit that ends up with its outcome, which is its own unless a copy was stored."""
        stored = self._blocks[0].stored
        holders = {value: key for key, value in stored.items() if isinstance(key, int)}
        homes = []
        for measurement, own in enumerate(self._measured_into):
            value = outcome(measurement)
            if value not in holders:
                raise InputError(
                    f"{self._overwritten[value]}, and a result keeps only the last value. "
                    "Give each measurement a bit of its own."
                )
            homes.append(self._bits[own if stored[own] == value else holders[value]])
        return homes


def _sizes_in_order(bits: int, registers: Sequence[tuple[str, Sequence[int]]]) -> dict[str, int]:
    """Registers that hold each bit once and in order, as counts do. Bits that are in none get one of ours."""
    sizes: dict[str, int] = {}
    end = 0
    for name, members in registers:
        if not members or list(members) != list(range(members[0], members[0] + len(members))) or members[0] < end:
            continue
        if members[0] > end:
            sizes[f"{LOOSE_BITS}_{end}"] = members[0] - end
        sizes[name] = len(members)
        end = members[-1] + 1
    is_shuffled = end > 0 and any(members and name not in sizes for name, members in registers)
    if is_shuffled and sum(len(members) for _, members in registers) == bits:
        sizes, end = {}, 0  # A backend's result would name these bits wrongly: it lays the registers end to end.
    if end < bits:
        sizes[f"{LOOSE_BITS}_{end}" if sizes else LOOSE_BITS] = bits - end
    return sizes
