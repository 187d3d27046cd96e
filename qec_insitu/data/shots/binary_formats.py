"""Stim's binary result formats. They have no header, so every piece of evidence about their layout is used."""

import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots, row_bytes, spool
from qec_insitu.errors import InputError, gist, warn
from qec_insitu.files.streams import BLOCK, blocks, is_gzip, open_bytes

APPENDED = "if each shot ends with its observables, pass --appended_observables."

_OTHER_KINDS = {
    rb"\x1f\x8b\x08[\x00\x08]": "gzip",
    rb"\x93NUMPY": "a NumPy file",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"[01\r\n]{64}": "01 text",
}


def parse_with_stim(data: bytes, form: str, where: object, **sizes: int) -> Array:
    """Packed shots from a piece of a file that holds whole shots."""
    with tempfile.TemporaryDirectory() as folder:
        (piece := Path(folder, "piece")).write_bytes(data)
        try:
            return np.asarray(stim.read_shot_data_file(path=str(piece), format=form, bit_packed=True, **sizes))
        except (ValueError, RuntimeError, IndexError) as error:
            expected = " and ".join(f"{size:,} {name.removeprefix('num_')}" for name, size in sizes.items())
            raise InputError(f"{where} is not {form} data with {expected}: {gist(error)}.") from None


def read_b8(path: Path, width: int, what: str, spare: int) -> Shots:
    """`spare` is the number of observables that might follow each shot without our having been told."""

    def contents() -> Iterator[bytes]:
        with open_bytes(path) as compressed:
            yield from blocks(compressed)

    if is_gzip(path):
        stream = spool(contents())
    else:
        with open_bytes(path) as opened:
            _refuse_other_kinds(path, opened.read(64))
            stream = path.open("rb")
    shots, size = Shots.in_file(stream, width), stream.seek(0, os.SEEK_END)
    stride, longer = row_bytes(width), row_bytes(width + spare)
    hint = f"It would be {size // longer:,} shots of {longer} bytes: {APPENDED}" if spare and not size % longer else ""
    if size % stride or not size:
        raise InputError(
            f"{path} holds {size:,} bytes, not a whole, positive number of {stride}-byte shots ({width:,} {what}).\n"
            + ((size and hint) or "It may be cut short, or come from another circuit.")
        )
    if hint and longer != stride:
        stream.seek(0)
        chance = _chance_of_padding(np.frombuffer(stream.read(BLOCK), np.uint8), width + spare)
        if chance is not None and chance < 1e-6:
            raise InputError(f"{path} has padding where {stride}-byte shots ({width:,} {what}) would not.\n{hint}")
        if chance is not None and not width % 8:
            warn(f"{path} was read as {shots.count:,} shots, but is too quiet to be sure of that. {hint}")

    def read(start: int, stop: int) -> Array:
        packed = shots.read(start, stop)
        if width % 8 and (stray := np.flatnonzero(packed[:, -1] >> width % 8)).size:
            raise InputError(
                f"{path} has bits set beyond the {width:,} {what} of a {stride}-byte shot, first in shot "
                f"{start + stray[0]:,} of {shots.count:,}.\n{hint or 'It may come from another circuit.'}"
            )
        return packed

    read(0, min(shots.count, BLOCK // stride + 1))
    return Shots(shots.count, width, read)


def _refuse_other_kinds(path: Path, start: bytes) -> None:
    for pattern, kind in _OTHER_KINDS.items():
        if re.match(pattern, start):
            raise InputError(f"{path} is not b8 data: it starts as {kind} does. Is its extension right?")


def _chance_of_padding(data: Array, width: int) -> float | None:
    """If the bits that would pad shots of this width are all zero, the chance of that in data that have no padding."""
    padding = data[row_bytes(width) - 1 :: row_bytes(width)] >> width % 8
    return float((data >> width % 8 == 0).mean() ** len(padding)) if width % 8 and not padding.any() else None


def ptb64_chunks(path: Path, width: int, what: str, spare: int) -> Iterator[Array]:
    group, size = 8 * width, 0
    with open_bytes(path) as stream:
        for block in blocks(stream, group * (BLOCK // group + 1)):
            size += len(block)
            if len(block) % group:
                raise InputError(
                    f"{path} holds {size:,} bytes, not a whole number of {group:,}-byte groups of 64 shots "
                    f"({width:,} {what}). It may be cut short, or come from another circuit; {APPENDED}"
                )
            yield parse_with_stim(block, "ptb64", path, num_measurements=width)
    if spare and size and not size % (8 * (width + spare)):
        warn(f"{path} was read as {size // group * 64:,} shots, and its size fits fewer, longer ones too: {APPENDED}")


def r8_chunks(path: Path, width: int, what: str) -> Iterator[Array]:
    rest = b""
    with open_bytes(path) as stream:
        # A byte stands for up to 256 bits, so small blocks keep what they expand to small.
        for block in blocks(stream, BLOCK // 4):
            runs = np.frombuffer(data := rest + block, np.uint8)
            position = np.cumsum(runs.astype(np.int64) + (runs != 255))
            ends = np.flatnonzero((position % (width + 1) == 0) & (runs != 255))
            if len(ends) != position[-1] // (width + 1):
                raise InputError(f"{path} has runs that overshoot a shot of {width:,} {what}; {APPENDED}")
            cut = ends[-1] + 1 if len(ends) else 0
            rest = data[cut:]
            yield parse_with_stim(data[:cut], "r8", path, num_measurements=width)
    if rest:
        raise InputError(f"{path} ends in the middle of a shot of {width:,} {what}. It may be cut short.")
