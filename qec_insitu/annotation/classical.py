"""The values of a dynamic circuit's classical expressions, as functions of its measurements.

A bit is a polynomial over GF(2) in the outcomes. So conditions that mean the same are equal however they are written,
and one that is a parity, which Stim can follow, has degree 1.

>>> register = (outcome(0), outcome(1))
>>> truth(binary("==", register, 1)) ^ truth(binary("==", register, 3)) == outcome(0)
True
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

Polynomial: TypeAlias = frozenset[frozenset[int]]
"""A sum of products of measurements, by their numbers. `^` adds two."""
Word: TypeAlias = tuple[Polynomial, ...]
"""Bits, the lowest first."""
Value: TypeAlias = Word | int | float

ZERO: Polynomial = frozenset()
ONE: Polynomial = frozenset({frozenset()})

_MOST_TERMS = 2**14
"""Of a product. Comparing n measured bits with a number takes up to 2^n, and is no parity."""
_WIDEST = 2**16
"""The most bits that a power or a shift may give a constant."""


class NotParityError(Exception):
    """A value depends on measurements in a way that Stim cannot follow."""


def outcome(measurement: int) -> Polynomial:
    return frozenset({frozenset({measurement})})


def is_parity(bit: Polynomial) -> bool:
    return all(len(term) <= 1 for term in bit)


def both(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > _MOST_TERMS:
        raise NotParityError
    terms: set[frozenset[int]] = set()
    for first, second in itertools.product(left, right):
        terms ^= {first | second}
    return frozenset(terms)


def either(left: Polynomial, right: Polynomial) -> Polynomial:
    return left ^ right ^ both(left, right)


def truth(value: Value) -> Polynomial:
    """Whether it is not 0."""
    if not isinstance(value, tuple):
        return ONE if value else ZERO
    result = ZERO
    for bit in value:
        result = either(result, bit)
    return result


def number(value: Value) -> int | float:
    """Of a value that depends on no measurement."""
    if not isinstance(value, tuple):
        return value
    if not _is_constant(value):
        raise NotParityError
    return sum(1 << place for place, bit in enumerate(value) if bit)


def word(value: Value, width: int | None = None) -> Word:
    """Cut or padded to `width`, if that is given."""
    if not isinstance(value, tuple):
        whole = int(value)
        if width is None and (whole < 0 or whole != value):
            raise NotParityError
        return tuple(truth(whole >> place & 1) for place in range(whole.bit_length() if width is None else width))
    return value if width is None else value[:width] + (ZERO,) * (width - len(value))


def unary(symbol: str, value: Value) -> Value:
    """`symbol` is OpenQASM's."""
    if symbol == "!":
        return (ONE ^ truth(value),)
    if symbol == "~":
        return tuple(ONE ^ bit for bit in value) if isinstance(value, tuple) else ~int(value)
    return -number(value)


def binary(symbol: str, left: Value, right: Value) -> Value:
    """`symbol` is OpenQASM's. Arithmetic is on constants alone."""
    if symbol in ("&&", "||"):
        return (_BITWISE[symbol[0]](truth(left), truth(right)),)
    if symbol in _BITWISE and (isinstance(left, tuple) or isinstance(right, tuple)):
        return tuple(itertools.starmap(_BITWISE[symbol], _side_by_side(left, right)))
    if symbol in ("<<", ">>") and isinstance(left, tuple):
        shift = min(int(number(right)), len(left))
        return word((ZERO,) * shift + left if symbol == "<<" else left[shift:], len(left))
    if symbol in _COMPARISONS:
        return (_compared(symbol, left, right),)
    return _ARITHMETIC[symbol](number(left), number(right))


def _is_constant(value: Value) -> bool:
    return not isinstance(value, tuple) or all(bit in (ZERO, ONE) for bit in value)


def _side_by_side(left: Value, right: Value) -> list[tuple[Polynomial, Polynomial]]:
    return list(itertools.zip_longest(word(left), word(right), fillvalue=ZERO))


def _compared(symbol: str, left: Value, right: Value) -> Polynomial:
    holds = _COMPARISONS[symbol]
    if _is_constant(left) and _is_constant(right):
        return truth(holds(number(left), number(right)))
    # The highest bit in which the two differ decides.
    result = truth(holds(0, 0))
    for first, second in _side_by_side(left, right):
        if_different = both(first, truth(holds(1, 0))) ^ both(second, truth(holds(0, 1)))
        result = both(first ^ second, if_different) ^ both(ONE ^ first ^ second, result)
    return result


def _divided(left: float, right: float) -> float:
    return left // right if isinstance(left, int) and isinstance(right, int) else left / right


def _power(base: float, exponent: float) -> float:
    if abs(exponent) * int(base).bit_length() > _WIDEST:
        raise OverflowError("a number is too large")
    return base**exponent


_BITWISE: dict[str, Callable[[Polynomial, Polynomial], Polynomial]] = {"&": both, "|": either, "^": operator.xor}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divided,
    "%": operator.mod,
    "**": _power,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": lambda value, shift: value * _power(2, shift),
    ">>": operator.rshift,
}
