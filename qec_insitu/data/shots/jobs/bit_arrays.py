"""Qiskit's BitArray: a register's value in each shot, as bytes with the most significant first."""

import base64
import io
import math
import zlib
from typing import Any

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots, row_bytes
from qec_insitu.data.shots.tables.numpy_files import read_header
from qec_insitu.errors import InputError, whole


def shots_of_bit_array(array: Any, num_bits: Any, where: object) -> Shots:
    """`array` is NumPy's, a list of lists, or a compressed .npy file in base 64 as Qiskit Runtime saves it."""
    bits = whole(f"the number of bits of {where}", num_bits)
    match array:
        case {"__value__": str(encoded)}:
            rows = _decoded(encoded, where)
        case {"__value__": listed} | listed:
            rows = np.array(listed, np.uint8) if isinstance(listed, list) else np.asarray(listed)
    is_one_circuit = rows.ndim >= 2 and all(length == 1 for length in rows.shape[:-2])
    if rows.dtype != np.uint8 or not is_one_circuit or rows.shape[-1] != row_bytes(bits):
        raise InputError(f"{where} is {rows.dtype} of shape {rows.shape}, not one circuit's shots of {bits} bits.")
    rows = rows.reshape(rows.shape[-2:])
    bits_in_first_byte = bits % 8
    if bits_in_first_byte and (rows[:, 0] >> bits_in_first_byte).any():
        raise InputError(f"{where} has bits set beyond the {bits} that it declares.")
    return Shots.in_memory(rows[:, ::-1], bits)


def _decoded(encoded: str, where: object) -> Array:
    """No more is expanded than its header declares."""
    compressed = base64.b64decode(encoded)
    start = io.BytesIO(_expanded(compressed, most=2 * limits.ARRAY_HEADER.most))
    shape, order, dtype = read_header(start, where)
    if dtype != np.uint8:
        raise InputError(f"{where} holds {dtype} values, and not bytes.")
    size = math.prod(shape)
    limits.EXPANDED_SHOTS.check(math.prod(shape[:-1]), where)
    limits.WHOLE_ARRAY.check(size, where)

    header_bytes = start.tell()
    data = _expanded(compressed, most=header_bytes + size + 1)[header_bytes:]  # The extra byte shows any excess.
    if len(data) != size:
        raise InputError(f"{where} does not hold the {size:,} bytes that it declares.")
    return np.frombuffer(data, np.uint8).reshape(shape, order=order)


def _expanded(compressed: bytes, most: int) -> bytes:
    return zlib.decompressobj().decompress(compressed, most)
