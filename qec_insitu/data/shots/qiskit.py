"""Measurements from Qiskit, read without Qiskit: a saved Runtime result, or a dictionary of counts.

Qiskit writes bit 0 of a register last, and in a key of counts the first register last.
"""

import base64
import io
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.array_formats import read_header
from qec_insitu.data.shots.packed import Shots, chunk_shots, row_bytes
from qec_insitu.errors import InputError, gist, listing
from qec_insitu.parallel import spans


def is_counts(document: Any) -> bool:
    return isinstance(document, Mapping) and "__type__" not in document


def read_qiskit(document: Any, width: int, registers: Sequence[str] | None, where: object) -> Shots:
    if is_counts(document):
        if registers:
            raise InputError(f"{where} holds counts, whose registers have no names. Leave out --registers.")
        return Shots.spooled(_counts(document, width, where), width, ordered=False)
    try:
        return Shots.spooled(_result(document, width, registers, where), width)
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError, zlib.error) as error:
        raise InputError(f"{where} is not a Qiskit sampler result or counts ({gist(error)}).") from None


def _result(document: Any, width: int, registers: Sequence[str] | None, where: object) -> Iterator[Array]:
    value = document["__value__"]
    results = value["pub_results"] if document["__type__"] == "PrimitiveResult" else [document]
    if len(results) != 1:
        raise InputError(f"{where} holds the results of {len(results)} circuits. Save the one to learn from alone.")
    fields = results[0]["__value__"]["data"]["__value__"]["fields"]
    sizes = {name: int(field["__value__"]["num_bits"]) for name, field in fields.items()}
    found = listing(f"{name} ({size} bits)" for name, size in sizes.items())
    if not registers and len(fields) > 1:
        raise InputError(
            f"{where} has the registers {found}, and does not say in which order they were measured. "
            "Name them in the circuit's order with --registers A,B."
        )
    chosen = list(registers or fields)
    if not set(chosen) <= set(fields) or len(set(chosen)) < len(chosen):
        raise InputError(f"--registers names {listing(chosen)}; {where} has {found}, each to be named once.")
    if (total := sum(sizes[name] for name in chosen)) != width or min(sizes.values()) < 1:
        raise InputError(f"{where} gives {total} bits a shot from {found}; the circuit has {width:,} measurements.")
    arrays = [_bit_array(fields[name]["__value__"]["array"], sizes[name], f"{name} in {where}") for name in chosen]
    if len({len(array) for array in arrays}) > 1:
        raise InputError(f"the registers of {where} differ in their shots: {listing(len(array) for array in arrays)}.")
    for start, stop in spans(0, len(arrays[0]), chunk_shots(8 * width)):
        bits = [
            np.unpackbits(a[start:stop], axis=1)[:, ::-1][:, : sizes[n]] for n, a in zip(chosen, arrays, strict=True)
        ]
        yield pack(np.hstack(bits))


def _bit_array(encoded: Any, bits: int, where: str) -> Array:
    compressed = base64.b64decode(encoded["__value__"])
    start = io.BytesIO(zlib.decompressobj().decompress(compressed, 2 * limits.ARRAY_HEADER.most))
    shape, fortran, dtype = read_header(start, where)
    if dtype != np.uint8 or len(shape) < 2 or shape[-1] != row_bytes(bits) or set(shape[:-2]) - {1}:
        raise InputError(f"{where} is {dtype} of shape {shape}, not one circuit's shots of {bits} bits.")
    size = shape[-2] * shape[-1]
    limits.EXPANDED_SHOTS.check(shape[-2], where)
    limits.WHOLE_ARRAY.check(size, where)
    data = zlib.decompressobj().decompress(compressed, start.tell() + size + 1)[start.tell() :]
    if len(data) != size:
        raise InputError(f"{where} does not hold the {size:,} bytes that it declares.")
    array = np.frombuffer(data, np.uint8).reshape(shape[-2:], order="F" if fortran else "C")
    if bits % 8 and (array[:, 0] >> bits % 8).any():
        raise InputError(f"{where} has bits set beyond the {bits} that it declares.")
    return array


def _counts(counts: Mapping[Any, Any], width: int, where: object) -> Iterator[Array]:
    rows = []
    for key, count in counts.items():
        text = str(key).replace(" ", "")
        binary = re.fullmatch(f"[01]{{{width}}}", text)
        hexadecimal = re.fullmatch("0x[0-9a-fA-F]+", text)
        if not (binary or hexadecimal) or (value := int(text, 2 if binary else 16)) >> width:
            raise InputError(f"{where} has the key {str(key)[:80]!r}; the circuit has {width:,} measurements.")
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"{where} gives {key} the count {count!r}, which is no number of shots.")
        rows.append(value.to_bytes(row_bytes(width), "little"))
    limits.EXPANDED_SHOTS.check(min(sum(map(int, counts.values())), 10**30), where)
    table = np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), row_bytes(width))
    # Counts have no order, and error bars and held-out halves need a fair one: deal them out at random.
    left, rng = np.array(list(counts.values()), np.int64), np.random.default_rng(0)
    while total := int(left.sum()):
        dealt = rng.multivariate_hypergeometric(left, min(total, 8 * chunk_shots(width)))
        left -= dealt
        yield table[rng.permutation(np.repeat(np.arange(len(table)), dealt))]
