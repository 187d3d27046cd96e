"""Makes Stim's gates of rotations that are Clifford only when they are taken together.

A transpiler may put any angle before a delay, a decoupling pulse or an entangling gate, and undo it afterwards.
So each run of gates U on a qubit is written as the nearest Clifford gate C, and the remainder U C† is carried forward.
It must cancel, or else reach a reset, the end, or a measurement that it commutes with.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.annotation.cliffords import (
    TOLERANCE,
    Recipe,
    gate_matrix,
    nearest_gate,
    nearest_on_eigenstates,
    one_qubit_gate,
    two_qubit_gate,
)
from qec_insitu.annotation.steps import BARRIER, DELAY, Step
from qec_insitu.arrays import Array
from qec_insitu.errors import InputError

_IDENTITY = np.eye(2)
_MOST_SIMULATED = 10_000
"""Qubits. A stabilizer state of this many takes 50 MB, which grows as their square."""


class Unitary(NamedTuple):
    """Any gate of one qubit, or one of two that is not Clifford."""

    qubits: tuple[int, ...]
    matrix: Array
    place: object
    """Names the user's instruction in a message."""


class _Run(NamedTuple):
    """What has been done to a qubit and is not yet written."""

    matrix: Array = _IDENTITY
    culprit: object = None
    """The gate since which the product has not been Clifford."""
    gates: tuple[str, ...] = ()
    """The user's names for them. With none, it is a remainder alone."""


class _Pair(NamedTuple):
    """A remainder that entangles two qubits, as one does inside a swap that is made of three gates."""

    qubits: tuple[int, ...]
    matrix: Array
    culprit: object
    has_gates: bool = False
    """Whether it holds a gate of two qubits that is not yet written."""

    def ordered(self, first: int) -> "_Pair":
        """With that qubit as the lowest bit of the matrix's indices."""
        if self.qubits[0] == first:
            return self
        return self._replace(qubits=self.qubits[::-1], matrix=gate_matrix("SWAP") @ self.matrix @ gate_matrix("SWAP"))


def not_clifford(place: object) -> InputError:
    return InputError(
        f"{place} is not a Clifford gate, and no later gate undoes it. Detectors are found only in circuits of "
        "Clifford gates, such as h, s, sx, cx, cz, ecr, and rotations by multiples of π/2."
    )


def steps_of(recipe: Recipe, qubits: tuple[int, ...], place: object) -> list[Unitary | Step]:
    def on_each(matrices: Sequence[Array]) -> list[Unitary]:
        gates = (Unitary((qubit,), matrix, place) for qubit, matrix in zip(qubits, matrices, strict=True))
        return [gate for gate in gates if one_qubit_gate(gate.matrix) != "I"]

    return [*on_each(recipe.before), Step(recipe.name, qubits, stands_for=(_name(place),)), *on_each(recipe.after)]


def clifford_steps(steps: Sequence[Unitary | Step]) -> list[Step]:
    """Steps with the same outcomes, and with the same unitary wherever that is Clifford.

    Where it is not, the state may still be: a rotation does nothing to its own eigenstate, as rz does after a reset.
    """
    try:
        return _Rounding(None).of(steps)
    except InputError:
        if len({qubit for step in steps for qubit in step.qubits}) > _MOST_SIMULATED:
            raise
    return _Rounding(_State()).of(steps)


class _State:
    """The stabilizers of the steps written so far. Their signs do not matter, so neither does feedback or noise."""

    def __init__(self) -> None:
        self._simulator = stim.TableauSimulator(seed=0)
        self._index: dict[int, int] = {}

    def follow(self, step: Step) -> None:
        if step.name not in (BARRIER, DELAY):
            self._simulator.do(stim.CircuitInstruction(step.name, [self._index_of(qubit) for qubit in step.qubits]))

    def axis(self, qubit: int) -> Array | None:
        """The Pauli matrix of which that qubit alone is an eigenstate, if there is one."""
        pauli = self._simulator.peek_bloch(self._index_of(qubit))[0]
        return gate_matrix("IXYZ"[pauli]) if pauli else None

    def _index_of(self, qubit: int) -> int:
        return self._index.setdefault(qubit, len(self._index))


