"""Shots in NumPy arrays and files. Nothing is unpickled."""

import math
import tokenize
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.binary_formats import APPENDED
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.errors import InputError, gist
from qec_insitu.files.streams import BLOCK, format_of, open_bytes
from qec_insitu.parallel import spans


def packed_rows(array: Any, width: int, what: str, where: object, spare: int = 0) -> Array:
    """An array of bits, or of bytes packed as Stim packs them, as packed rows."""
    try:
        rows = np.asarray(array)
    except ValueError:
        raise InputError(f"{where} has rows of different lengths.") from None
    rows = rows[:, None] if rows.ndim == 1 and width == 1 else rows
    _check_layout(rows.shape, rows.dtype, width, what, where, spare)
    low, high = (int(rows.min()), int(rows.max())) if rows.size else (0, 0)
    if rows.shape[1] == width:
        if low < 0 or high > 1:
            raise InputError(f"{where} holds the value {low if low < 0 else high}, where each must be 0 or 1.")
        return pack(rows)
    if low < 0 or high > 255:
        raise InputError(f"{where} has the shape of packed bytes, and holds the value {low if low < 0 else high}.")
    if width % 8 and (rows[:, -1] >> width % 8).any():
        hint = f"; {APPENDED}" if spare else "."
        raise InputError(f"{where} has bits set beyond its {width:,} {what}. Pack with bitorder='little'{hint}")
    return rows.astype(np.uint8, copy=False)


def _check_layout(shape: tuple[int, ...], dtype: Any, width: int, what: str, where: object, spare: int) -> None:
    if dtype.kind not in "biu":
        raise InputError(f"{where} holds {dtype} values, where booleans or integers are needed.")
    if len(shape) != 2 or shape[1] not in ((width,) if dtype.kind == "b" else (width, row_bytes(width))):
        appended = spare and len(shape) == 2 and shape[1] in (width + spare, row_bytes(width + spare))
        raise InputError(
            f"{where} has the shape {shape}. A row for each shot is needed, of {width:,} {what} or of "
            f"{row_bytes(width):,} packed bytes" + (f"; {APPENDED}" if appended else ".")
        )


def read_header(stream: IO[bytes], where: object) -> tuple[tuple[int, ...], bool, Any]:
    """The shape, Fortran order and type that a .npy stream declares."""
    try:
        major, _ = np.lib.format.read_magic(stream)
        length = int.from_bytes(stream.read(2 if major == 1 else 4), "little")
        limits.ARRAY_HEADER.check(length, where)
        stream.seek(np.lib.format.MAGIC_LEN)
        read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(stream)
    except InputError:
        raise
    except (ValueError, SyntaxError, TypeError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"{where} is not a NumPy array file: {gist(error)}.") from None
    if dtype.hasobject:
        raise InputError(f"{where} holds pickled objects, which are never loaded. Save booleans or integers.")
    if min(shape, default=0) < 0:
        raise InputError(f"{where} declares the shape {shape}.")
    return shape, fortran, dtype


def npy_chunks(path: Path, width: int, what: str, spare: int) -> Iterator[Array]:
    with open_bytes(path) as stream:
        if format_of(path) == "npy":
            yield from _chunks(stream, width, what, path, spare)
            return
        with zipfile.ZipFile(stream) as archive:
            if len(names := archive.namelist()) != 1:
                raise InputError(f"{path} holds {len(names)} arrays. Save the one with the {what} alone.")
            try:
                member = archive.open(names[0])
            except (NotImplementedError, RuntimeError, ValueError) as error:
                raise InputError(f"cannot read {path}: {gist(error)}.") from None
            with member:
                yield from _chunks(member, width, what, path, spare)


def _chunks(stream: IO[bytes], width: int, what: str, path: Path, spare: int) -> Iterator[Array]:
    shape, fortran, dtype = read_header(stream, path)
    shape = (*shape, 1) if len(shape) == 1 and width == 1 else shape
    _check_layout(shape, dtype, width, what, path, spare)
    size, stride = math.prod(shape) * dtype.itemsize, shape[1] * dtype.itemsize
    if fortran:  # Its shots are not contiguous, so it is read whole.
        limits.WHOLE_ARRAY.check(size, path, "Save it in C order, with numpy.ascontiguousarray.")
    for start, stop in spans(0, shape[0], max(shape[0], 1) if fortran else 8 * BLOCK // stride + 1):
        if len(data := stream.read((stop - start) * stride)) < (stop - start) * stride:
            raise InputError(f"{path} is cut short: {start * stride + len(data):,} of its {size:,} bytes are there.")
        rows = np.frombuffer(data, dtype).reshape(-1, shape[1], order="F" if fortran else "C")
        yield packed_rows(rows, width, what, path, spare)
    if stream.read(1):
        raise InputError(f"{path} has data after its array. Was more than one array saved to it?")
