"""The array type, and the small array operations that several packages share."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

_CACHE_LINE = 64


def pack(bits: Array) -> Array:
    """Packs each row of bits into bytes, in Stim's order: the first bit is the lowest."""
    return np.packbits(bits, axis=-1, bitorder="little")


def unpack(packed: Array, width: int) -> Array:
    """The inverse of `pack`."""
    return np.unpackbits(packed, axis=-1, count=width, bitorder="little")


def _row_keys(rows: Array) -> Array:
    """One opaque value for each row, equal where the rows are: far quicker to sort than the rows."""
    rows = np.ascontiguousarray(rows)
    size = rows.itemsize * rows.shape[1]
    fits_an_integer = size in (1, 2, 4, 8)
    key_type = f"u{size}" if fits_an_integer else f"V{size}"
    return rows.view(key_type).reshape(len(rows))


def distinct_in_any_order(rows: Array) -> tuple[Array, Array]:
    """Like `distinct`, and quicker: the rows come in the order of their keys."""
    _, first, label = np.unique(_row_keys(rows), return_index=True, return_inverse=True)
    return first, label


def distinct(rows: Array) -> tuple[Array, Array]:
    """Where each distinct row first stands, in order of appearance, and each row's number among those.

    >>> distinct(np.array([[7, 1], [2, 2], [7, 1]]))
    (array([0, 1]), array([0, 1, 0]))
    """
    first, label = distinct_in_any_order(rows)
    order = np.argsort(first)
    return first[order], np.argsort(order)[label]


def sum_by(labels: Array, values: Array, size: int) -> Array:
    """Adds up the rows of `values` that share a label."""
    total = np.zeros((size, *values.shape[1:]), values.dtype)
    np.add.at(total, labels, values)
    return total


def connected(linked: Array) -> list[Array]:
    """The members of each connected component of a graph, given as a matrix of links."""
    from scipy.sparse.csgraph import connected_components

    count, label = connected_components(linked, directed=False)
    return [np.flatnonzero(label == component) for component in range(count)]


def scrambled(values: Array) -> Array:
    """A 64-bit hash of each integer (SplitMix64's mixer), so that sums of them can name sets."""
    x = values.astype(np.uint64)
    x += np.uint64(1)
    for factor, shift in ((0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)):
        x *= np.uint64(factor)
        x ^= x >> np.uint64(shift)
    return x


def aligned_zeros(size: int, dtype: Any) -> Array:
    """They begin on a line of the cache, so that no vector of them straddles two."""
    length = size * np.dtype(dtype).itemsize
    memory = np.zeros(length + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + length].view(dtype)