class _Rounding:
    def __init__(self, state: _State | None) -> None:
        self._state = state
        self._written: list[Step] = []
        self._runs: dict[int, _Run] = {}
        self._pairs: dict[int, _Pair] = {}
        """By each of its qubits. It comes before their runs."""

    def of(self, steps: Sequence[Unitary | Step]) -> list[Step]:
        for step in steps:
            if isinstance(step, Step):
                self._take_step(step)
            elif len(step.qubits) == 1:
                self._extend_run(step)
            else:
                self._extend_pair(step)
        for qubit in list(self._runs):
            self._end_run(qubit)
        if self._pairs:
            raise not_clifford(next(iter(self._pairs.values())).culprit)
        return self._written

    def _write(self, step: Step) -> None:
        self._written.append(step)
        if self._state:
            self._state.follow(step)

    def _take_step(self, step: Step) -> None:
        for qubit in step.qubits:
            self._end_run(qubit)
        if step.name in (BARRIER, DELAY):
            pass
        elif len(step.qubits) == 1:
            self._carry_past(step)
        elif pair := self._take_remainder(step.qubits):
            gate = gate_matrix(step.name)
            self._keep_pair(pair._replace(matrix=gate @ pair.matrix @ gate.conj().T))  # G R = (G R G†) G
        self._write(step)

    def _extend_run(self, gate: Unitary) -> None:
        (qubit,) = gate.qubits
        run = self._runs.get(qubit, _Run())
        product = gate.matrix @ run.matrix
        culprit = None if one_qubit_gate(product) else run.culprit or gate.place
        self._runs[qubit] = _Run(product, culprit, (*run.gates, _name(gate.place)))

    def _extend_pair(self, gate: Unitary) -> None:
        """With a gate that is not Clifford, as each half of an echoed one is."""
        for qubit in gate.qubits:
            self._end_run(qubit)
        pair = self._take_remainder(gate.qubits) or _Pair(gate.qubits, np.eye(4), gate.place)
        self._settle(pair._replace(matrix=gate.matrix @ pair.matrix, has_gates=True))

    def _end_run(self, qubit: int) -> None:
        """Writes its Clifford gate, and keeps the remainder."""
        if (run := self._runs.pop(qubit, None)) is None:
            return
        if qubit in self._pairs:
            pair = self._take_pair(qubit)
            product = np.kron(_IDENTITY, run.matrix) @ pair.matrix
            name = nearest_gate(np.einsum("aiaj->ij", product.reshape(2, 2, 2, 2)))  # Traced over the other qubit.
            self._write(Step(name, (qubit,), stands_for=run.gates))
            self._settle(pair._replace(matrix=product @ np.kron(_IDENTITY, gate_matrix(name).conj().T)))
            for each in pair.qubits:  # The pair may have come apart, into remainders that hold Clifford gates.
                if each in self._runs and not self._runs[each].gates:
                    self._end_run(each)
            return
        axis = self._state.axis(qubit) if self._state and run.culprit else None
        matrix = run.matrix if axis is None else nearest_on_eigenstates(run.matrix, axis)
        name = nearest_gate(matrix)
        if run.culprit:
            self._keep(qubit, matrix @ gate_matrix(name).conj().T, run.culprit)
        if run.gates or name != "I":
            self._write(Step(name, (qubit,), stands_for=run.gates))

    def _carry_past(self, step: Step) -> None:
        """A measurement, a reset or feedback."""
        (qubit,) = step.qubits
        if qubit in self._pairs:
            raise not_clifford(self._pairs[qubit].culprit)
        if (run := self._runs.get(qubit)) is None:
            return
        if step.name != "R" and not _commute(run.matrix, gate_matrix("Z" if step.name == "M" else step.name)):
            raise not_clifford(run.culprit)
        if step.name in ("M", "R"):
            del self._runs[qubit]

    def _take_pair(self, first: int) -> _Pair:
        pair = self._pairs.pop(first).ordered(first)
        del self._pairs[pair.qubits[1]]
        return pair

    def _take_remainder(self, qubits: tuple[int, ...]) -> _Pair | None:
        """Removes that of two qubits whose runs have ended. None if they have none."""
        for qubit in qubits:
            if qubit in self._pairs and set(self._pairs[qubit].qubits) != set(qubits):
                raise not_clifford(self._pairs[qubit].culprit)
        if qubits[0] in self._pairs:
            return self._take_pair(qubits[0])
        first, second = (self._runs.pop(qubit, _Run()) for qubit in qubits)
        culprit = first.culprit or second.culprit
        return _Pair(qubits, np.kron(second.matrix, first.matrix), culprit) if culprit else None

    def _keep(self, qubit: int, remainder: Array, culprit: object) -> None:
        if one_qubit_gate(remainder) != "I":
            self._runs[qubit] = _Run(remainder, culprit)

    def _keep_pair(self, pair: _Pair) -> None:
        if any(qubit in self._runs for qubit in pair.qubits) or (factors := _factors(pair.matrix)) is None:
            self._pairs |= dict.fromkeys(pair.qubits, pair)
            return
        for qubit, factor in zip(pair.qubits, factors, strict=True):
            self._keep(qubit, factor, pair.culprit)

    def _settle(self, pair: _Pair) -> None:
        """Gates of two qubits that have become Clifford together are written as one."""
        if not pair.has_gates or (recipe := two_qubit_gate(pair.matrix)) is None:
            self._keep_pair(pair)
            return
        for step in steps_of(recipe, pair.qubits, pair.culprit):
            name = step.name if isinstance(step, Step) else nearest_gate(step.matrix)
            self._write(Step(name, step.qubits, stands_for=(_name(pair.culprit),)))


def _name(place: object) -> str:
    """The gates that a branch comes to have only a text for their place."""
    return getattr(place, "gate", "if")


def _commute(first: Array, second: Array) -> bool:
    return bool(np.abs(first @ second - second @ first).max() < TOLERANCE)


def _factors(matrix: Array) -> tuple[Array, Array] | None:
    """The gates of the first qubit and the second, if a unitary of two qubits is their product."""
    by_qubit = matrix.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)  # [second's entry, first's entry]
    second, weights, first = np.linalg.svd(by_qubit)
    if weights[1] > TOLERANCE:
        return None
    return first[0].reshape(2, 2) * np.sqrt(2), second[:, 0].reshape(2, 2) * np.sqrt(2)
