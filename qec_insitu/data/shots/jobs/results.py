"""Tells apart the ways in which a job's result is saved.

Qiskit Runtime saves each object as {"__type__": its class, "__value__": its fields}.
"""

import base64
import io
import math
import re
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.data.shots.jobs.outcomes import Outcomes, of_counts, of_memory
from qec_insitu.data.shots.jobs.pytket import fields_of, of_backend_result
from qec_insitu.data.shots.orders import end_to_end, one_register
from qec_insitu.data.shots.packed import Shots, row_bytes
from qec_insitu.data.shots.tables.numpy_files import read_header
from qec_insitu.errors import InputError, whole

_LIBRARIES = ("qiskit", "pytket")
_OUTCOME = re.compile("[0-9 ]+|0x[0-9a-fA-F]+")
_USUAL_FORMS = "a sampler's result, Result.to_dict(), counts, a list of bit strings, or pytket's to_dict()"


def is_job(source: Any) -> bool:
    """Whether an object is a job's result in some form, and no array of bits."""
    if isinstance(source, list | tuple):
        return bool(source) and (isinstance(source[0], str) or is_job(source[0]))
    is_text = isinstance(source, np.ndarray) and source.dtype.kind in "US"
    return is_text or isinstance(source, Mapping) or _is_of_a_library(source)


def results_in(document: Any, width: int, where: object) -> list[Outcomes]:
    """Those of each circuit that the job ran. `width` is for outcomes that do not show theirs."""
    try:
        return _results(document, width, where, depth=0)
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError, OverflowError, zlib.error):
        raise InputError(f"{where} is damaged, or is not one of these: {_USUAL_FORMS}.") from None


def _results(document: Any, width: int, where: object, depth: int) -> list[Outcomes]:
    limits.NESTING.check(depth, where)

    def within(*parts: Any) -> list[Outcomes]:
        return [result for part in parts for result in _results(part, width, where, depth + 1)]

    match document := _plain(document):
        case {"quasi_dists": _} | {"evs": _} | {"values": _, "metadata": _}:
            raise InputError(f"{where} holds probabilities or expectation values, and no shots. Use SamplerV2.")
        case {"pub_results": [*parts]} | {"results": [*parts]} if parts:
            return within(*parts)
        case {"bits": [[str(), [*_]], *_]}:
            return [of_backend_result(document, where)]
        case {"data": {"memory": _} | {"counts": _} as data, "header": header}:
            return [_of_experiment(data, header or {}, width, where)]
        case {"data": data} if set(document) <= {"data", "metadata"} and _holds_registers(data):
            return within(data)
        case {"fields": fields} if _holds_registers(fields):
            return [_of_registers(_plain(fields), width, where)]
        case {"memory": [_, *_] as part} | {"counts": part} if _is_register(part):
            return within(part)
        case _ if _is_register(document):
            return [_of_register(document, width, where)]
        case _ if _holds_registers(document):
            return [_of_registers(document, width, where)]
        case [_, *_]:
            return within(*document)
    raise InputError(f"{where} is not one of these: {_USUAL_FORMS}.")


def _is_of_a_library(thing: Any) -> bool:
    return type(thing).__module__.startswith(_LIBRARIES)


def _plain(thing: Any) -> Any:
    """The fields of one of Qiskit's or pytket's objects, saved or live."""
    if isinstance(thing, Mapping):
        return thing.get("__value__", thing) if "__type__" in thing else thing
    if isinstance(thing, np.ndarray):
        return thing.astype(str).tolist()
    if not _is_of_a_library(thing):
        return thing
    if hasattr(thing, "num_bits"):
        return {"array": thing.array, "num_bits": thing.num_bits}
    if hasattr(thing, "items"):  # A DataBin, whose attributes are its registers and so may have any name.
        return {"fields": dict(thing.items())}
    if hasattr(thing, "get_bitlist"):
        return fields_of(thing)
    if hasattr(thing, "to_dict"):
        return thing.to_dict()
    return {"data": thing.data} if hasattr(thing, "data") else list(thing)


def _is_register(thing: Any) -> bool:
    """Whether it holds outcomes with no names: a BitArray, counts, or a list of bit strings."""
    match thing := _plain(thing):
        case {"num_bits": _} | [str(), *_]:
            return True
    # One spoiled count leaves them counts, so that the message can name it.
    return isinstance(thing, Mapping) and all(
        isinstance(value, int | float | np.number) or (isinstance(value, str | None) and _OUTCOME.fullmatch(str(key)))
        for key, value in thing.items()
    )


def _holds_registers(thing: Any) -> bool:
    thing = _plain(thing)
    if not isinstance(thing, Mapping) or _is_register(thing):
        return False
    return "fields" in thing or "evs" in thing or all(map(_is_register, thing.values()))


def _of_register(register: Any, width: int | None, where: object) -> Outcomes:
    match register := _plain(register):
        case {"array": array, "num_bits": bits}:
            shots = _shots_of_bit_array(array, bits, where)
            return Outcomes(shots, one_register(shots.width), "declared")
        case {"samples": samples, "num_bits": bits}:
            return of_memory(samples, _width_from(bits, where), where)
        case Mapping():
            return of_counts(register, width, where)
    return of_memory(register, width, where)


def _of_registers(registers: Mapping[Any, Any], width: int, where: object) -> Outcomes:
    own_width = width if len(registers) == 1 else None
    parts: dict[str, Shots] = {
        str(name): _of_register(register, own_width, f"{name} in {where}").shots for name, register in registers.items()
    }
    are_bit_arrays = all("num_bits" in _plain(register) for register in registers.values())
    return Outcomes.of_registers(parts, where)._replace(is_labelled=are_bit_arrays)


def _of_experiment(data: Mapping[str, Any], header: Mapping[str, Any], width: int, where: object) -> Outcomes:
    """One entry of `Result.to_dict()`."""
    declared: Sequence[Any] = header.get("creg_sizes") or []
    sizes = {str(name): _width_from(size, where) for name, size in declared}
    width = _width_from(header.get("memory_slots") or sum(sizes.values()) or width, where)
    if data.get("memory") and not isinstance(data["memory"][0], str):
        raise InputError(f"{where} holds analog readings. Run the job with meas_level=2, or turn them into bits first.")
    outcomes = _of_register(data.get("memory") or data["counts"], width, where)
    is_named = sum(sizes.values()) == outcomes.shots.width
    return Outcomes(outcomes.shots, end_to_end(sizes), is_labelled=True) if is_named else outcomes


def _width_from(value: Any, where: object) -> int:
    width = whole(f"the number of bits of {where}", value)
    limits.MEASUREMENTS.check(width, where)
    return width


def _shots_of_bit_array(array: Any, num_bits: Any, where: object) -> Shots:
    """Qiskit's BitArray has a register's value in each shot, as bytes with the most significant first.

    `array` is NumPy's, a list of lists, or a compressed .npy file in base 64 as Qiskit Runtime saves it.
    """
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
