"""Shots in NumPy arrays and files. Nothing is unpickled."""

import math
import tokenize
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.layout import APPENDED, Layout
from qec_insitu.errors import InputError, gist
from qec_insitu.files.streams import BLOCK, format_of, open_bytes
from qec_insitu.parallel import spans

_CHUNK_BYTES = 8 * BLOCK
"""At a byte a bit, this much packs into one block."""


class Header(NamedTuple):
    """What a .npy stream declares."""

    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype[Any]


def packed_rows(array: Any, layout: Layout, where: object) -> Array:
    """[shot, byte], from an array of bits or of bytes packed as Stim packs them."""
    try:
        rows = np.asarray(array)
    except ValueError:
        raise InputError(f"{where} has rows of different lengths.") from None
    rows = rows.reshape(_checked_shape(rows.shape, rows.dtype, layout, where))
    if rows.shape[1] == layout.width:
        if (value := _value_outside(rows, highest=1)) is not None:
            raise InputError(f"{where} holds the value {value}, where each must be 0 or 1.")
        return pack(rows)
    if (value := _value_outside(rows, highest=0xFF)) is not None:
        raise InputError(f"{where} has the shape of packed bytes, and holds the value {value}.")
    if layout.first_with_stray_bits(rows) is not None:
        ending = f"; {APPENDED}" if layout.spare else "."
        raise InputError(f"{where} has bits set beyond its {layout}. Pack with bitorder='little'{ending}")
    return rows.astype(np.uint8, copy=False)


def _value_outside(rows: Array, highest: int) -> int | None:
    """A value below 0 or above `highest`, if there is one."""
    if not rows.size:
        return None
    if rows.min() < 0:
        return int(rows.min())
    largest = int(rows.max())
    return largest if largest > highest else None


def _checked_shape(shape: tuple[int, ...], dtype: np.dtype[Any], layout: Layout, where: object) -> tuple[int, ...]:
    """The shape as (shots, columns). Shots of one bit may come as a flat list."""
    if dtype.kind not in "biu":
        raise InputError(f"{where} holds {dtype} values, where booleans or integers are needed.")
    if len(shape) == 1 and layout.width == 1:
        return (*shape, 1)
    columns = shape[1] if len(shape) == 2 else None
    could_be_packed = dtype.kind != "b"
    if columns == layout.width or (could_be_packed and columns == layout.stride):
        return shape
    seems_appended = layout.spare and columns in (layout.appended.width, layout.appended.stride)
    ending = f"; {APPENDED}" if seems_appended else "."
    raise InputError(
        f"{where} has the shape {shape}. A row for each shot is needed, of {layout} or of "
        f"{layout.stride:,} packed bytes{ending}"
    )


def read_header(stream: IO[bytes], where: object) -> Header:
    """Reads a .npy stream up to its data."""
    try:
        header = _parse_header(stream, where)
    except InputError:
        raise
    except (ValueError, SyntaxError, TypeError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"{where} is not a NumPy array file: {gist(error)}.") from None
    if header.dtype.hasobject:
        raise InputError(f"{where} holds pickled objects, which are never loaded. Save booleans or integers.")
    if min(header.shape, default=0) < 0:
        raise InputError(f"{where} declares the shape {header.shape}.")
    return header


def _parse_header(stream: IO[bytes], where: object) -> Header:
    version, _ = np.lib.format.read_magic(stream)
    # NumPy would read a header of any declared length before it judged it.
    length_field = stream.read(2 if version == 1 else 4)
    limits.ARRAY_HEADER.check(int.from_bytes(length_field, "little"), where)
    stream.seek(np.lib.format.MAGIC_LEN)
    parse = np.lib.format.read_array_header_1_0 if version == 1 else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = parse(stream)
    return Header(shape, "F" if is_fortran else "C", dtype)


def npy_chunks(path: Path, layout: Layout) -> Iterator[Array]:
    """A .npy file, or a .npz file with one array."""
    with open_bytes(path) as stream:
        if format_of(path) == "npy":
            yield from _chunks(stream, layout, path)
        else:
            with zipfile.ZipFile(stream) as archive, _open_only_member(archive, layout, path) as member:
                yield from _chunks(member, layout, path)


def _open_only_member(archive: zipfile.ZipFile, layout: Layout, path: Path) -> IO[bytes]:
    names = archive.namelist()
    if len(names) != 1:
        raise InputError(f"{path} holds {len(names)} arrays. Save the one with the {layout.what} alone.")
    try:
        return archive.open(names[0])
    except (NotImplementedError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot read {path}: {gist(error)}.") from None


def _chunks(stream: IO[bytes], layout: Layout, path: Path) -> Iterator[Array]:
    header = read_header(stream, path)
    shots, columns = _checked_shape(header.shape, header.dtype, layout, path)
    size = math.prod(header.shape) * header.dtype.itemsize
    stride = columns * header.dtype.itemsize
    if header.order == "F":  # Its shots are not contiguous, so it is read whole.
        limits.WHOLE_ARRAY.check(size, path, "Save it in C order, with numpy.ascontiguousarray.")
        shots_at_once = max(shots, 1)
    else:
        shots_at_once = _CHUNK_BYTES // stride + 1
    for start, stop in spans(0, shots, shots_at_once):
        wanted = (stop - start) * stride
        data = stream.read(wanted)
        if len(data) < wanted:
            raise InputError(f"{path} is cut short: {start * stride + len(data):,} of its {size:,} bytes are there.")
        rows = np.frombuffer(data, header.dtype).reshape(-1, columns, order=header.order)
        yield packed_rows(rows, layout, path)
    if stream.read(1):
        raise InputError(f"{path} has data after its array. Was more than one array saved to it?")
