"""A table of bits, a row per shot, that stays packed and is read a chunk at a time."""

from __future__ import annotations

import bisect
import hashlib
import itertools
import os
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import IO, Any

import numpy as np

from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.data.shots.b8_files import OpenFile
from qec_insitu.files.outputs import writing
from qec_insitu.parallel import spans

WORD_SHOTS = 64
"""A machine word holds one bit of this many shots. Chunks are whole words."""

_CHUNK_BYTES = 2**23
_CHUNK_SHOTS = 2**17
"""A chunk's most bytes and shots: larger chunks cost less overhead, and smaller ones less memory and share out better.

Sampling seeds each chunk, so a change here changes what a seed gives.
"""

_FINGERPRINT_PARTS = 16
_FINGERPRINT_SHOTS = 1024
"""A fingerprint reads this many shots from the start of each part, which keeps it quick at any size."""
_FINGERPRINT_DIGITS = 16


def row_bytes(width: int) -> int:
    """The bytes that hold this many bits."""
    return (width + 7) // 8


def chunk_shots(width: int) -> int:
    """How many shots of this width to hold at once."""
    fitting = _CHUNK_BYTES // max(row_bytes(width), 1)
    in_whole_words = fitting // WORD_SHOTS * WORD_SHOTS
    return int(np.clip(in_whole_words, WORD_SHOTS, _CHUNK_SHOTS))


