"""Arrays that we store ourselves. Each has a checksum, which is tested before any of it is parsed."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array

_LENGTH_BYTES = 8
_CHECKSUM_BYTES = 4


def read_npz(stream: IO[bytes], where: object) -> dict[str, Array]:
    """All of its arrays, by name. Damage raises whatever zipfile or NumPy makes of it."""
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
        compressed = [member for member in members if member.compress_type != zipfile.ZIP_STORED]
        limits.WHOLE_ARRAY.check(sum(member.file_size for member in compressed), where)
        return {member.filename.removesuffix(".npy"): _parsed(archive.read(member)) for member in members}


def _parsed(data: bytes) -> Array:
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)


class ArrayLog:
    """Arrays one after another from a stream's position, each as its length, its .npy bytes and a CRC-32.

    The checksum runs on from `key` through all the arrays so far. So one that is torn, altered, moved or another log's
    ends the log, and those before it stand.
    """

    def __init__(self, stream: IO[bytes], key: bytes) -> None:
        self._stream = stream
        self._checksum = zlib.crc32(key)
        self._position = stream.tell()

    def __iter__(self) -> Iterator[Array]:
        """The sound arrays that have not been read yet."""
        size = self._stream.seek(0, io.SEEK_END)
        while True:
            self._stream.seek(self._position)
            length = int.from_bytes(self._stream.read(_LENGTH_BYTES), "little")
            if not 0 < length <= size - self._position:
                return
            data = self._stream.read(length)
            checksum = zlib.crc32(data, self._checksum)
            if self._stream.read(_CHECKSUM_BYTES) != checksum.to_bytes(_CHECKSUM_BYTES, "little"):
                return
            self._checksum = checksum
            self._position = self._stream.tell()
            yield _parsed(data)

    def append(self, array: Array) -> None:
        """Writes it after the last one that was read or written, in place of whatever followed that."""
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        data = buffer.getvalue()
        checksum = zlib.crc32(data, self._checksum)
        self._stream.seek(self._position)
        self._stream.truncate()
        self._stream.write(len(data).to_bytes(_LENGTH_BYTES, "little"))
        self._stream.write(data)
        self._stream.write(checksum.to_bytes(_CHECKSUM_BYTES, "little"))
        self._stream.flush()
        self._checksum = checksum
        self._position = self._stream.tell()
