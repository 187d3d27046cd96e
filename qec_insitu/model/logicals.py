"""Logical operators and distances, by linear algebra over bits. An integer holds a vector."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache, reduce
from operator import xor

import numpy as np

from qec_insitu.arrays import Array, pack
from qec_insitu.errors import InputError
from qec_insitu.model.codes import Code, error_syndromes, pauli_numbers, rectangle_of

_SEARCH = 3_000_000


class _Span:
    """The span of some vectors, in echelon form."""

    def __init__(self, vectors: Iterable[int] = ()) -> None:
        self._by_top: dict[int, int] = {}
        for vector in vectors:
            self.add(vector)

    def remainder(self, vector: int) -> int:
        while pivot := self._by_top.get(vector.bit_length()):
            vector ^= pivot
        return vector

    def add(self, vector: int) -> int:
        """Returns what was new in the vector: 0 if nothing."""
        if vector := self.remainder(vector):
            self._by_top[vector.bit_length()] = vector
        return vector


def _number(bits: Array) -> int:
    return int.from_bytes(pack(bits.ravel()).tobytes(), "little")


def _stabilizers(code: Code) -> list[int]:
    """An operator holds its Pauli on qubit q in bits 2q and 2q + 1."""
    return [_number(np.stack([row & 1, row >> 1], axis=1)) for row in pauli_numbers(code)]


def _undetected(code: Code, paulis: Iterable[int]) -> list[int]:
    """A basis of the errors that are made of `paulis` and leave no syndrome."""
    span, shift = _Span(), 2 * code.qubits
    errors = [_number(error_syndromes(code)[q, p]) << shift | p << 2 * q for p in paulis for q in range(code.qubits)]
    return [new for error in errors if 0 < (new := span.add(error)) < 1 << shift]


def logical_supports(code: Code, pauli: int) -> list[list[int]]:
    """The qubits of each independent logical operator that is made of one kind of Pauli.

    >>> logical_supports(Code.repetition(3), 1)
    [[0, 1, 2]]
    """
    span = _Span(_stabilizers(code))
    logicals = [error for error in _undetected(code, [pauli]) if span.add(error)]
    return [[q for q in range(code.qubits) if logical >> 2 * q & 3] for logical in logicals]


@lru_cache(maxsize=64)
def distance(code: Code, paulis: tuple[int, ...]) -> int:
    """The fewest qubits on which products of `paulis` make a logical operator; 2n + 1 if they make none.

    >>> distance(Code.repetition(5), (1,)), distance(Code.repetition(5), (1, 3))
    (5, 1)
    """
    paulis = (1, 2, 3) if len(paulis) > 1 else paulis
    if (sides := rectangle_of(code)) and paulis != (2,) and paulis:
        return min(sides) if len(paulis) > 1 else sides[paulis == (3,)]
    stabilizers, basis = _Span(_stabilizers(code)), _undetected(code, paulis)
    if not any(map(stabilizers.remainder, basis)):
        return 2 * code.qubits + 1
    low_bits = (4**code.qubits - 1) // 3
    if 2 ** len(basis) <= _SEARCH // 32:
        errors = [0]
        for vector in basis:
            errors += [error ^ vector for error in errors]
        return min(((e | e >> 1) & low_bits).bit_count() for e in errors if stabilizers.remainder(e))
    return next(weight for weight, error in _undetected_by_weight(code, paulis) if stabilizers.remainder(error))


def _undetected_by_weight(code: Code, paulis: tuple[int, ...]) -> Iterator[tuple[int, int]]:
    shift = 2 * code.qubits
    options = [[_number(error_syndromes(code)[q, p]) << shift | p << 2 * q for p in paulis] for q in range(code.qubits)]
    for weight in itertools.count(1):
        if math.comb(code.qubits, weight) * len(paulis) ** weight > _SEARCH:
            raise InputError(f"the code's distance is {weight} or more, and too costly to find; risk needs it.")
        for qubits in itertools.combinations(options, weight):
            for factors in itertools.product(*qubits):
                if not (error := reduce(xor, factors)) >> shift:
                    yield weight, error
