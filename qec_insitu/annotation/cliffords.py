"""Stim's gates for a unitary matrix of one or two qubits."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array

TOLERANCE = 1e-4
"""On a matrix's entries. It passes an angle that was printed with five digits, and no rotation that was meant."""
_AXIS_PERMUTATIONS = ("I", "H", "S", "SQRT_X", "C_XYZ", "C_ZYX")
"""Every Clifford gate of one qubit is one of these and a Pauli."""
_ENTANGLERS = ("CZ", "ISWAP", "SWAP", "II")
"""Every Clifford gate of two qubits is one of these between gates of one qubit."""


class Recipe(NamedTuple):
    """A gate of two qubits, as one of Stim's between matrices on each qubit."""

    before: tuple[Array, Array]
    name: str
    after: tuple[Array, Array]


def one_qubit_gate(matrix: Array) -> str | None:
    """Its name in Stim, or None if it is not Clifford.

    >>> one_qubit_gate(np.diag([1, 1j])), one_qubit_gate(np.diag([1, 1j**0.5]))
    ('S', None)
    """
    name = nearest_gate(matrix)
    return name if _equal_but_for_phase(gate_matrix(name), matrix) else None


def nearest_gate(matrix: Array) -> str:
    """The Clifford gate C of one qubit with the largest |tr(C† matrix)|. Rounding errors do not decide a tie."""
    names, matrices = _one_qubit_gates()
    overlaps = np.abs(np.einsum("gij,ij->g", matrices.conj(), matrix))
    return names[int((overlaps > overlaps.max() - TOLERANCE).argmax())]


def nearest_on_eigenstates(matrix: Array, pauli: Array) -> Array:
    """Of the gates that do the same as `matrix` to each eigenstate of `pauli`, the one nearest to a Clifford gate."""
    projectors = np.array([np.eye(2) + pauli, np.eye(2) - pauli]) / 2
    overlaps = np.einsum("gij,sij->gs", _one_qubit_gates()[1].conj(), matrix @ projectors)  # [gate, eigenstate]
    with_free_phases, as_it_is = np.abs(overlaps).sum(axis=1), np.abs(overlaps.sum(axis=1))
    nearest = np.where(with_free_phases > with_free_phases.max() - TOLERANCE, as_it_is, -1).round(6).argmax()
    return np.asarray(matrix @ np.einsum("s,sij->ij", np.exp(-1j * np.angle(overlaps[nearest])), projectors))


@functools.cache
def gate_matrix(name: str) -> Array:
    """Of one of Stim's gates."""
    return _matrix_of(stim.Tableau.from_named_gate(name))


def two_qubit_gate(matrix: Array) -> Recipe | None:
    """None if it is not Clifford. As in Qiskit, the first qubit is the lowest bit of the matrix's indices."""
    try:
        tableau = stim.Tableau.from_unitary_matrix(matrix, endian="little")
    except ValueError:
        return None
    # Stim rounds some other gates to the nearest Clifford one.
    return _recipe(tableau) if _equal_but_for_phase(_matrix_of(tableau), matrix) else None


def _recipe(tableau: stim.Tableau) -> Recipe:
    nothing = (np.eye(2), np.eye(2))
    if names := [name for name, named in _named_gates(2).items() if named == tableau]:
        return Recipe(nothing, names[0], nothing)
    for name, *turns in itertools.product(_ENTANGLERS, _AXIS_PERMUTATIONS, _AXIS_PERMUTATIONS):
        first, second = map(stim.Tableau.from_named_gate, turns)
        rest = (first + second).then(stim.Tableau.from_named_gate(name)).inverse().then(tableau)
        after = [_on_one_qubit(rest, qubit) for qubit in (0, 1)]
        if after[0] is not None and after[1] is not None:
            return Recipe((_matrix_of(first), _matrix_of(second)), name, (_matrix_of(after[0]), _matrix_of(after[1])))
    raise AssertionError("the entanglers cover every Clifford gate of two qubits")


def _on_one_qubit(tableau: stim.Tableau, qubit: int) -> stim.Tableau | None:
    """What a gate of two qubits does to one, if that does not reach the other."""
    x, z = tableau.x_output(qubit), tableau.z_output(qubit)
    if x[1 - qubit] or z[1 - qubit]:
        return None
    x, z = (stim.PauliString([image[qubit]]) * image.sign for image in (x, z))
    return stim.Tableau.from_conjugated_generators(xs=[x], zs=[z])


def _equal_but_for_phase(first: Array, second: Array) -> bool:
    phase = np.exp(1j * np.angle(np.vdot(first, second)))
    return bool(np.abs(phase * first - second).max() < TOLERANCE)


def _matrix_of(tableau: stim.Tableau) -> Array:
    """Stim gives single precision, whose errors would add up over a long run of gates."""
    matrix = tableau.to_unitary_matrix(endian="little").astype(complex)
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left @ right)


@functools.cache
def _named_gates(qubits: int) -> dict[str, stim.Tableau]:
    gates = [gate for gate in stim.gate_data().values() if gate.is_unitary and not gate.takes_pauli_targets]
    return {gate.name: gate.tableau for gate in gates if len(gate.tableau) == qubits}


@functools.cache
def _one_qubit_gates() -> tuple[list[str], Array]:
    gates = _named_gates(1)
    return list(gates), np.array([_matrix_of(tableau) for tableau in gates.values()])
