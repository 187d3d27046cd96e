"""Stim's binary result formats. They have no header, so every piece of evidence about their width is used."""

import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.data.shots.expected import APPENDED, ExpectedBits
from qec_insitu.data.shots.packed import WORD_SHOTS, Shots, spool
from qec_insitu.errors import InputError, gist, warn
from qec_insitu.files.streams import BLOCK, blocks, is_gzip, open_bytes

_OTHER_KINDS = {
    rb"\x1f\x8b\x08[\x00\x08]": "gzip",
    rb"\x93NUMPY": "a NumPy file",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"[01\r\n]{64}": "01 text",
}
"""How files start that are mistaken for b8. Any bytes are valid b8, so nothing else would give them away."""
_SIGNATURE_BYTES = 64
"""The longest of those starts."""

_NO_COINCIDENCE = 1e-6
"""Zeros that are less likely than this to have come by chance are taken for padding, and the file is refused."""

_R8_RUN_GOES_ON = 255
"""An r8 byte is a run of that many zeros and then a one, except this one, which has no one."""
_R8_BLOCK = BLOCK // 4
"""A byte stands for up to 255 bits, so small blocks keep what they expand to small."""


def parse_with_stim(data: bytes, form: str, where: object, **sizes: int) -> Array:
    """Packed shots from a piece of a file that holds whole shots. `sizes` are Stim's, such as `num_detectors`."""
    with tempfile.TemporaryDirectory() as folder:
        piece = Path(folder, "piece")  # Stim reads only from a path.
        piece.write_bytes(data)
        try:
            return np.asarray(stim.read_shot_data_file(path=str(piece), format=form, bit_packed=True, **sizes))
        except (ValueError, RuntimeError, IndexError) as error:
            bits = " and ".join(f"{size:,} {name.removeprefix('num_')}" for name, size in sizes.items())
            raise InputError(f"{where} is not {form} data with {bits}: {gist(error)}.") from None


