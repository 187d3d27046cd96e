"""Operations for kernels that run on the vector units, where Numba's compiler would take one number at a time.

Each operation on arrays is written twice: as a plain loop, which says what it does, and in LLVM's generic vector
instructions, which run on any processor and check no bounds. With `compiled.CHECKED`, kernels get the plain loops.
Arrays must be contiguous, and are indexed as if flat.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import float32, uint8, uint64

from qec_insitu.arrays import Array
from qec_insitu.compiled import CHECKED, inlined

BLOCK = 64
"""Single-precision numbers that are handled at once. A word has a bit for each."""
ROW = WORDS = 8
"""Double-precision numbers, or 64-bit words, that are handled at once: one vector of the widest kind."""

_BLOCK = ir.VectorType(ir.FloatType(), BLOCK)
_ROW = ir.VectorType(ir.DoubleType(), ROW)
_WORDS = ir.VectorType(ir.IntType(64), WORDS)
_START = ir.IntType(64)(0)
_ALIGNMENT = 4
"""Bytes. Only that of one number is assumed."""
_NUMBA_TYPES = {
    None: types.void,
    int: types.int64,
    float: types.float64,
    float32: types.float32,
    uint8: types.uint8,
    uint64: types.uint64,
}
_LEAST_MANTISSA = np.float64(0.5**0.5).view(np.int64)


def _vectorized_by(emit: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """`emit(builder, *arguments)` writes a plain function's vector instructions. It gets an array as a pointer.

    Either way, numbers are converted to the types that the plain function is annotated with.
    """

    def operation(plain: Callable[..., Any]) -> Any:
        *parameters, result = (_NUMBA_TYPES.get(kind) for kind in plain.__annotations__.values())

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if CHECKED:
                return context.compile_internal(builder, plain, signature, values)
            arguments = [
                context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            return emit(builder, *arguments)

        @wraps(emit)  # Numba reads the parameters' names.
        def typed(_typing: Any, *given: Any) -> Any:
            kinds = (own if kind is None else kind for kind, own in zip(parameters, given, strict=True))
            return types.void(*kinds).replace(return_type=result), build

        return intrinsic(typed)

    return operation


@inlined
def _at(array: Array, index: int) -> int:
    if not 0 <= index < array.size:
        raise IndexError("a vector reaches beyond its array")
    return index


@inlined
def _get(array: Array, index: int) -> Any:
    return array.flat[_at(array, index)]


@inlined
def _set(array: Array, index: int, value: Any) -> None:
    array.flat[_at(array, index)] = value


def _load(builder: Any, vector: Any, array: Any, start: Any = _START) -> Any:
    return builder.load(builder.bitcast(builder.gep(array, [start]), vector.as_pointer()), align=_ALIGNMENT)


def _store(builder: Any, values: Any, array: Any, start: Any = _START) -> None:
    builder.store(values, builder.bitcast(builder.gep(array, [start]), values.type.as_pointer()), align=_ALIGNMENT)


def _repeated(builder: Any, vector: Any, number: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(vector(ir.Undefined), number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, vector.count)([0] * vector.count))


def _where(builder: Any, bits: Any, if_set: Any, otherwise: Any) -> Any:
    return builder.select(builder.bitcast(bits, ir.VectorType(ir.IntType(1), if_set.type.count)), if_set, otherwise)


def _copy_block(builder: Any, target: Any, to: Any, source: Any, start: Any) -> None:
    _store(builder, _load(builder, _BLOCK, source, start), target, to)


@_vectorized_by(_copy_block)
def copy_block(target: Array, to: int, source: Array, start: int) -> None:
    for k in range(BLOCK):
        _set(target, to + k, _get(source, start + k))


def _add_where(builder: Any, array: Any, start: Any, word: Any, amount: Any) -> None:
    numbers = _load(builder, _BLOCK, array, start)
    raised = builder.fadd(numbers, _repeated(builder, _BLOCK, amount))
    _store(builder, _where(builder, word, raised, numbers), array, start)


@_vectorized_by(_add_where)
def add_where(array: Array, start: int, word: uint64, amount: float32) -> None:
    """Adds `amount` to array[start + k] for each bit k of `word` that is set."""
    for k in range(BLOCK):
        _set(array, start + k, _get(array, start + k) + (amount if word >> uint64(k) & uint64(1) else float32(0)))


def _above(builder: Any, array: Any, start: Any, threshold: Any) -> Any:
    is_above = builder.fcmp_ordered(">", _load(builder, _BLOCK, array, start), _repeated(builder, _BLOCK, threshold))
    return builder.bitcast(is_above, ir.IntType(BLOCK))


@_vectorized_by(_above)
def above(array: Array, start: int, threshold: float32) -> uint64:
    """A word whose bit k says whether array[start + k] > threshold."""
    word = uint64(0)
    for k in range(BLOCK):
        word |= uint64(_get(array, start + k) > threshold) << uint64(k)
    return word


@_vectorized_by(lambda builder, word: builder.cttz(word, ir.IntType(1)(0)))
def lowest_bit(word: uint64) -> uint64:
    """The place of the lowest bit that is set. It is 64 if there is none."""
    place = uint64(0)
    while place < 64 and not word >> place & uint64(1):
        place += uint64(1)
    return place


def _mix_rows(builder: Any, array: Any, first: Any, second: Any, share: Any) -> None:
    rows = [_load(builder, _ROW, array, start) for start in (first, second)]
    for start, own, other in zip((first, second), rows, rows[::-1], strict=True):
        gained = builder.fmul(other, _repeated(builder, _ROW, share), flags=["contract"])
        _store(builder, builder.fadd(own, gained, flags=["contract"]), array, start)


@_vectorized_by(_mix_rows)
def mix_rows(array: Array, first: int, second: int, share: float) -> None:
    """Of the rows that start at `first` and at `second`, each gains this share of the other."""
    for k in range(ROW):
        a, b = _get(array, first + k), _get(array, second + k)
        _set(array, first + k, a + share * b)
        _set(array, second + k, b + share * a)


def _choose_rows(builder: Any, array: Any, to: Any, first: Any, second: Any, choices: Any, total: Any) -> None:
    chosen = _where(builder, choices, _load(builder, _ROW, array, second), _load(builder, _ROW, array, first))
    _store(builder, chosen, array, to)
    _store(builder, builder.fadd(_load(builder, _ROW, total), chosen), total)


@_vectorized_by(_choose_rows)
def choose_rows(array: Array, to: int, first: int, second: int, choices: uint8, total: Array) -> None:
    """Makes the row at `to` of the one at `second` where `choices` has a bit, else `first`; and adds it to `total`."""
    for k in range(ROW):
        a, b = _get(array, first + k), _get(array, second + k)
        _set(array, to + k, b if choices >> k & 1 else a)
        _set(total, k, _get(total, k) + _get(array, to + k))


def _scale_row(builder: Any, array: Any, start: Any, factors: Any) -> None:
    _store(builder, builder.fmul(_load(builder, _ROW, array, start), _load(builder, _ROW, factors)), array, start)


@_vectorized_by(_scale_row)
def scale_row(array: Array, start: int, factors: Array) -> None:
    for k in range(ROW):
        _set(array, start + k, _get(array, start + k) * _get(factors, k))


@inlined
def _walsh(array: Array, start: int, stride: int, count: int) -> None:
    """Of `count` numbers that are `stride` apart, at most 8."""
    for bit in (1, 2, 4):
        for k in range(count - bit):
            if not k & bit:
                low, high = start + k * stride, start + (k + bit) * stride
                a, b = _get(array, low), _get(array, high)
                _set(array, low, a + b)
                _set(array, high, a - b)


def _butterflies_within_row(builder: Any, array: Any, start: Any) -> None:
    numbers = _load(builder, _ROW, array, start)
    for bit in (1, 2, 4):
        partners = ir.VectorType(ir.IntType(32), ROW)([k ^ bit for k in range(ROW)])
        signed = builder.fmul(numbers, _ROW([-1.0 if k & bit else 1.0 for k in range(ROW)]), flags=["contract"])
        numbers = builder.fadd(builder.shuffle_vector(numbers, numbers, partners), signed, flags=["contract"])
    _store(builder, numbers, array, start)


@_vectorized_by(_butterflies_within_row)
def butterflies_within_row(array: Array, start: int) -> None:
    """The Walsh–Hadamard transform of array[start : start + ROW]."""
    _walsh(array, start, 1, ROW)


def _butterflies_across(count: int) -> Any:
    def emit(builder: Any, array: Any, start: Any, stride: Any) -> None:
        starts = [builder.add(start, builder.mul(stride, stride.type(index))) for index in range(count)]
        rows = [_load(builder, _ROW, array, each) for each in starts]
        for _ in range(count.bit_length() - 1):
            pairs = list(zip(rows[::2], rows[1::2], strict=True))
            rows = [builder.fadd(*pair) for pair in pairs] + [builder.fsub(*pair) for pair in pairs]
        for each, row in zip(starts, rows, strict=True):
            _store(builder, row, array, each)

    @_vectorized_by(emit)
    def butterflies(array: Array, start: int, stride: int) -> None:
        """The Walsh–Hadamard transform across `count` rows that are `stride` numbers apart."""
        for k in range(ROW):
            _walsh(array, start + k, stride, count)

    return butterflies


butterflies_across_2 = _butterflies_across(2)
butterflies_across_8 = _butterflies_across(8)


def _llvm(builder: Any, name: str, result: Any, argument: Any) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, [argument.type]), name)
    return builder.call(function, [argument])


def _count_bits(builder: Any, array: Any, combine: Any, starts: Any, vectors: Any, to: Any = None) -> Any:
    """Of two rows combined, which are stored at `to` if it is given. The lanes are summed only once, at the end."""
    total = cgutils.alloca_once_value(builder, _WORDS(None))
    with cgutils.for_range(builder, vectors) as loop:
        offset = builder.mul(loop.index, loop.index.type(WORDS))
        words = combine(*(_load(builder, _WORDS, builder.gep(array, [start]), offset) for start in starts))
        if to is not None:
            _store(builder, words, builder.gep(array, [to]), offset)
        builder.store(builder.add(builder.load(total), _llvm(builder, f"llvm.ctpop.v{WORDS}i64", _WORDS, words)), total)
    return _llvm(builder, f"llvm.vector.reduce.add.v{WORDS}i64", _WORDS.element, builder.load(total))


@inlined
def _popcount(word: uint64) -> int:
    count = 0
    while word:
        word &= word - uint64(1)
        count += 1
    return count


def _count_and(builder: Any, array: Any, first: Any, second: Any, vectors: Any) -> Any:
    return _count_bits(builder, array, builder.and_, (first, second), vectors)


@_vectorized_by(_count_and)
def count_and(array: Array, first: int, second: int, vectors: int) -> int:
    """The bits that are set in both the row at `first` and the row at `second`, each of `vectors` × `WORDS` words."""
    count = 0
    for k in range(vectors * WORDS):
        count += _popcount(_get(array, first + k) & _get(array, second + k))
    return count


def _count_xor_into(builder: Any, array: Any, to: Any, first: Any, second: Any, vectors: Any) -> Any:
    return _count_bits(builder, array, builder.xor, (first, second), vectors, to)


@_vectorized_by(_count_xor_into)
def count_xor_into(array: Array, to: int, first: int, second: int, vectors: int) -> int:
    """Makes the row at `to` the XOR of those at `first` and `second`, and counts its bits."""
    count = 0
    for k in range(vectors * WORDS):
        _set(array, to + k, _get(array, first + k) ^ _get(array, second + k))
        count += _popcount(_get(array, to + k))
    return count


# The library's exp and ln take one number at a time. Loops over these two are vectorized.


@inlined
def decay(exponent: float) -> float:
    """exp(−exponent), to within about 1e-16 for an exponent from 0 up.

    It is a short series for a small part of the exponent, doubled up as D → 2D + D² with D = exp − 1.
    """
    part = -min(exponent, 40.0) / 256
    change = 0.0
    for order in (10, 9, 8, 7, 6, 5, 4, 3, 2, 1):
        change = part * (1 / order) * (1 + change)
    for _ in range(8):
        change = change * (2 + change)
    return 1 + change


@inlined
def logarithm(value: float) -> float:
    """Of a positive, normal number: its binary exponent, and the series of 2 artanh z for its mantissa."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _LEAST_MANTISSA) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    z = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for odd in (19, 17, 15, 13, 11, 9, 7, 5, 3, 1):
        series = 1 / odd + z * z * series
    return float(exponent * np.log(2) + 2 * z * series)
