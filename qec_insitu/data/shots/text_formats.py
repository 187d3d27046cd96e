"""Stim's text result formats, as editors and other systems save them."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.b8_files import OpenFile
from qec_insitu.data.shots.binary_formats import parse_with_stim
from qec_insitu.data.shots.expected import APPENDED, ExpectedBits
from qec_insitu.data.shots.packed import Shots, chunk_shots
from qec_insitu.errors import InputError, warn
from qec_insitu.files.streams import BLOCK, text_blocks
from qec_insitu.parallel import spans

_SUSPICIOUS = 0.01
"""Empty shots at the end of a file get a warning if they are less likely than this: an editor may have added them."""


def zero_one_chunks(path: Path, expected: ExpectedBits) -> Iterator[Array]:
    """The 01 format: a line per shot, and a character per bit."""
    lines_before = 0
    for block in text_blocks(path):
        bits = _grid(block, expected.width)
        if bits is None:
            bits = _untidy_grid(block, expected, path, lines_before)
        lines_before += block.count("\n")
        yield pack(bits)


def zero_one_in_place(path: Path, expected: ExpectedBits, count: int) -> Shots | None:
    """A long 01 file that has just the size of `count` tidy lines, and is tidy at both ends. None for any other.

    Its lines can be found without reading it, so work that does not need it never does. Each range is checked as it is
    read.
    """
    line_bytes = expected.width + 1
    end_lines = BLOCK // line_bytes + 1
    if count <= 2 * end_lines or not path.is_file() or path.stat().st_size != count * line_bytes:
        return None
    try:
        lines = OpenFile(path.open("rb"), line_bytes, path=None)
        shots = Shots(count, expected.width, partial(_read_lines, lines, path, expected))
        shots.read(0, end_lines)
        shots.read(count - end_lines, count)
    except (InputError, OSError):
        return None  # The usual reader copes, or says what is wrong.
    return shots


def _read_lines(lines: OpenFile, path: Path, expected: ExpectedBits, start: int, stop: int) -> Array:
    text = lines(start, stop).tobytes().decode("ascii", "replace")
    bits = _grid(text, expected.width)
    if bits is None:
        _untidy_grid(text, expected, path, start)  # It names the line, if one is wrong.
        raise InputError(f"{path} has blank lines or spaces after line {start:,}, and so holds too few shots.")
    return pack(bits)


def _grid(text: str, width: int) -> Array | None:
    """[shot, bit], if the text is nothing but lines of this width."""
    data = np.frombuffer(text.encode(), np.uint8)
    if len(data) % (width + 1):
        return None
    rows = data.reshape(-1, width + 1)
    bits = rows[:, :-1] - np.uint8(ord("0"))  # Any character before "0" wraps round to a large value.
    is_valid = (bits <= 1).all() and (rows[:, -1] == ord("\n")).all()
    return bits if is_valid else None


def _is_shot(line: str, width: int) -> bool:
    """What `_grid` asks of each line, without the cost of an array."""
    return len(line) == width and not line.strip("01")


def _untidy_grid(block: str, expected: ExpectedBits, path: Path, lines_before: int) -> Array:
    """The slow way, which allows blank lines and spaces around a line, and names the first line that is wrong."""
    lines = [line.strip() for line in block.split("\n")]
    bits = _grid(_as_text(line for line in lines if line), expected.width)
    if bits is not None:
        return bits
    numbered = enumerate(lines, lines_before + 1)
    number, line = next((n, line) for n, line in numbered if line and not _is_shot(line, expected.width))
    if stray := re.search("[^01]", line):
        raise InputError(f"{path}, line {number:,}: {stray[0]!r} is neither 0 nor 1.")
    hint = f" It has room for more: {APPENDED}" if expected.spare and len(line) == expected.appended.width else ""
    raise InputError(f"{path}, line {number:,}: {len(line):,} bits, for {expected}.{hint}")


def _as_text(lines: Iterable[str]) -> str:
    return "".join(f"{line}\n" for line in lines)


def sparse_chunks(path: Path, form: str, **sizes: int) -> Iterator[Array]:
    """`hits` and `dets`, which list the bits that are set. `sizes` are Stim's, such as `num_detectors`."""
    tidied = _tidied_hits if form == "hits" else _tidied_dets
    lines_at_once = chunk_shots(sum(sizes.values()))
    census = _LineCensus()
    for block in text_blocks(path):
        lines = block.split("\n")[:-1]
        for start, stop in spans(0, len(lines), lines_at_once):
            where = f"{path}, in lines {census.lines + start + 1:,} to {census.lines + stop:,},"
            yield parse_with_stim(tidied(lines[start:stop]).encode(), form, where, **sizes)
        census.add(lines)
    if form == "hits" and census.probability_of_blank_ending() < _SUSPICIOUS:
        warn(
            f"{path} ends with {census.blank_at_end} blank lines, which count as shots in which nothing fired. "
            "Few others are."
        )


def _tidied_hits(lines: list[str]) -> str:
    """A blank line stays: it is a shot in which nothing fired."""
    return _as_text(",".join(index.strip() for index in line.split(",")) for line in lines)


def _tidied_dets(lines: list[str]) -> str:
    """A blank line goes: every shot starts with the word "shot"."""
    return _as_text(" ".join(line.split()) for line in lines if line.strip())


class _LineCensus:
    """Counts a file's lines, and the blank ones among them."""

    def __init__(self) -> None:
        self.lines = 0
        self.blank = 0
        self.blank_at_end = 0

    def add(self, lines: list[str]) -> None:
        filled = [place for place, line in enumerate(lines, 1) if line.strip()]
        self.lines += len(lines)
        self.blank += len(lines) - len(filled)
        if filled:
            self.blank_at_end = len(lines) - filled[-1]
        else:
            self.blank_at_end += len(lines)

    def probability_of_blank_ending(self) -> float:
        """Of this many blank lines in a row, at the rate of the lines before them and one more blank one."""
        rate = (self.blank - self.blank_at_end + 1) / (self.lines - self.blank_at_end + 1)
        return rate**self.blank_at_end


def names_observables(path: Path) -> bool:
    """Whether a `dets` file has any observable, which is written as in L0."""
    return any("L" in block for block in text_blocks(path))
