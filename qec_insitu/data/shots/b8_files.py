"""Reads ranges of a file of equal rows, such as b8: here from an open stream, and elsewhere by the file's name."""

from __future__ import annotations

import hashlib
import os
import threading
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.errors import InputError, InsituError
from qec_insitu.files.streams import Stamp, blocks, stamp_of


class OutOfReach(InsituError):
    """A worker does not see the file that it was asked to read."""


class OpenFile:
    """Takes over a stream, and closes it when nothing can read it any more. One with a `path` can be pickled."""

    def __init__(self, stream: IO[bytes], stride: int, path: Path | None, *, is_temporary: bool = False) -> None:
        self._stream = stream
        self._stride = stride
        self._lock = threading.Lock()  # Threads share the file's position.
        self._path = None if path is None else path.resolve()
        self._stamp = stamp_of(stream)
        self._is_temporary = is_temporary
        weakref.finalize(self, stream.close)

    def __call__(self, start: int, stop: int) -> Array:
        with self._lock:
            return _read(self._stream, self._stride, start, stop)

    def identity(self) -> tuple[object, ...]:
        """Changes whenever the rows do. A user's file is not read: the system's own date of change cannot be set back.

        A temporary file is new in every run, so only its bytes can tell.
        """
        if not self._is_temporary:
            status = os.fstat(self._stream.fileno())
            return self._stride, os.path.realpath(self._stream.name), *stamp_of(self._stream), status.st_ctime_ns
        digest = hashlib.sha256()
        with self._lock:
            self._stream.seek(0)
            for block in blocks(self._stream):
                digest.update(block)
        return self._stride, digest.hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        if self._path is None:
            raise TypeError("shots in a temporary file cannot be read by another process.")
        return _NamedFile, (self._path, self._stride, self._stamp)


@dataclass(frozen=True)
class _NamedFile:
    path: Path
    stride: int
    stamp: Stamp

    def __call__(self, start: int, stop: int) -> Array:
        try:
            with self.path.open("rb") as stream:
                if stamp_of(stream) != self.stamp:
                    raise OutOfReach(f"to a worker, {self.path} has another size or date")
                return _read(stream, self.stride, start, stop)
        except OSError:
            raise OutOfReach(f"a worker cannot read {self.path}") from None


def _read(stream: IO[bytes], stride: int, start: int, stop: int) -> Array:
    stream.seek(start * stride)
    data = np.fromfile(stream, np.uint8, (stop - start) * stride)
    if len(data) < (stop - start) * stride:
        raise InputError(f"{stream.name} became shorter while it was being read.")
    return data.reshape(stop - start, stride)
