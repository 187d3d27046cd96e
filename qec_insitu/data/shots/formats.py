"""One way in for shots of any format."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qec_insitu.data.shots import array_formats, binary_formats, qiskit, text_formats
from qec_insitu.data.shots.packed import Shots
from qec_insitu.errors import InputError
from qec_insitu.files.json_files import read_json
from qec_insitu.files.streams import format_of

FORMATS = ("b8", "01", "ptb64", "r8", "hits", "dets", "npy", "npz", "json")

_DETS_SIZE = {"detectors": "num_detectors", "observables": "num_observables"}


def read_shots(source: Any, width: int, what: str, *, spare: int = 0, registers: Sequence[str] | None = None) -> Shots:
    """Shots of `width` bits from a file, an array or a Qiskit dictionary.

    `what` names the bits. `spare` observables may follow them without our having been told, which gets a message.
    """
    where: object = f"the array of {what}"
    is_file = isinstance(source, str | os.PathLike)
    if registers and not isinstance(source, Mapping) and not (is_file and format_of(Path(source)) == "json"):
        raise InputError(f"--registers orders a Qiskit result, and {source if is_file else where} is none.")
    if isinstance(source, Mapping):
        shots = qiskit.read_qiskit(source, width, registers, where := "the dictionary")
    elif is_file:
        shots = _read_file(where := Path(source), width, what, spare, registers)
    else:
        shots = Shots.in_memory(array_formats.packed_rows(source, width, what, where, spare), width)
    if not shots.count:
        raise InputError(f"{where} holds 0 shots; at least one of {width:,} {what} is needed.")
    return shots


def _read_file(path: Path, width: int, what: str, spare: int, registers: Sequence[str] | None) -> Shots:
    match form := format_of(path):
        case "b8":
            return binary_formats.read_b8(path, width, what, spare)
        case "json" if what == "measurements":
            return qiskit.read_qiskit(read_json(path), width, registers, path)
        case "json":
            raise InputError(f"{path} would be a Qiskit result, which holds measurements: pass it as --measurements.")
        case "01":
            chunks = text_formats.zero_one_chunks(path, width, what, spare)
        case "ptb64":
            chunks = binary_formats.ptb64_chunks(path, width, what, spare)
        case "r8":
            chunks = binary_formats.r8_chunks(path, width, what)
        case "hits" | "dets":
            chunks = text_formats.sparse_chunks(path, form, **{_DETS_SIZE.get(what, "num_measurements"): width})
        case "npy" | "npz":
            chunks = array_formats.npy_chunks(path, width, what, spare)
        case _:
            raise InputError(f"{path} has no known extension. Use one of {', '.join(FORMATS)}, with or without .gz.")
    return Shots.spooled(chunks, width)


def read_detections(source: Any, detectors: int, observables: int, appended: bool) -> tuple[Shots, Shots | None]:
    """The detection events, and the observables if the same source holds them."""
    if appended and not observables:
        raise InputError("--appended_observables was given, and the circuit has no observable.")
    is_dets = isinstance(source, str | os.PathLike) and format_of(Path(source)) == "dets"
    if is_dets and observables and (appended or text_formats.names_observables(Path(source))):
        chunks = text_formats.sparse_chunks(Path(source), "dets", num_detectors=detectors, num_observables=observables)
        both = Shots.spooled(chunks, detectors + observables)
    elif appended:
        both = read_shots(source, detectors + observables, "detectors and observables")
    else:
        return read_shots(source, detectors, "detectors", spare=observables), None
    return both.columns(0, detectors), both.columns(detectors, observables)
