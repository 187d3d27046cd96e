"""A table of bits, a row a shot, that stays packed and is read a chunk at a time."""

from __future__ import annotations

import hashlib
import itertools
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.files.outputs import writing
from qec_insitu.parallel import spans

_CHUNK_BYTES = 2**23
_CHUNK_SHOTS = 2**17


def row_bytes(width: int) -> int:
    return (width + 7) // 8


def chunk_shots(width: int) -> int:
    """How many shots of this width to hold at once."""
    return int(np.clip(_CHUNK_BYTES // max(row_bytes(width), 1) // 64 * 64, 64, _CHUNK_SHOTS))


@dataclass(frozen=True)
class Shots:
    count: int
    width: int
    read: Callable[[int, int], Array]
    """Gives the shots from start to stop, as rows of bytes in Stim's b8 layout."""
    ordered: bool = True
    """Whether the shots stand in the order in which they were taken."""

    @classmethod
    def in_memory(cls, packed: Array, width: int) -> Shots:
        return cls(len(packed), width, lambda start, stop: np.ascontiguousarray(packed[start:stop]))

    @classmethod
    def in_file(cls, stream: IO[bytes], width: int) -> Shots:
        """Takes over an open b8 file."""
        stride, lock = row_bytes(width), threading.Lock()

        def read(start: int, stop: int) -> Array:
            with lock:
                stream.seek(start * stride)
                return np.fromfile(stream, np.uint8, (stop - start) * stride).reshape(stop - start, stride)

        weakref.finalize(read, stream.close)
        return cls(stream.seek(0, os.SEEK_END) // stride, width, read)

    @classmethod
    def spooled(cls, chunks: Iterable[Array], width: int, *, ordered: bool = True) -> Shots:
        return replace(cls.in_file(spool(chunk.tobytes() for chunk in chunks), width), ordered=ordered)

    @classmethod
    def joined(cls, parts: Sequence[Shots]) -> Shots:
        offsets = list(itertools.accumulate((part.count for part in parts), initial=0))

        def read(start: int, stop: int) -> Array:
            pieces = [part[max(start - at, 0) : max(stop - at, 0)] for part, at in zip(parts, offsets, strict=False)]
            return np.concatenate([piece.read(0, piece.count) for piece in pieces])

        return parts[0] if len(parts) == 1 else cls(offsets[-1], parts[0].width, read, all(p.ordered for p in parts))

    def chunks(self) -> Iterator[Array]:
        return (self.read(*span) for span in spans(0, self.count, chunk_shots(self.width)))

    def columns(self, first: int, width: int) -> Shots:
        """Some of each shot's bits."""

        def read(start: int, stop: int) -> Array:
            part = self.read(start, stop)[:, first // 8 : row_bytes(first + width)]
            if first % 8:
                return pack(unpack(part, first % 8 + width)[:, first % 8 :])
            part = part.copy()
            part[:, -1] &= 0xFF >> (-width % 8)
            return part

        return Shots(self.count, width, read, self.ordered)

    def __getitem__(self, rows: slice) -> Shots:
        kept = range(self.count)[rows]

        def read(start: int, stop: int) -> Array:
            part = kept[start:stop]
            return np.ascontiguousarray(self.read(part[0], part[-1] + 1)[:: part.step] if part else self.read(0, 0))

        return Shots(len(kept), self.width, read, self.ordered)

    def fingerprint(self) -> str:
        """Tells one data set from another, by its size and some shots from each part of it."""
        digest = hashlib.sha256(f"{self.count} {self.width}".encode())
        for start, stop in spans(0, self.count, self.count // 16 + 1):
            digest.update(self.read(start, min(stop, start + 1024)).tobytes())
        return digest.hexdigest()[:16]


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
