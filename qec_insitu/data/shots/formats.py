"""Reads shots in any format, and writes predictions in Stim's."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.data.shots import binary_formats, text_formats
from qec_insitu.data.shots.expected import ExpectedBits
from qec_insitu.data.shots.packed import Shots
from qec_insitu.data.shots.tables.archives import Archive
from qec_insitu.data.shots.tables.arrays import Stored, packed_chunks
from qec_insitu.data.shots.tables.delimited import DELIMITED_FORMATS, delimited_chunks
from qec_insitu.data.shots.tables.numpy_files import npy_array
from qec_insitu.errors import InputError
from qec_insitu.files.json_files import read_json
from qec_insitu.files.outputs import PathLike, is_path, new_stream
from qec_insitu.files.streams import format_of

FORMAT_RANKS = (("b8", "01", "ptb64", "r8", "hits", "dets", "npy", "npz", "json"), ("h5", "hdf5"), DELIMITED_FORMATS)
"""In a folder, a file gives way to one of an earlier rank: a table beside it is most often a copy, or notes."""
FORMATS = tuple(form for rank in FORMAT_RANKS for form in rank)

_STIM_SIZES = {"detectors": "num_detectors", "observables": "num_observables"}
"""The `dets` format marks each bit with its kind, so Stim must be told it. Other bits count as measurements."""

STIM_FORMATS = ("01", "b8", "r8", "hits", "dets", "ptb64")


class Detections(NamedTuple):
    """Detection events, with the observable flips if their source holds those too."""

    dets: Shots
    obs: Shots | None

    @classmethod
    def split(cls, both: Shots, detectors: int) -> Detections:
        """From shots in which any observables follow the detectors."""
        observables = both.width - detectors
        return cls(both.columns(0, detectors), both.columns(detectors, observables) if observables else None)


def read_shots(source: Any, expected: ExpectedBits, where: object = None) -> Shots:
    """Shots from a file, an array, or named arrays. `where` names an array in messages."""
    if archive := Archive.open(source, expected.what):
        source = archive.pick(expected)
    if is_path(source):
        return not_empty(_read_file(Path(source), expected), expected, source)
    if isinstance(source, Stored):
        return not_empty(Shots.spooled(packed_chunks(source, expected), expected.width), expected, source.where)
    if isinstance(source, Mapping):
        raise InputError(f"a dictionary would be from Qiskit, which gives measurements and not {expected.what}.")
    array = Stored.of(source, where or f"the array of {expected.what}")
    return not_empty(_in_memory(array, expected), expected, array.where)


def read_expected_shots(source: Any, expected: ExpectedBits, count: int) -> Shots:
    """The same, where `count` are expected, which may spare reading them now. The caller compares the counts."""
    if is_path(source) and Path(source).suffix == ".01":
        in_place = text_formats.zero_one_in_place(Path(source), expected, count)
        if in_place is not None:
            return in_place
    return read_shots(source, expected)


def companion_of(source: Any, what: str) -> Stored | None:
    """The observables or the sweep bits that are stored by name beside some shots."""
    archive = Archive.open(source, "shots")
    return None if archive is None else archive.companion(what)


def _in_memory(array: Stored, expected: ExpectedBits) -> Shots:
    """Bytes that are packed already are not copied."""
    chunks = [Shots.in_memory(chunk, expected.width) for chunk in packed_chunks(array, expected)]
    return Shots.joined(chunks or [Shots.in_memory(np.empty((0, expected.stride), np.uint8), expected.width)])


def not_empty(shots: Shots, expected: ExpectedBits, where: object) -> Shots:
    if not shots.count:
        raise InputError(f"{where} holds 0 shots; at least one of {expected} is needed.")
    return shots


def _read_file(path: Path, expected: ExpectedBits) -> Shots:
    form = format_of(path)
    match form:
        case "b8":
            return binary_formats.read_b8(path, expected)
        case "json":
            chunks = packed_chunks(_json_array(path), expected)
        case "01":
            chunks = text_formats.zero_one_chunks(path, expected)
        case "ptb64":
            chunks = binary_formats.ptb64_chunks(path, expected)
        case "r8":
            chunks = binary_formats.r8_chunks(path, expected)
        case "hits" | "dets":
            sizes = {_STIM_SIZES.get(expected.what, "num_measurements"): expected.width}
            chunks = text_formats.sparse_chunks(path, form, **sizes)
        case "npy":
            chunks = packed_chunks(npy_array(path), expected)
        case _ if form in DELIMITED_FORMATS:
            chunks = delimited_chunks(path, expected)
        case _:
            raise InputError(f"{path} has no known extension. Use one of {', '.join(FORMATS)}, with or without .gz.")
    return Shots.spooled(chunks, expected.width)


def _json_array(path: Path) -> Stored:
    match read_json(path):
        case [[*_] | int() | float(), *_] as rows:
            return Stored.of(rows, path)
    raise InputError(f"{path} would be a Qiskit result, which holds measurements: pass it as --measurements.")


def read_detections(
    source: Any, detectors: int, observables: int, appended: bool, stabilizers: Callable[[], int]
) -> Detections:
    """The detection events, and the observables if they are `appended` or a `dets` file names them."""
    if appended and not observables:
        raise InputError("--appended_observables was given, and the circuit has no observable.")
    is_dets_file = is_path(source) and format_of(Path(source)) == "dets"
    if is_dets_file and observables and (appended or text_formats.names_observables(Path(source))):
        chunks = text_formats.sparse_chunks(Path(source), "dets", num_detectors=detectors, num_observables=observables)
        return Detections.split(Shots.spooled(chunks, detectors + observables), detectors)
    if appended:
        both = read_shots(source, ExpectedBits(detectors + observables, "detectors and observables"))
        return Detections.split(both, detectors)
    return Detections(read_shots(source, ExpectedBits(detectors, "detectors", observables, stabilizers)), obs=None)


def write_observables(path: PathLike, chunks: Iterable[Array], observables: int) -> None:
    """In the format that the name gives. For ptb64, each chunk must be a multiple of 64 shots."""
    form = format_of(Path(path))
    with new_stream(path) as stream, tempfile.TemporaryDirectory() as folder:
        piece = Path(folder, "piece")  # Stim writes only to a path.
        for chunk in chunks:
            stim.write_shot_data_file(data=chunk, path=piece, format=form, num_observables=observables)
            stream.write(piece.read_bytes())