def read_b8(path: Path, expected: ExpectedBits) -> Shots:
    """b8 is the form in which we hold shots, so the file is read where it lies. Each range is checked as it is read."""
    stream = _open_b8(path)
    unchecked = Shots.in_file(stream, expected.width, None if is_gzip(path) else path)
    size = stream.seek(0, os.SEEK_END)
    hint = _hint_of_longer_shots(size, expected)
    _check_size(path, size, expected, hint)
    if hint and expected.appended.stride != expected.stride:
        stream.seek(0)
        _look_for_longer_shots(path, stream.read(BLOCK), unchecked.count, expected, hint)

    shots = replace(unchecked, read=partial(_read_checked, unchecked, path, expected.what, hint))
    shots.read(0, min(shots.count, BLOCK // expected.stride + 1))  # A wrong file is best refused before any work.
    return shots


def _read_checked(unchecked: Shots, path: Path, what: str, hint: str, start: int, stop: int) -> Array:
    expected = ExpectedBits(unchecked.width, what)
    packed = unchecked.read(start, stop)
    stray = expected.first_with_stray_bits(packed)
    if stray is not None:
        raise InputError(
            f"{path} has bits set beyond the {expected} of a {expected.stride}-byte shot, first in shot "
            f"{start + stray:,} of {unchecked.count:,}.\n{hint or 'It may come from another circuit.'}"
        )
    return packed


def _open_b8(path: Path) -> IO[bytes]:
    """A stream that can be read at any place, and that the caller keeps."""
    if is_gzip(path):
        return spool(_decompressed(path))
    with open_bytes(path) as opened:
        start = opened.read(_SIGNATURE_BYTES)
        for pattern, kind in _OTHER_KINDS.items():
            if re.match(pattern, start):
                raise InputError(f"{path} is not b8 data: it starts as {kind} does. Is its extension right?")
        return path.open("rb")


def _decompressed(path: Path) -> Iterator[bytes]:
    with open_bytes(path) as stream:
        yield from blocks(stream)


def _hint_of_longer_shots(size: int, expected: ExpectedBits) -> str:
    """Advice if a file of this size could hold shots with their observables, and otherwise nothing."""
    stride = expected.appended.stride
    if not expected.spare or not size or size % stride:
        return ""
    return f"It would be {size // stride:,} shots of {stride} bytes: {APPENDED}"


def _check_size(path: Path, size: int, expected: ExpectedBits, hint: str) -> None:
    if not size or size % expected.stride:
        raise InputError(
            f"{path} holds {size:,} bytes, not a whole, positive number of {expected.stride}-byte shots ({expected}).\n"
            f"{hint or 'It may be cut short, or come from another circuit.'}"
        )


def _look_for_longer_shots(path: Path, start: bytes, shots: int, expected: ExpectedBits, hint: str) -> None:
    """The file's size fits shots with their observables and without. The longer ones would show by their padding."""
    p_value = _probability_of_padding(np.frombuffer(start, np.uint8), expected.appended)
    if p_value is None:
        return
    if p_value < _NO_COINCIDENCE:
        raise InputError(f"{path} has padding where {expected.stride}-byte shots ({expected}) would not.\n{hint}")
    has_own_padding = expected.width % 8 != 0  # That is checked as the shots are read.
    if not has_own_padding:
        warn(f"{path} was read as {shots:,} shots, but has too few ones to be sure of that. {hint}")


def _probability_of_padding(data: Array, expected: ExpectedBits) -> float | None:
    """If the bits that would pad such shots are all zero, the probability of that in data that have no padding."""
    used_bits = expected.width % 8
    last_bytes = data[expected.stride - 1 :: expected.stride]
    if not used_bits or (last_bytes >> used_bits).any():
        return None
    for_one_byte = (data >> used_bits == 0).mean()
    return float(for_one_byte ** len(last_bytes))


def ptb64_chunks(path: Path, expected: ExpectedBits) -> Iterator[Array]:
    """ptb64 has groups of 64 shots, with one word for each of a shot's bits."""
    group = _ptb64_group_bytes(expected)
    size = 0
    with open_bytes(path) as stream:
        for block in blocks(stream, group * (BLOCK // group + 1)):
            size += len(block)
            if len(block) % group:
                raise InputError(
                    f"{path} holds {size:,} bytes, not a whole number of {group:,}-byte groups of 64 shots "
                    f"({expected}). It may be cut short, or come from another circuit; {APPENDED}"
                )
            yield parse_with_stim(block, "ptb64", path, num_measurements=expected.width)
    if expected.spare and size and size % _ptb64_group_bytes(expected.appended) == 0:
        shots = size // group * WORD_SHOTS
        warn(f"{path} was read as {shots:,} shots, and its size fits fewer, longer ones too: {APPENDED}")


def _ptb64_group_bytes(expected: ExpectedBits) -> int:
    return expected.width * WORD_SHOTS // 8


def r8_chunks(path: Path, expected: ExpectedBits) -> Iterator[Array]:
    """r8 has the lengths of runs of zeros, so a block may end within a shot. The rest waits for the next block."""
    rest = b""
    with open_bytes(path) as stream:
        for block in blocks(stream, _R8_BLOCK):
            data = rest + block
            cut = _end_of_whole_r8_shots(data, expected, path)
            rest = data[cut:]
            yield parse_with_stim(data[:cut], "r8", path, num_measurements=expected.width)
    if rest:
        raise InputError(f"{path} ends in the middle of a shot of {expected}. It may be cut short.")


def _end_of_whole_r8_shots(data: bytes, expected: ExpectedBits, path: Path) -> int:
    runs = np.frombuffer(data, np.uint8)
    ends_with_one = runs != _R8_RUN_GOES_ON
    bits_so_far = np.cumsum(runs.astype(np.int64) + ends_with_one)
    bits_per_shot = expected.width + 1  # An extra one closes each shot.
    closing_runs = np.flatnonzero((bits_so_far % bits_per_shot == 0) & ends_with_one)
    if len(closing_runs) != bits_so_far[-1] // bits_per_shot:
        raise InputError(f"{path} has runs that overshoot a shot of {expected}; {APPENDED}")
    return int(closing_runs[-1]) + 1 if len(closing_runs) else 0
