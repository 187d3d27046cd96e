"""Stim's binary result formats. They have no header, so every piece of evidence about their layout is used."""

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
from qec_insitu.data.shots.layout import APPENDED, Layout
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
"""An r8 byte is a run of so many zeros and then a one, except this one, which has no one."""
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
            expected = " and ".join(f"{size:,} {name.removeprefix('num_')}" for name, size in sizes.items())
            raise InputError(f"{where} is not {form} data with {expected}: {gist(error)}.") from None


def read_b8(path: Path, layout: Layout) -> Shots:
    """b8 is our own layout, so the file is read where it lies. Each range is checked as it is read."""
    stream = _open_b8(path)
    unchecked = Shots.in_file(stream, layout.width, None if is_gzip(path) else path)
    size = stream.seek(0, os.SEEK_END)
    hint = _hint_of_longer_shots(size, layout)
    _check_size(path, size, layout, hint)
    if hint and layout.appended.stride != layout.stride:
        stream.seek(0)
        _look_for_longer_shots(path, stream.read(BLOCK), unchecked.count, layout, hint)

    shots = replace(unchecked, read=partial(_read_checked, unchecked, path, layout.what, hint))
    shots.read(0, min(shots.count, BLOCK // layout.stride + 1))  # A wrong file is best refused before any work.
    return shots


def _read_checked(unchecked: Shots, path: Path, what: str, hint: str, start: int, stop: int) -> Array:
    layout = Layout(unchecked.width, what)
    packed = unchecked.read(start, stop)
    stray = layout.first_with_stray_bits(packed)
    if stray is not None:
        raise InputError(
            f"{path} has bits set beyond the {layout} of a {layout.stride}-byte shot, first in shot "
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


def _hint_of_longer_shots(size: int, layout: Layout) -> str:
    """Advice if a file of this size could hold shots with their observables, and otherwise nothing."""
    stride = layout.appended.stride
    if not layout.spare or not size or size % stride:
        return ""
    return f"It would be {size // stride:,} shots of {stride} bytes: {APPENDED}"


def _check_size(path: Path, size: int, layout: Layout, hint: str) -> None:
    if not size or size % layout.stride:
        raise InputError(
            f"{path} holds {size:,} bytes, not a whole, positive number of {layout.stride}-byte shots ({layout}).\n"
            f"{hint or 'It may be cut short, or come from another circuit.'}"
        )


def _look_for_longer_shots(path: Path, start: bytes, shots: int, layout: Layout, hint: str) -> None:
    """The file's size fits shots with their observables and without. The longer ones would show by their padding."""
    chance = _chance_of_padding(np.frombuffer(start, np.uint8), layout.appended)
    if chance is None:
        return
    if chance < _NO_COINCIDENCE:
        raise InputError(f"{path} has padding where {layout.stride}-byte shots ({layout}) would not.\n{hint}")
    has_own_padding = layout.width % 8 != 0  # That is checked as the shots are read.
    if not has_own_padding:
        warn(f"{path} was read as {shots:,} shots, but is too quiet to be sure of that. {hint}")


def _chance_of_padding(data: Array, layout: Layout) -> float | None:
    """If the bits that would pad such shots are all zero, the chance of that in data that have no padding."""
    used_bits = layout.width % 8
    last_bytes = data[layout.stride - 1 :: layout.stride]
    if not used_bits or (last_bytes >> used_bits).any():
        return None
    chance_for_one_byte = (data >> used_bits == 0).mean()
    return float(chance_for_one_byte ** len(last_bytes))


def ptb64_chunks(path: Path, layout: Layout) -> Iterator[Array]:
    """ptb64 has groups of 64 shots, with one word for each of a shot's bits."""
    group = _ptb64_group_bytes(layout)
    size = 0
    with open_bytes(path) as stream:
        for block in blocks(stream, group * (BLOCK // group + 1)):
            size += len(block)
            if len(block) % group:
                raise InputError(
                    f"{path} holds {size:,} bytes, not a whole number of {group:,}-byte groups of 64 shots "
                    f"({layout}). It may be cut short, or come from another circuit; {APPENDED}"
                )
            yield parse_with_stim(block, "ptb64", path, num_measurements=layout.width)
    if layout.spare and size and size % _ptb64_group_bytes(layout.appended) == 0:
        shots = size // group * WORD_SHOTS
        warn(f"{path} was read as {shots:,} shots, and its size fits fewer, longer ones too: {APPENDED}")


def _ptb64_group_bytes(layout: Layout) -> int:
    return layout.width * WORD_SHOTS // 8


def r8_chunks(path: Path, layout: Layout) -> Iterator[Array]:
    """r8 has the lengths of runs of zeros, so a block may end within a shot. The rest waits for the next block."""
    rest = b""
    with open_bytes(path) as stream:
        for block in blocks(stream, _R8_BLOCK):
            data = rest + block
            cut = _end_of_whole_r8_shots(data, layout, path)
            rest = data[cut:]
            yield parse_with_stim(data[:cut], "r8", path, num_measurements=layout.width)
    if rest:
        raise InputError(f"{path} ends in the middle of a shot of {layout}. It may be cut short.")


def _end_of_whole_r8_shots(data: bytes, layout: Layout, path: Path) -> int:
    runs = np.frombuffer(data, np.uint8)
    ends_with_one = runs != _R8_RUN_GOES_ON
    bits_so_far = np.cumsum(runs.astype(np.int64) + ends_with_one)
    bits_per_shot = layout.width + 1  # An extra one closes each shot.
    closing_runs = np.flatnonzero((bits_so_far % bits_per_shot == 0) & ends_with_one)
    if len(closing_runs) != bits_so_far[-1] // bits_per_shot:
        raise InputError(f"{path} has runs that overshoot a shot of {layout}; {APPENDED}")
    return int(closing_runs[-1]) + 1 if len(closing_runs) else 0
