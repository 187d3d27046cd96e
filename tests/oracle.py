"""Brute force that shares no code with the package: every error is listed, and every matrix is built."""

import itertools
from collections import defaultdict
from functools import reduce

import numpy as np
import stim
from scipy.linalg import expm

SIGMA = {"I": np.eye(2), "X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}


def flip_probability(omega, gamma, tau):
    return (1 - np.exp(-4 * gamma * tau) * np.cos(omega * tau)) / 2


def three_qubit(p):
    """The paper's closed form, in the order 00, 01, 10, 11."""
    return np.stack([1 - 3 * p * (1 - p), *[p * (1 - p)] * 3], axis=-1)


def errors_of(chances, pair=0.0):
    """Each Pauli error with its probability, from chances[qubit] = (I, X, Y, Z) and XX on neighbours."""
    n = len(chances)
    for letters in itertools.product(*([k for k in range(4) if row[k]] for row in chances)):
        for pairs in itertools.product((0, 1) if pair else (0,), repeat=n - 1):
            error = stim.PauliString(list(letters))
            for q in np.flatnonzero(pairs).tolist():
                error *= stim.PauliString("I" * q + "XX" + "I" * (n - q - 2))
            weight = np.prod([row[k] for row, k in zip(chances, letters, strict=True)])
            yield error, weight * np.prod([pair if on else 1 - pair for on in pairs])


def syndromes_of(stabilizers, chances, pair=0.0):
    checks, table = [stim.PauliString(word) for word in stabilizers], defaultdict(float)
    for error, weight in errors_of(chances, pair):
        table["".join("01"[not error.commutes(check)] for check in checks)] += weight
    return table


def coherent_syndromes(stabilizers, flips, angles):
    """Pauli errors and then a rotation, both given by qubit, on the maximally mixed logical state."""

    def matrix(factors):
        return reduce(np.kron, factors)

    n = len(flips)
    checks = [matrix([SIGMA[letter] for letter in word]) for word in stabilizers]

    def projector(bits):
        return reduce(np.matmul, [(np.eye(2**n) + (-1) ** bit * g) / 2 for bit, g in zip(bits, checks, strict=True)])

    state = projector([0] * len(checks))
    state = state / np.trace(state)
    for qubit, (chances, angle) in enumerate(zip(flips, angles, strict=True)):
        turn = expm(-0.5j * sum(a * SIGMA[letter] for a, letter in zip(angle, "XYZ", strict=True)))
        kraus = [matrix([turn @ sigma if q == qubit else np.eye(2) for q in range(n)]) for sigma in SIGMA.values()]
        state = sum(p * k @ state @ k.conj().T for p, k in zip([1 - sum(chances), *chances], kraus, strict=True))
    every = itertools.product((0, 1), repeat=len(checks))
    return {"".join(map(str, bits)): np.trace(projector(bits) @ state).real for bits in every}


def mechanisms_of(dem):
    """Each detector set's probability, by the text that tables use."""
    merged = defaultdict(float)
    for error in dem.flattened():
        if error.type == "error":
            detectors = set()
            for target in error.targets_copy():
                detectors ^= {target.val} if target.is_relative_detector_id() else set()
            key, (p,) = " ".join(map(str, sorted(detectors))), error.args_copy()
            merged[key] += p - 2 * p * merged[key]
    merged.pop("", None)
    return dict(merged)


def random_model(rng, detectors, observables, errors, noise):
    """A detector error model with hyperedges, and its flips[error, detector and then observable] and chances."""
    flips = rng.random((errors, detectors + observables)) < 3 / (detectors + observables)
    chances = noise * rng.uniform(0.2, 1, errors)
    names = np.array([*(f"D{k}" for k in range(detectors)), *(f"L{k}" for k in range(observables))])
    lines = [f"error({p!r}) {' '.join(names[row])}" for p, row in zip(chances.tolist(), flips, strict=True)]
    lines += [f"detector D{detectors - 1}", *[f"logical_observable L{k}" for k in range(observables)]]
    return stim.DetectorErrorModel("\n".join(lines)), flips, chances


def joint_distribution(flips, chances, detectors):
    """[logical class, detection events], from every set of errors. The first bit of each is its lowest."""
    happened = (np.arange(2 ** len(chances))[:, None] >> np.arange(len(chances))) & 1
    outcome = happened @ flips % 2 @ (1 << np.arange(flips.shape[1]))
    weights = np.where(happened, chances, 1 - chances).prod(axis=1)
    return np.bincount(outcome, weights, 2 ** flips.shape[1]).reshape(-1, 2**detectors)
