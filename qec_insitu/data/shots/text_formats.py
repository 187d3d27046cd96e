"""Stim's text result formats, as editors and other systems save them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.binary_formats import APPENDED, parse_with_stim
from qec_insitu.data.shots.packed import chunk_shots
from qec_insitu.errors import InputError, warn
from qec_insitu.files.streams import text_blocks
from qec_insitu.parallel import spans


def zero_one_chunks(path: Path, width: int, what: str, spare: int) -> Iterator[Array]:
    seen = 0
    for block in text_blocks(path):
        bits = _grid(block, width)
        if bits is None:
            lines = [line.strip() for line in block.split("\n")]
            bits = _grid("".join(f"{line}\n" for line in lines if line), width)
        if bits is None:
            number, line = next((n, s) for n, s in enumerate(lines, seen + 1) if s and _grid(f"{s}\n", width) is None)
            if stray := re.search("[^01]", line):
                raise InputError(f"{path}, line {number:,}: {stray[0]!r} is neither 0 nor 1.")
            hint = f" It has room for more: {APPENDED}" if spare and len(line) == width + spare else ""
            raise InputError(f"{path}, line {number:,}: {len(line):,} bits, for {width:,} {what}.{hint}")
        seen += block.count("\n")
        yield pack(bits)


def _grid(text: str, width: int) -> Array | None:
    """The bits, if the text is nothing but lines of this width."""
    data = np.frombuffer(text.encode(), np.uint8)
    if len(data) % (width + 1):
        return None
    rows = data.reshape(-1, width + 1)
    bits = rows[:, :-1] - np.uint8(ord("0"))
    return bits if (bits <= 1).all() and (rows[:, -1] == ord("\n")).all() else None


def sparse_chunks(path: Path, form: str, **sizes: int) -> Iterator[Array]:
    """`hits` and `dets`. In `hits` alone, a blank line is a shot: one in which nothing fired."""
    seen = blank = trailing = 0
    for block in text_blocks(path):
        lines = block.split("\n")[:-1]
        blank += sum(not line.strip() for line in lines)
        trailing = block[len(block.rstrip()) :].count("\n") + (-1 if block.strip() else trailing)
        for start, stop in spans(0, len(lines), chunk_shots(sum(sizes.values()))):
            if form == "hits":
                tidy = [",".join(part.strip() for part in line.split(",")) for line in lines[start:stop]]
            else:
                tidy = [" ".join(words) for line in lines[start:stop] if (words := line.split())]
            where = f"{path}, in lines {seen + start + 1:,} to {seen + stop:,},"
            yield parse_with_stim("".join(f"{line}\n" for line in tidy).encode(), form, where, **sizes)
        seen += len(lines)
    if form == "hits" and trailing and ((blank - trailing + 1) / (seen - trailing + 1)) ** trailing < 0.01:
        warn(f"{path} ends with {trailing} blank lines, which count as shots in which nothing fired. Few others are.")


def names_observables(path: Path) -> bool:
    return any("L" in block for block in text_blocks(path))
