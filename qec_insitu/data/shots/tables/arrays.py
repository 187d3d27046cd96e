"""From an array of any usual shape and type to packed shots."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.expected import APPENDED, ExpectedBits
from qec_insitu.errors import InputError, warn
from qec_insitu.files.streams import BLOCK
from qec_insitu.parallel import spans

_CHUNK_BYTES = 8 * BLOCK
"""At a byte a bit, this much packs into one block."""


class Stored(NamedTuple):
    """An array that is read a few shots at a time. Its first axis is the shots."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: Callable[[], Iterator[Array]]
    where: object
    """How a message names it."""

    @classmethod
    def of(cls, array: Any, where: object) -> Stored:
        """From anything that NumPy takes for an array. One that has a shape is only sliced, and so may stay on disk."""
        if not isinstance(getattr(array, "dtype", None), np.dtype) or hasattr(array, "iloc"):
            try:
                array = np.asarray(array)
            except ValueError:
                raise InputError(f"{where} has rows of different lengths.") from None
        shape = tuple(array.shape or ())

        def chunks() -> Iterator[Array]:
            return (np.asarray(array[start:stop]) for start, stop in chunk_spans(shape, array.dtype))

        return cls(shape, array.dtype, chunks, where)

    @property
    def columns(self) -> int:
        """The values of one shot."""
        return math.prod(self.shape[1:])

    def fits(self, expected: ExpectedBits) -> bool:
        """Whether its shape and type could be those of such shots."""
        has_bits = bool(self.shape) and self.dtype.kind in "biuf" and self.columns == expected.width
        return has_bits or self.seems_packed(expected)

    def seems_packed(self, expected: ExpectedBits) -> bool:
        return self.dtype.kind in "iu" and self.shape[1:] == (expected.stride,) and expected.stride != expected.width


def chunk_spans(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Iterator[tuple[int, int]]:
    """Ranges of an array's shots that are small enough to hold."""
    shot_bytes = max(math.prod(shape[1:]) * dtype.itemsize, 1)
    return iter(spans(0, shape[0], _CHUNK_BYTES // shot_bytes + 1))


def packed_chunks(array: Stored, expected: ExpectedBits) -> Iterator[Array]:
    """Each as [shot, byte], from bits or from bytes packed as Stim packs them."""
    if not array.fits(expected):
        raise InputError(_why_unfit(array, expected))
    if array.seems_packed(expected):
        return (_checked_bytes(rows, expected, array.where) for rows in array.chunks())
    has_rounds_last = _has_rounds_last(array, expected)
    chunks = (np.moveaxis(rows, -1, 1) if has_rounds_last else rows for rows in array.chunks())
    return (pack(_checked_bits(rows, array.where).reshape(len(rows), expected.width)) for rows in chunks)


def _has_rounds_last(array: Stored, expected: ExpectedBits) -> bool:
    """Whether it is [shot, stabilizer, round], where a circuit has each round's bits together."""
    lengths = [length for length in array.shape[1:] if length > 1]
    if len(lengths) < 2 or array.shape[-1] == 1 or (stabilizers := expected.stabilizers()) is None:
        return False
    could_be_last = math.prod(array.shape[1:-1]) == stabilizers
    if could_be_last and math.prod(array.shape[2:]) == stabilizers:
        warn(
            f"{array.where} has the shape {array.shape}, which does not show which axis is the rounds. It was read as "
            "[shots, rounds, stabilizers]. If it is [shots, stabilizers, rounds], swap those axes."
        )
        return False
    return could_be_last


def _checked_bits(rows: Array, where: object) -> Array:
    if rows.dtype.kind == "b":
        return rows
    bits = rows == 1
    is_other = (rows != 0) & ~bits
    if is_other.any():
        value = rows[is_other][0]
        hint = " Signs of ±1 and analog readings do not say which value is 1: turn them into bits first."
        is_reading = value == -1 or rows.dtype.kind == "f"
        raise InputError(f"{where} holds the value {value}, where each must be 0 or 1.{hint * bool(is_reading)}")
    return np.asarray(bits)


def _checked_bytes(rows: Array, expected: ExpectedBits, where: object) -> Array:
    for value in (int(rows.min()), int(rows.max())):
        if not 0 <= value <= 0xFF:
            raise InputError(f"{where} has the shape of packed bytes, and holds the value {value}.")
    if expected.first_with_stray_bits(rows) is not None:
        ending = f"; {APPENDED}" if expected.spare else "."
        raise InputError(f"{where} has bits set beyond its {expected}. Pack with bitorder='little'{ending}")
    return rows.astype(np.uint8, copy=False)


def _why_unfit(array: Stored, expected: ExpectedBits) -> str:
    if array.dtype.kind not in "biuf":
        return f"{array.where} holds {array.dtype} values, where booleans or the numbers 0 and 1 are needed."
    shape = array.shape
    needed = (
        f"{array.where} has the shape {shape}. A row for each shot is needed, of {expected} or of "
        f"{expected.stride:,} packed bytes"
    )
    if expected.spare and len(shape) == 2 and shape[1] in (expected.appended.width, expected.appended.stride):
        return f"{needed}; {APPENDED}"
    if len(shape) > 1 and math.prod(shape[:-1]) == expected.width:
        return f"{needed}. If its last axis is the shots, move that axis to the front."
    if len(shape) == 1 and shape[0] % expected.width == 0:
        return (
            f"{needed}. A flat array does not show whether the shots or the {expected.what} vary fastest: reshape it."
        )
    if len(shape) > 2 and array.columns > expected.width:
        return (
            f"{needed}. It has {array.columns:,} values per shot, and does not show which of them are padding, as in a "
            "first and last round that check fewer stabilizers, or other settings. Leave those out."
        )
    if len(shape) > 2:
        return (
            f"{needed}. It has {array.columns:,} values per shot: does it lack the round that the last readout makes?"
        )
    return f"{needed}."
