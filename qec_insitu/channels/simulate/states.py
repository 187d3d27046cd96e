"""Exact syndromes from a density matrix. It shares no mathematics with the likelihood, which it is there to check."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from qec_insitu.arrays import Array
from qec_insitu.channels.model.channels import FLIPS, RATES, TURNS, Term
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.settings import Settings

_PAULI = {"I": np.eye(2), "X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}

_EMPTY = 1e-9
"""A projector's trace is a whole number, so one below this is 0."""


class _Operator(NamedTuple):
    """The matrix of a Pauli word, which has one entry in each row."""

    column: Array
    """[row]: where the entry is."""
    value: Array
    """[row]."""

    @classmethod
    def of(cls, word: str) -> _Operator:
        column = np.zeros(1, int)
        value = np.ones(1, complex)
        for letter in word:  # A Kronecker product.
            own_column = abs(_PAULI[letter]).argmax(axis=1)
            own_value = _PAULI[letter][[0, 1], own_column]
            column = (2 * column[:, None] + own_column).ravel()
            value = np.outer(value, own_value).ravel()
        return cls(column, value)

    def project(self, state: Array) -> Array:
        """½(1 + g) ρ. Projectors that commute need act on one side only, under a trace."""
        return (state + self.value[:, None] * state[self.column]) / 2


def measured_distribution(code: Code, physics: Array, setting: Settings) -> Array:
    """[syndrome]: prepares the maximally mixed logical state, runs the channel, and measures each stabilizer."""
    state, stabilizers = _logical_state(code)
    (tau,) = setting.tau
    (omega_c,) = setting.omega_c
    for qubit in range(code.qubits):
        process = _process(physics[qubit % len(physics)], tau, omega_c[qubit % len(omega_c)])
        state = _after_process(state, process, qubit)
    state = _after_pair_flips(state, physics[0], tau, code.qubits)
    probabilities = np.maximum(list(_outcomes(state, stabilizers)), 0)
    return _as_read(probabilities / probabilities.sum(), physics[0, Term.READOUT], len(stabilizers))


def _as_read(probabilities: Array, readout: float, bits: int) -> Array:
    """[syndrome], after the readout error of each bit."""
    by_bit = probabilities.reshape([2] * bits)
    for axis in range(bits):
        by_bit = by_bit + readout * (np.flip(by_bit, axis) - by_bit)
    return by_bit.ravel()


def _logical_state(code: Code) -> tuple[Array, list[_Operator]]:
    """The density matrix, and the stabilizers with the signs that it satisfies."""
    state = np.eye(2**code.qubits, dtype=complex)
    stabilizers = []
    for word in code.stabilizers:
        stabilizer = _Operator.of(word)
        if abs(np.trace(stabilizer.project(state))) < _EMPTY:  # The other stabilizers fix this one to −1.
            stabilizer = _Operator(stabilizer.column, -stabilizer.value)
        state = stabilizer.project(state)
        stabilizers.append(stabilizer)
    return state / np.trace(state), stabilizers


def _process(physics: Array, tau: float, omega_c: Array) -> Array:
    """One qubit's superoperator, as [row, column, row before, column before].

    It is the Pauli errors, then dρ/dt = −i[½ ω·σ, ρ] + 2 Σ γ_j (σ_j ρ σ_j − ρ).
    """
    sigma = np.array([_PAULI[letter] for letter in "XYZ"])
    identity = _PAULI["I"]
    jumps = np.array([np.kron(pauli, pauli.conj()) - np.eye(4) for pauli in sigma])  # σ_j ρ σ_j − ρ.
    hamiltonian = np.tensordot(physics[TURNS] - omega_c, sigma, 1) / 2
    rotation = -1j * (np.kron(hamiltonian, identity) - np.kron(identity, hamiltonian.T))
    dissipation = np.tensordot(2 * physics[RATES], jumps, 1)
    pauli_errors = np.eye(4) + np.tensordot(physics[FLIPS], jumps, 1)
    return np.asarray(expm(tau * (rotation + dissipation)) @ pauli_errors).reshape(2, 2, 2, 2)


def _after_process(state: Array, process: Array, qubit: int) -> Array:
    # The qubit's row bit and column bit get axes of their own. The other qubits' bits lie before, between and after.
    blocks = state.reshape(2**qubit, 2, len(state) // 2, 2, -1)
    return np.einsum("abcd,icjdk->iajbk", process, blocks, optimize=True).reshape(state.shape)


def _after_pair_flips(state: Array, physics: Array, tau: float, qubits: int) -> Array:
    probability = 0.5 - (0.5 - physics[Term.PAIR_FLIP]) * np.exp(-4 * physics[Term.PAIR_RATE] * tau)
    if not probability:
        return state
    for first in range(qubits - 1):
        flipped = _Operator.of(("I" * first + "XX").ljust(qubits, "I")).column
        state = (1 - probability) * state + probability * state[flipped][:, flipped]
    return state


def _outcomes(state: Array, stabilizers: list[_Operator]) -> Iterator[float]:
    """The probability of each syndrome, in counting order."""
    if not stabilizers:
        yield np.trace(state).real
        return
    first, *rest = stabilizers
    satisfied = first.project(state)
    yield from _outcomes(satisfied, rest)
    yield from _outcomes(state - satisfied, rest)
