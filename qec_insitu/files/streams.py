"""Opens users' files: gzip or not, in any usual encoding and line end, and never more than the limits allow."""

import codecs
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from qec_insitu import limits
from qec_insitu.errors import InputError, gist

BLOCK = 2**20

_MARKS = (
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
    return path.suffix.lower() == ".gz"


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file." if path.exists() else f"{path} does not exist.")
        with gzip.open(path) if is_gzip(path) else path.open("rb") as stream:
            yield cast(IO[bytes], stream)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or gist(error)}.") from error


def blocks(stream: IO[bytes], size: int = BLOCK) -> Iterator[bytes]:
    return iter(lambda: stream.read(size), b"")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2].count(0), start[1:400:2].count(0)
    if abs(even - odd) > len(start[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def text_blocks(path: Path) -> Iterator[str]:
    """The file's text in blocks of whole lines, each of which ends with a line feed.

    All that we read is ASCII or Greek in Unicode. Bytes of a legacy code page become U+FFFD, which is harmless in a
    title or a comment, and is an error anywhere that matters.
    """
    with open_bytes(path) as stream:
        encoding = _encoding(stream.read(400))
        stream.seek(0)
        text, rest = io.TextIOWrapper(stream, encoding, errors="replace"), ""
        while block := text.read(BLOCK):
            if "\0" in block:
                raise InputError(f"{path} is not text: it holds zero bytes. Is its extension right?")
            lines, end, tail = block.rpartition("\n")
            if end:
                yield rest + lines + end
            rest = tail if end else rest + tail
            limits.LINE.check(len(rest), path)
        if rest := rest.removesuffix("\x1a"):  # DOS ends a file with this.
            yield rest + "\n"


def read_text(path: Path) -> str:
    """A whole document, which may be one long line."""
    with open_bytes(path) as stream:
        size = 0
        for block in blocks(stream, 16 * BLOCK):
            limits.DOCUMENT.check(size := size + len(block), path)
        stream.seek(0)
        data = stream.read()
    return data.decode(_encoding(data), errors="replace").replace("\r\n", "\n").replace("\r", "\n")
