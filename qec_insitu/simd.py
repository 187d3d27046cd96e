"""A few operations on whole vectors, which Numba's compiler does not find for itself.

They are LLVM's generic instructions, so they run on any processor.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

BLOCK = 64
"""Single-precision numbers that are handled at once. A word has a bit for each."""

_NUMBERS = ir.VectorType(ir.FloatType(), BLOCK)
_CHOICES = ir.VectorType(ir.IntType(1), BLOCK)
_START = ir.IntType(64)(0)
_ALIGNMENT = 4
"""Bytes. Only that of one number is assumed."""


def _pointer(context: Any, builder: Any, kind: Any, array: Any, start: Any, vector: Any = _NUMBERS) -> Any:
    """To the vector that begins at array[start]."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def _repeated(builder: Any, number: Any, vector: Any = _NUMBERS) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(vector(ir.Undefined), number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, vector.count)([0] * vector.count))


@intrinsic
def copy_block(_typing: Any, target: Any, to: Any, source: Any, start: Any) -> Any:
    """target[to : to + BLOCK] = source[start : start + BLOCK]."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, to, source, start = arguments
        numbers = builder.load(_pointer(context, builder, signature.args[2], source, start), align=_ALIGNMENT)
        builder.store(numbers, _pointer(context, builder, signature.args[0], target, to), align=_ALIGNMENT)

    return types.void(target, types.int64, source, types.int64), build


@intrinsic
def add_where(_typing: Any, array: Any, start: Any, word: Any, amount: Any) -> Any:
    """Adds `amount` to array[start + k] for each bit k of `word` that is set."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, start, word, amount = arguments
        block = _pointer(context, builder, signature.args[0], array, start)
        numbers = builder.load(block, align=_ALIGNMENT)
        raised = builder.fadd(numbers, _repeated(builder, amount))
        builder.store(builder.select(builder.bitcast(word, _CHOICES), raised, numbers), block, align=_ALIGNMENT)

    return types.void(array, types.int64, types.uint64, types.float32), build


@intrinsic
def above(_typing: Any, array: Any, start: Any, threshold: Any) -> Any:
    """A word whose bit k says whether array[start + k] > threshold."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, start, threshold = arguments
        numbers = builder.load(_pointer(context, builder, signature.args[0], array, start), align=_ALIGNMENT)
        return builder.bitcast(builder.fcmp_ordered(">", numbers, _repeated(builder, threshold)), ir.IntType(BLOCK))

    return types.uint64(array, types.int64, types.float32), build


@intrinsic
def lowest_bit(_typing: Any, word: Any) -> Any:
    """The place of the lowest bit that is set. It is 64 if there is none."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.uint64(types.uint64), build


ROW = 8
"""Double-precision numbers that are handled at once: one vector of the widest kind."""
_ROW = ir.VectorType(ir.DoubleType(), ROW)


@intrinsic
def mix_rows(_typing: Any, array: Any, first: Any, second: Any, share: Any) -> Any:
    """Of the rows of `ROW` numbers that start at `first` and at `second`, each gains this share of the other."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, *starts, share = arguments
        rows = [_pointer(context, builder, signature.args[0], array, start, _ROW) for start in starts]
        numbers = [builder.load(row, align=_ALIGNMENT) for row in rows]
        for row, own, other in zip(rows, numbers, numbers[::-1], strict=True):
            gained = builder.fmul(other, _repeated(builder, share, _ROW), flags=["contract"])
            builder.store(builder.fadd(own, gained, flags=["contract"]), row, align=_ALIGNMENT)

    return types.void(array, types.int64, types.int64, types.float64), build


@intrinsic
def choose_rows(_typing: Any, array: Any, to: Any, first: Any, second: Any, choices: Any, total: Any) -> Any:
    """Makes the row at `to` of the one at `second` where `choices` has a bit, else `first`; and adds it to `total`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, *starts, choices, total = arguments
        target, *sources = (_pointer(context, builder, signature.args[0], array, start, _ROW) for start in starts)
        first, second = (builder.load(source, align=_ALIGNMENT) for source in sources)
        chosen = builder.select(builder.bitcast(choices, ir.VectorType(ir.IntType(1), ROW)), second, first)
        builder.store(chosen, target, align=_ALIGNMENT)
        sums = _pointer(context, builder, signature.args[-1], total, _START, _ROW)
        builder.store(builder.fadd(builder.load(sums, align=_ALIGNMENT), chosen), sums, align=_ALIGNMENT)

    return types.void(array, types.int64, types.int64, types.int64, types.uint8, total), build


