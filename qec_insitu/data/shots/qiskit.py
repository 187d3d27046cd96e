"""Measurements from Qiskit, read without Qiskit: a saved Runtime result, or a dictionary of counts.

Qiskit writes bit 0 of a register last, and in a key of counts the first register last. In a saved result, each object
is {"__type__": its class, "__value__": its fields}.
"""

import base64
import io
import itertools
import re
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.array_formats import read_header
from qec_insitu.data.shots.orders import Registers, one_register
from qec_insitu.data.shots.packed import Shots, chunk_shots, row_bytes
from qec_insitu.errors import InputError, gist, listing
from qec_insitu.parallel import spans

_QUOTED_KEY = 80
"""The most characters of a key that a message repeats. A key has one for each measurement, so it is long."""
_LARGEST_REPORTED = 10**30
"""A count in JSON can be too large for the float that a message makes of it."""
_CHUNKS_A_DEAL = 8
"""Each deal passes over all the keys, so larger deals are quicker, and take more memory."""


def read_qiskit(document: Any, width: int, where: object) -> tuple[Shots, Registers]:
    """Shots with all their registers, in the order declared, and each register's bit 0 first."""
    if isinstance(document, Mapping) and "__type__" not in document:
        shots = Shots.spooled(_chunks_of_counts(document, width, where), width, ordered=False)
        return shots, _registers_of_counts(document, width)
    try:
        fields = _register_fields(document, where)
        sizes = {name: int(field["__value__"]["num_bits"]) for name, field in fields.items()}
        if min(sizes.values()) < 1:
            raise InputError(f"{where} has a register of {min(sizes.values())} bits.")
        return Shots.spooled(_chunks_of_result(fields, sizes, where), sum(sizes.values())), _end_to_end(sizes)
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError, zlib.error) as error:
        raise InputError(f"{where} is not a Qiskit sampler result or counts ({gist(error)}).") from None


def _end_to_end(sizes: Mapping[str, int]) -> Registers:
    ends = itertools.accumulate(sizes.values())
    return {name: range(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


def _registers_of_counts(counts: Mapping[Any, Any], width: int) -> Registers:
    """Spaces in the keys show them. They have no names, and so are numbered from 0 in the order declared."""
    spellings = {tuple(map(len, reversed(str(key).split()))) for key in counts}
    sizes = spellings.pop() if len(spellings) == 1 else ()
    if len(sizes) < 2 or sum(sizes) != width:
        return one_register(width)
    return _end_to_end({str(number): size for number, size in enumerate(sizes)})


def _chunks_of_result(fields: Any, sizes: Mapping[str, int], where: object) -> Iterator[Array]:
    arrays = {name: _bit_array(fields[name]["__value__"]["array"], sizes[name], f"{name} in {where}") for name in sizes}
    shots = [len(array) for array in arrays.values()]
    if len(set(shots)) > 1:
        raise InputError(f"the registers of {where} differ in their shots: {listing(shots)}.")
    for start, stop in spans(0, shots[0], chunk_shots(8 * sum(sizes.values()))):  # Unpacked, a bit takes a byte.
        bits = [_bit_zero_first(array[start:stop], sizes[name]) for name, array in arrays.items()]
        yield pack(np.hstack(bits))


def _register_fields(document: Any, where: object) -> Any:
    """Each register's saved BitArray by its name, from a whole job's result or from one circuit's."""
    value = document["__value__"]
    results = value["pub_results"] if document["__type__"] == "PrimitiveResult" else [document]
    if len(results) != 1:
        raise InputError(f"{where} holds the results of {len(results)} circuits. Save the one to learn from alone.")
    return results[0]["__value__"]["data"]["__value__"]["fields"]


def _bit_array(encoded: Any, bits: int, where: str) -> Array:
    """[shot, byte], most significant first, from a compressed .npy file. No more is expanded than it declares."""
    compressed = base64.b64decode(encoded["__value__"])
    start = io.BytesIO(_expanded(compressed, most=2 * limits.ARRAY_HEADER.most))
    shape, order, dtype = read_header(start, where)
    is_one_circuit = len(shape) >= 2 and all(length == 1 for length in shape[:-2])
    if dtype != np.uint8 or not is_one_circuit or shape[-1] != row_bytes(bits):
        raise InputError(f"{where} is {dtype} of shape {shape}, not one circuit's shots of {bits} bits.")
    shots, stride = shape[-2:]
    size = shots * stride
    limits.EXPANDED_SHOTS.check(shots, where)
    limits.WHOLE_ARRAY.check(size, where)

    header_bytes = start.tell()
    data = _expanded(compressed, most=header_bytes + size + 1)[header_bytes:]  # The extra byte shows any excess.
    if len(data) != size:
        raise InputError(f"{where} does not hold the {size:,} bytes that it declares.")
    array = np.frombuffer(data, np.uint8).reshape((shots, stride), order=order)
    bits_in_first_byte = bits % 8
    if bits_in_first_byte and (array[:, 0] >> bits_in_first_byte).any():
        raise InputError(f"{where} has bits set beyond the {bits} that it declares.")
    return array


def _expanded(compressed: bytes, most: int) -> bytes:
    return zlib.decompressobj().decompress(compressed, most)


def _bit_zero_first(array: Array, bits: int) -> Array:
    """[shot, bit], from Qiskit's array[shot, byte]."""
    return np.unpackbits(array, axis=1)[:, ::-1][:, :bits]


def _chunks_of_counts(counts: Mapping[Any, Any], width: int, where: object) -> Iterator[Array]:
    """Counts have no order, and error bars and held-out halves need a fair one: they are dealt out at random."""
    outcomes = _packed_outcomes(counts, width, where)
    limits.EXPANDED_SHOTS.check(min(sum(map(int, counts.values())), _LARGEST_REPORTED), where)
    left = np.array(list(counts.values()), np.int64)
    rng = np.random.default_rng(0)  # The same counts always give the same shots.
    while total := int(left.sum()):
        dealt = rng.multivariate_hypergeometric(left, min(total, _CHUNKS_A_DEAL * chunk_shots(width)))
        left -= dealt
        outcome_of_shot = np.repeat(np.arange(len(outcomes)), dealt)
        yield outcomes[rng.permutation(outcome_of_shot)]


def _packed_outcomes(counts: Mapping[Any, Any], width: int, where: object) -> Array:
    """[key, byte]. The counts are checked on the way."""
    rows = []
    for key, count in counts.items():
        value = _value_of_key(key, width)
        if value is None or value >> width:
            raise InputError(f"{where} has the key {str(key)[:_QUOTED_KEY]!r}; the circuit has {width:,} measurements.")
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"{where} gives {key} the count {count!r}, which is no number of shots.")
        rows.append(value.to_bytes(row_bytes(width), "little"))
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), row_bytes(width))


def _value_of_key(key: Any, width: int) -> int | None:
    """A key is binary, with spaces between the registers, or hexadecimal."""
    text = str(key).replace(" ", "")
    if re.fullmatch(f"[01]{{{width}}}", text):
        return int(text, 2)
    if re.fullmatch("0x[0-9a-fA-F]+", text):
        return int(text, 16)
    return None
