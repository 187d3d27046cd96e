"""Arrays in NumPy's files. Nothing is unpickled."""

import math
import tokenize
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.data.shots.tables.arrays import Stored, chunk_spans
from qec_insitu.errors import InputError, gist
from qec_insitu.files.streams import open_bytes

_Opener = Callable[[], AbstractContextManager[IO[bytes]]]


class Header(NamedTuple):
    """What a .npy stream declares."""

    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype[Any]


def read_header(stream: IO[bytes], where: object) -> Header:
    """Reads a .npy stream up to its data."""
    try:
        header = _parse_header(stream, where)
    except InputError:
        raise
    except (ValueError, SyntaxError, TypeError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"{where} is not a NumPy array file: {gist(error)}.") from None
    if min(header.shape, default=0) < 0:
        raise InputError(f"{where} declares the shape {header.shape}.")
    return header


def _parse_header(stream: IO[bytes], where: object) -> Header:
    version, _ = np.lib.format.read_magic(stream)
    # NumPy would read a header of any declared length before it checked it.
    length_field = stream.read(2 if version == 1 else 4)
    limits.ARRAY_HEADER.check(int.from_bytes(length_field, "little"), where)
    stream.seek(np.lib.format.MAGIC_LEN)
    parse = np.lib.format.read_array_header_1_0 if version == 1 else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = parse(stream)
    return Header(shape, "F" if is_fortran else "C", dtype)


def npy_array(path: Path) -> Stored:
    array = _stored(partial(open_bytes, path), path)
    if array.dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are never loaded. Save booleans or integers.")
    return array


def npz_arrays(path: Path) -> dict[str, Stored]:
    """By name. Only their headers are read."""
    with open_bytes(path) as stream, _zip_errors(path), zipfile.ZipFile(stream) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
    return {name: _stored(partial(_member, path, member), f"{path}:{name}") for name, member in members.items()}


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with (
        open_bytes(path) as stream,
        _zip_errors(path),
        zipfile.ZipFile(stream) as archive,
        archive.open(name) as member,
    ):
        yield member


@contextmanager
def _zip_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (NotImplementedError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot read {path}: {gist(error)}.") from None


def _stored(opener: _Opener, where: object) -> Stored:
    with opener() as stream:
        header = read_header(stream, where)
    return Stored(header.shape, header.dtype, partial(_chunks, opener, where), where)


def _chunks(opener: _Opener, where: object) -> Iterator[Array]:
    with opener() as stream:
        shape, order, dtype = read_header(stream, where)
        stride = math.prod(shape[1:]) * dtype.itemsize
        size = shape[0] * stride
        ranges = chunk_spans(shape, dtype)
        if order == "F" and size:  # Its shots are not contiguous, so it is read whole.
            limits.WHOLE_ARRAY.check(size, where, "Save it in C order, with numpy.ascontiguousarray.")
            ranges = iter([(0, shape[0])])
        for start, stop in ranges:
            wanted = (stop - start) * stride
            limits.WHOLE_ARRAY.check(wanted, where)
            data = stream.read(wanted)
            if len(data) < wanted:
                there = start * stride + len(data)
                raise InputError(f"{where} is cut short: {there:,} of its {size:,} bytes are there.")
            yield np.frombuffer(data, dtype).reshape((stop - start, *shape[1:]), order=order)
        if stream.read(1):
            raise InputError(f"{where} has data after its array. Was more than one array saved to it?")