@intrinsic
def scale_row(_typing: Any, array: Any, start: Any, factors: Any) -> Any:
    """array[start : start + ROW] *= factors."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, start, factors = arguments
        row = _pointer(context, builder, signature.args[0], array, start, _ROW)
        by = builder.load(_pointer(context, builder, signature.args[2], factors, _START, _ROW), align=_ALIGNMENT)
        builder.store(builder.fmul(builder.load(row, align=_ALIGNMENT), by), row, align=_ALIGNMENT)

    return types.void(array, types.int64, factors), build


@intrinsic
def butterflies_within_row(_typing: Any, array: Any, start: Any) -> Any:
    """The Walsh–Hadamard transform of array[start : start + ROW]."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, start = arguments
        row = _pointer(context, builder, signature.args[0], array, start, _ROW)
        numbers = builder.load(row, align=_ALIGNMENT)
        for bit in (1, 2, 4):
            partners = ir.VectorType(ir.IntType(32), ROW)([place ^ bit for place in range(ROW)])
            signed = builder.fmul(
                numbers, _ROW([-1.0 if place & bit else 1.0 for place in range(ROW)]), flags=["contract"]
            )
            numbers = builder.fadd(builder.shuffle_vector(numbers, numbers, partners), signed, flags=["contract"])
        builder.store(numbers, row, align=_ALIGNMENT)

    return types.void(array, types.int64), build


def _butterflies_across(count: int) -> Any:
    @intrinsic
    def butterflies(_typing: Any, array: Any, start: Any, stride: Any) -> Any:
        """The Walsh–Hadamard transform across `count` rows that are `stride` numbers apart."""

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            array, start, stride = arguments
            starts = [builder.add(start, builder.mul(stride, stride.type(index))) for index in range(count)]
            rows = [_pointer(context, builder, signature.args[0], array, each, _ROW) for each in starts]
            numbers = [builder.load(row, align=_ALIGNMENT) for row in rows]
            for _ in range(count.bit_length() - 1):
                pairs = list(zip(numbers[::2], numbers[1::2], strict=True))
                numbers = [builder.fadd(*pair) for pair in pairs] + [builder.fsub(*pair) for pair in pairs]
            for row, own in zip(rows, numbers, strict=True):
                builder.store(own, row, align=_ALIGNMENT)

        return types.void(array, types.int64, types.int64), build

    return butterflies


butterflies_across_2 = _butterflies_across(2)
butterflies_across_8 = _butterflies_across(8)


WORDS = 8
"""64-bit words that are handled at once: one vector of the widest kind."""
_WORDS = ir.VectorType(ir.IntType(64), WORDS)


def _llvm(builder: Any, name: str, result: Any, argument: Any) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, [argument.type]), name)
    return builder.call(function, [argument])


def _count_bits(builder: Any, vectors: Any, vector_at: Callable[[Any], Any]) -> Any:
    """The bits that are set in so many vectors. They are summed across the lanes only once, at the end."""
    total = cgutils.alloca_once_value(builder, _WORDS(None))
    with cgutils.for_range(builder, vectors) as loop:
        bits = _llvm(builder, f"llvm.ctpop.v{WORDS}i64", _WORDS, vector_at(loop.index))
        builder.store(builder.add(builder.load(total), bits), total)
    return _llvm(builder, f"llvm.vector.reduce.add.v{WORDS}i64", _WORDS.element, builder.load(total))


@intrinsic
def count_and(_typing: Any, array: Any, first: Any, second: Any, vectors: Any) -> Any:
    """The bits that are set in both the row at `first` and the row at `second`, each of `vectors` × `WORDS` words."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, *starts, vectors = arguments
        rows = [_pointer(context, builder, signature.args[0], array, start, _WORDS) for start in starts]

        def both(index: Any) -> Any:
            return builder.and_(*(builder.load(builder.gep(row, [index]), align=_ALIGNMENT) for row in rows))

        return _count_bits(builder, vectors, both)

    return types.int64(array, types.int64, types.int64, types.int64), build


@intrinsic
def count_xor_into(_typing: Any, array: Any, to: Any, first: Any, second: Any, vectors: Any) -> Any:
    """Makes the row at `to` the XOR of those at `first` and `second`, and counts its bits."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, *starts, vectors = arguments
        target, *rows = (_pointer(context, builder, signature.args[0], array, start, _WORDS) for start in starts)

        def either(index: Any) -> Any:
            words = builder.xor(*(builder.load(builder.gep(row, [index]), align=_ALIGNMENT) for row in rows))
            builder.store(words, builder.gep(target, [index]), align=_ALIGNMENT)
            return words

        return _count_bits(builder, vectors, either)

    return types.int64(array, types.int64, types.int64, types.int64, types.int64), build
