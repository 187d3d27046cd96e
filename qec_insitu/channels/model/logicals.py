"""Logical operators and distances, by linear algebra over bits.

An integer holds a vector. An operator has its Pauli on qubit q in bits 2q and 2q + 1, so a product is an XOR. A tagged
operator has its syndrome in the bits above those, which the same XOR keeps right.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache, reduce
from operator import xor

import numpy as np

from qec_insitu.arrays import Array, pack
from qec_insitu.bits import Span
from qec_insitu.channels.model.codes import ERRORS, PAULI_X, PAULI_Z, Code, error_syndromes, pauli_numbers, rectangle_of
from qec_insitu.errors import InputError

_MOST_TRIED = 3_000_000
"""The most errors of one weight to try in search of a distance. More would reach larger codes, after a longer wait."""
_MOST_LISTED = _MOST_TRIED // 32
"""The most undetected errors to list. They are all held at once, and none can be skipped."""


def _number(bits: Array) -> int:
    return int.from_bytes(pack(bits.ravel()).tobytes(), "little")


def _stabilizers(code: Code) -> Span:
    return Span(_number(np.stack([row & 1, row >> 1], axis=1)) for row in pauli_numbers(code))


def _tagged_error(code: Code, qubit: int, pauli: int) -> int:
    syndrome = _number(error_syndromes(code)[qubit, pauli])
    return (syndrome << 2 * code.qubits) | (pauli << 2 * qubit)


def _first_with_syndrome(code: Code) -> int:
    """A tagged operator leaves no syndrome if it is less than this."""
    return 1 << 2 * code.qubits


def _support(code: Code, operator: int) -> list[int]:
    return [qubit for qubit in range(code.qubits) if (operator >> 2 * qubit) & 0b11]


def _undetected(code: Code, paulis: Iterable[int]) -> list[int]:
    """A basis of the errors that are made of `paulis` and leave no syndrome. Elimination clears the top bits first."""
    span = Span()
    basis = []
    for pauli in paulis:
        for qubit in range(code.qubits):
            new = span.add(_tagged_error(code, qubit, pauli))
            if 0 < new < _first_with_syndrome(code):
                basis.append(new)
    return basis


def logical_supports(code: Code, pauli: int) -> list[list[int]]:
    """The qubits of each independent logical operator that is made of one kind of Pauli.

    >>> logical_supports(Code.repetition(3), PAULI_X)
    [[0, 1, 2]]
    """
    known = _stabilizers(code)
    supports = []
    for error in _undetected(code, [pauli]):
        if known.add(error):
            supports.append(_support(code, error))
    return supports


@lru_cache(maxsize=64)
def distance(code: Code, paulis: tuple[int, ...]) -> int:
    """The fewest qubits on which products of `paulis` make a logical operator; 2n + 1 if they make none.

    >>> distance(Code.repetition(5), (PAULI_X,)), distance(Code.repetition(5), (PAULI_X, PAULI_Z))
    (5, 1)
    """
    if len(paulis) > 1:
        paulis = ERRORS  # Any two make the third.
    if sides := rectangle_of(code):
        by_design = {(PAULI_X,): sides.dx, (PAULI_Z,): sides.dz, ERRORS: min(sides)}
        if paulis in by_design:
            return by_design[paulis]

    stabilizers = _stabilizers(code)
    basis = _undetected(code, paulis)
    if not any(map(stabilizers.remainder, basis)):
        return 2 * code.qubits + 1  # So that errors on all n qubits count as correctable.
    if 2 ** len(basis) <= _MOST_LISTED:
        logicals = (error for error in _all_products(basis) if stabilizers.remainder(error))
        return _least_weight(code, logicals)
    return next(weight for weight, error in _undetected_by_weight(code, paulis) if stabilizers.remainder(error))


def _all_products(basis: list[int]) -> list[int]:
    products = [0]
    for vector in basis:
        products += [product ^ vector for product in products]
    return products


def _least_weight(code: Code, operators: Iterable[int]) -> int:
    low_bit_of_each_qubit = int("01" * code.qubits, 2)
    return min(((operator | operator >> 1) & low_bit_of_each_qubit).bit_count() for operator in operators)


def _undetected_by_weight(code: Code, paulis: tuple[int, ...]) -> Iterator[tuple[int, int]]:
    """Each error that leaves no syndrome, after its weight, lightest first."""
    choices = [[_tagged_error(code, qubit, pauli) for pauli in paulis] for qubit in range(code.qubits)]
    first_with_syndrome = _first_with_syndrome(code)
    for weight in itertools.count(1):
        if math.comb(code.qubits, weight) * len(paulis) ** weight > _MOST_TRIED:
            raise InputError(f"the code's distance is {weight} or more, and too costly to find; risk needs it.")
        for chosen_qubits in itertools.combinations(choices, weight):
            for factors in itertools.product(*chosen_qubits):
                error = reduce(xor, factors)
                if error < first_with_syndrome:
                    yield weight, error
