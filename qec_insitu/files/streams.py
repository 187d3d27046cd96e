"""Opens users' files: gzip or not, in any usual encoding and line end, and never more than the limits allow."""

import codecs
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeAlias, cast

from qec_insitu import limits
from qec_insitu.errors import InputError, gist

Stamp: TypeAlias = tuple[int, int]
"""A file's size and date. Another machine may have another file of the same name."""

BLOCK = 2**20
"""How much of a file to read at once: enough to make Python's overhead small, and little enough to hold freely."""

_SNIFFED_BYTES = 400
"""How much of a file's start is looked at to guess its encoding."""
_DOS_END_OF_FILE = "\x1a"

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def format_of(path: Path) -> str:
    """The extension, without a gzip layer.

    >>> format_of(Path("dets.B8.gz"))
    'b8'
    """
    return path.name.lower().removesuffix(".gz").rpartition(".")[2]


def is_gzip(path: Path) -> bool:
    """Whether the name says that the file is compressed."""
    return path.suffix.lower() == ".gz"


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed. Any trouble in reading them becomes an error that names the file."""
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file." if path.exists() else f"{path} does not exist.")
        with gzip.open(path) if is_gzip(path) else path.open("rb") as stream:
            yield cast(IO[bytes], stream)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or gist(error)
        raise InputError(f"cannot read {path}: {reason}.") from error


def stamp_of(stream: IO[bytes]) -> Stamp:
    status = os.fstat(stream.fileno())
    return status.st_size, status.st_mtime_ns


def blocks(stream: IO[bytes], size: int = BLOCK) -> Iterator[bytes]:
    """The rest of a stream, a block at a time."""
    return iter(lambda: stream.read(size), b"")


def _encoding(data: bytes) -> str:
    """A guess from the start of the data."""
    start = data[:_SNIFFED_BYTES]
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero. Half of that many will do.
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(start) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8-sig"


def text_blocks(path: Path) -> Iterator[str]:
    """The file's text in blocks of whole lines, each of which ends with a line feed.

    All that we read is ASCII or Greek in Unicode. Bytes of a legacy code page become U+FFFD, which is harmless in a
    title or a comment, and is an error anywhere that matters.
    """
    with open_bytes(path) as stream:
        encoding = _encoding(stream.read(_SNIFFED_BYTES))
        stream.seek(0)
        text = io.TextIOWrapper(stream, encoding, errors="replace")
        unfinished_line = ""
        while block := text.read(BLOCK):
            if "\0" in block:
                raise InputError(f"{path} is not text: it holds zero bytes. Is its extension right?")
            lines, line_feed, tail = block.rpartition("\n")
            if line_feed:
                yield unfinished_line + lines + line_feed
                unfinished_line = ""
            unfinished_line += tail
            limits.LINE.check(len(unfinished_line), path)
        if last_line := unfinished_line.removesuffix(_DOS_END_OF_FILE):
            yield last_line + "\n"


def read_text(path: Path) -> str:
    """A whole document, which may be one long line, with line feeds for its line ends."""
    with open_bytes(path) as stream:
        _check_document_size(stream, path)
        stream.seek(0)
        data = stream.read()
    text = data.decode(_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _check_document_size(stream: IO[bytes], path: Path) -> None:
    """A compressed file shows its size only by being read. Nothing is kept, so one that is too large costs little."""
    size = 0
    for block in blocks(stream, 16 * BLOCK):
        size += len(block)
        limits.DOCUMENT.check(size, path)
