"""Risk: the probability that more qubits err in a round than the code is sure to correct."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.model.codes import ERRORS, PAULI_X, Code
from qec_insitu.channels.model.logicals import distance
from qec_insitu.channels.model.qubit import pair_errors, pauli_errors
from qec_insitu.channels.model.settings import Settings


def risk(code: Code, physics: Array, settings: Settings) -> Array:
    """[model, setting], from physics[model, qubit, Term]."""
    return risk_of_errors(code, pauli_errors(physics, settings), pair_errors(physics, settings))


def risk_of_errors(code: Code, errors: Array, pair: Array) -> Array:
    """From errors[..., qubit, Pauli] and pair[...]. The distance is over the Paulis that can occur."""
    possible = tuple(pauli for pauli in ERRORS if errors[..., pauli].any() or (pauli == PAULI_X and pair.any()))
    return excess(errors, pair, code.qubits, correctable=(distance(code, possible) - 1) // 2)


def excess(errors: Array, pair: Array, qubits: int, correctable: int) -> Array:
    """The probability that more than `correctable` qubits err, from errors[..., qubit, Pauli] and pair[...].

    It passes along the qubits with probability[f][k, ...]: that of k errors so far, and of f flips (0 or 1) of the pair
    that reaches the next qubit. The last k holds all that are too many.
    """
    no_errors_yet = np.zeros((correctable + 2, *pair.shape))
    no_errors_yet[0] = 1
    probability = [no_errors_yet]
    has_pairs = bool(pair.any())
    for qubit in range(qubits):
        starts_a_pair = has_pairs and qubit < qubits - 1
        pair_probabilities = [1 - pair, pair] if starts_a_pair else [np.ones(())]
        probability = _after_qubit(probability, errors[..., qubit % errors.shape[-2], :], pair_probabilities)
    (by_errors,) = probability
    return np.minimum(by_errors[-1], 1)


def _after_qubit(probability: list[Array], errors: Array, pair_probabilities: list[Array]) -> list[Array]:
    """One step of `excess`, from a qubit's errors[..., Pauli] and the probabilities of its next pair's outcomes."""
    i, x, y, z = np.moveaxis(errors, -1, 0)
    following = [np.zeros_like(probability[0]) for _ in pair_probabilities]
    for arriving, before in enumerate(probability):
        for leaving, weight in enumerate(pair_probabilities):
            if arriving == leaving:  # The flips of its two pairs cancel, if there are any.
                fine = weight * i
                wrong = weight * (x + y + z)
            else:  # Only an X of its own undoes that of the pair.
                fine = weight * x
                wrong = weight * (i + y + z)
            after = following[leaving]
            after += before * fine
            after[1:] += before[:-1] * wrong
            after[-1] += before[-1] * wrong
    return following