@dataclass(frozen=True)
class Shots:
    """Shots wherever they are kept. Selecting from them, or joining them, reads nothing."""

    count: int
    width: int
    """The bits of a shot."""
    read: Callable[[int, int], Array]
    """Gives the shots from start to stop, as [shot, byte] in Stim's b8 layout."""
    ordered: bool = True
    """Whether the shots stand in the order in which they were taken."""
    in_named_files: bool = False
    """Whether they pickle as their files' names, so that a worker which sees those files can read them itself."""

    @classmethod
    def in_memory(cls, packed: Array, width: int) -> Shots:
        """The shots of packed[shot, byte]."""
        return cls(len(packed), width, partial(_read_array, packed))

    @classmethod
    def in_file(cls, stream: IO[bytes], width: int, path: Path | None = None) -> Shots:
        """Takes over an open b8 file. `path` is its name, unless it is a temporary one."""
        stride = row_bytes(width)
        size = stream.seek(0, os.SEEK_END)
        file = OpenFile(stream, stride, path, is_temporary=path is None)
        return cls(size // stride, width, file, in_named_files=path is not None)

    @classmethod
    def spooled(cls, chunks: Iterable[Array], width: int, *, ordered: bool = True) -> Shots:
        """Keeps packed chunks in a temporary file."""
        stream = spool(chunk.tobytes() for chunk in chunks)
        return replace(cls.in_file(stream, width), ordered=ordered)

    @classmethod
    def joined(cls, parts: Sequence[Shots]) -> Shots:
        """The parts, which have one width, one after another."""
        if len(parts) == 1:
            return parts[0]
        *offsets, total = itertools.accumulate((part.count for part in parts), initial=0)
        return cls(
            total,
            parts[0].width,
            partial(_read_joined, parts, offsets),
            ordered=all(part.ordered for part in parts),
            in_named_files=all(part.in_named_files for part in parts),
        )

    def chunks(self) -> Iterator[Array]:
        """All the shots, a chunk at a time."""
        return (self.read(start, stop) for start, stop in spans(0, self.count, chunk_shots(self.width)))

    def loaded(self) -> Shots:
        """The same shots, read into memory."""
        return replace(Shots.in_memory(self.read(0, self.count), self.width), ordered=self.ordered)

    def mapped(self, function: Callable[[Array], Array], width: int | None = None) -> Shots:
        """With a function applied to the packed shots as they are read. It must be one that can be pickled."""
        return replace(self, width=self.width if width is None else width, read=partial(_read_mapped, self, function))

    def columns(self, first: int, width: int) -> Shots:
        """Of each shot, the `width` bits that start at `first`."""
        return self.mapped(partial(_columns, first, width), width)

    def __getitem__(self, rows: slice | Array) -> Shots:
        """By a slice or a mask. Each task of a worker would carry the whole mask, so masked shots are read here."""
        if not isinstance(rows, slice):
            read = partial(_read_rows, self, np.flatnonzero(rows))
            return replace(self, count=int(rows.sum()), read=read, in_named_files=False)
        kept = range(self.count)[rows]
        return replace(self, count=len(kept), read=partial(_read_selection, self, kept))

    def fingerprint(self) -> str:
        """Tells one data set from another, by its size and some shots from each part of it."""
        digest = hashlib.sha256(f"{self.count} {self.width}".encode())
        for start, stop in spans(0, self.count, self.count // _FINGERPRINT_PARTS + 1):
            digest.update(self.read(start, min(stop, start + _FINGERPRINT_SHOTS)).tobytes())
        return digest.hexdigest()[:_FINGERPRINT_DIGITS]

    def identity(self) -> str:
        """Differs whenever any bit of any shot does, which a fingerprint need not.

        It is a digest of how the shots are read, and from what: the bytes of an array, or the identity of a file. The
        fingerprint is added for file systems whose dates are coarse.
        """
        digest = hashlib.sha256(self.fingerprint().encode())
        try:
            _Describer(digest.update).dump(self)
        except (pickle.PicklingError, AttributeError, TypeError):  # A reader that cannot be described must be run.
            for chunk in self.chunks():
                digest.update(chunk.tobytes())
        return digest.hexdigest()


class _Describer(pickle.Pickler):
    """Pickles shots for a digest, and not to be read again."""

    def __init__(self, write: Callable[[Any], None]) -> None:
        super().__init__(SimpleNamespace(write=write), protocol=5)  # This protocol does not copy an array.
        self.fast = True  # Otherwise the bytes would depend on which equal objects are the same object.

    def persistent_id(self, value: object) -> object:
        match value:
            case OpenFile():
                return value.identity()
            case Path():
                return str(value.resolve())
            case FunctionType(__name__="<lambda>", __closure__=None, __defaults__=None):
                return value.__module__, value.__code__.co_firstlineno
        return None


def _read_array(packed: Array, start: int, stop: int) -> Array:
    return np.ascontiguousarray(packed[start:stop])


def _read_joined(parts: Sequence[Shots], offsets: Sequence[int], start: int, stop: int) -> Array:
    first = bisect.bisect_right(offsets, start) - 1
    last = max(bisect.bisect_left(offsets, stop) - 1, first)
    pieces = []
    for part, offset in zip(parts[first : last + 1], offsets[first : last + 1], strict=True):
        piece = part[max(start - offset, 0) : max(stop - offset, 0)]
        pieces.append(piece.read(0, piece.count))
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _read_mapped(shots: Shots, function: Callable[[Array], Array], start: int, stop: int) -> Array:
    return function(shots.read(start, stop))


def _read_selection(shots: Shots, kept: range, start: int, stop: int) -> Array:
    wanted = kept[start:stop]
    if not wanted:
        return shots.read(0, 0)
    covering = shots.read(wanted[0], wanted[-1] + 1)
    return np.ascontiguousarray(covering[:: wanted.step])


def _read_rows(shots: Shots, kept: Array, start: int, stop: int) -> Array:
    """A chunk at a time, since a few rows may lie far apart."""
    wanted = kept[start:stop]
    by_chunk = np.split(wanted, np.flatnonzero(np.diff(wanted // chunk_shots(shots.width))) + 1)
    parts = [shots.read(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]] for rows in by_chunk if len(rows)]
    return np.concatenate(parts) if parts else shots.read(0, 0)


def _columns(first: int, width: int, packed: Array) -> Array:
    first_byte, skipped_bits = divmod(first, 8)
    part = packed[:, first_byte : row_bytes(first + width)]
    if skipped_bits:
        return pack(unpack(part, skipped_bits + width)[:, skipped_bits:])
    part = part.copy()
    padding_bits = -width % 8
    part[:, -1] &= 0xFF >> padding_bits
    return part


def spool(blocks: Iterable[bytes]) -> IO[bytes]:
    """An unnamed temporary file with these bytes, so that any format can be read at any place."""
    with writing(f"to the temporary folder {tempfile.gettempdir()}"):
        stream = tempfile.TemporaryFile()  # noqa: SIM115 (the caller keeps it)
        try:
            stream.writelines(blocks)
            stream.flush()
        except BaseException:
            stream.close()
            raise
    return stream
