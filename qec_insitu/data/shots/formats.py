"""One way in for shots of any format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qec_insitu.data.shots import array_formats, binary_formats, qiskit, text_formats
from qec_insitu.data.shots.checking import Saved
from qec_insitu.data.shots.layout import Layout, name_of_source
from qec_insitu.data.shots.orders import one_register, stated_order
from qec_insitu.data.shots.packed import Shots
from qec_insitu.errors import InputError
from qec_insitu.files.json_files import read_json
from qec_insitu.files.outputs import is_path
from qec_insitu.files.streams import format_of

FORMATS = ("b8", "01", "ptb64", "r8", "hits", "dets", "npy", "npz", "json")

_STIM_SIZES = {"detectors": "num_detectors", "observables": "num_observables"}
"""The `dets` format marks each bit with its kind, so Stim must be told it. Other bits count as measurements."""


class Detections(NamedTuple):
    """Detection events, with the observable flips if their source holds those too."""

    dets: Shots
    obs: Shots | None

    @classmethod
    def split(cls, both: Shots, detectors: int) -> Detections:
        """From shots in which any observables follow the detectors."""
        observables = both.width - detectors
        return cls(both.columns(0, detectors), both.columns(detectors, observables) if observables else None)


def read_shots(source: Any, layout: Layout) -> Shots:
    """Shots from a file or an array."""
    if is_path(source):
        return _not_empty(_read_file(Path(source), layout), layout, source)
    where = f"the array of {layout.what}"
    if isinstance(source, Mapping):
        raise InputError(f"a dictionary would be from Qiskit, which gives measurements and not {layout.what}.")
    return _not_empty(Shots.in_memory(array_formats.packed_rows(source, layout, where), layout.width), layout, where)


def read_saved(source: Any, width: int, registers: Sequence[str] | None, bit_order: str | None) -> Saved:
    """Measurements, which may also come from Qiskit, with the order that the user states for them."""
    layout = Layout(width, "measurements")
    name = name_of_source(source, "measurements")
    if isinstance(source, Mapping) or (is_path(source) and format_of(Path(source)) == "json"):
        document = source if isinstance(source, Mapping) else read_json(Path(source))
        shots, saved = qiskit.read_qiskit(document, width, name)
    else:
        shots = read_shots(source, layout)
        saved = one_register(width)
    order = stated_order(registers, bit_order, saved, width, name)
    return Saved(_not_empty(shots, layout, name), saved, order, bool(registers or bit_order), name)


def _not_empty(shots: Shots, layout: Layout, where: object) -> Shots:
    if not shots.count:
        raise InputError(f"{where} holds 0 shots; at least one of {layout} is needed.")
    return shots


def _read_file(path: Path, layout: Layout) -> Shots:
    form = format_of(path)
    match form:
        case "b8":
            return binary_formats.read_b8(path, layout)
        case "json":
            raise InputError(f"{path} would be a Qiskit result, which holds measurements: pass it as --measurements.")
        case "01":
            chunks = text_formats.zero_one_chunks(path, layout)
        case "ptb64":
            chunks = binary_formats.ptb64_chunks(path, layout)
        case "r8":
            chunks = binary_formats.r8_chunks(path, layout)
        case "hits" | "dets":
            sizes = {_STIM_SIZES.get(layout.what, "num_measurements"): layout.width}
            chunks = text_formats.sparse_chunks(path, form, **sizes)
        case "npy" | "npz":
            chunks = array_formats.npy_chunks(path, layout)
        case _:
            raise InputError(f"{path} has no known extension. Use one of {', '.join(FORMATS)}, with or without .gz.")
    return Shots.spooled(chunks, layout.width)


def read_detections(source: Any, detectors: int, observables: int, appended: bool) -> Detections:
    """The detection events, and the observables if they are `appended` or a `dets` file names them."""
    if appended and not observables:
        raise InputError("--appended_observables was given, and the circuit has no observable.")
    is_dets_file = is_path(source) and format_of(Path(source)) == "dets"
    if is_dets_file and observables and (appended or text_formats.names_observables(Path(source))):
        chunks = text_formats.sparse_chunks(Path(source), "dets", num_detectors=detectors, num_observables=observables)
        return Detections.split(Shots.spooled(chunks, detectors + observables), detectors)
    if appended:
        both = read_shots(source, Layout(detectors + observables, "detectors and observables"))
        return Detections.split(both, detectors)
    return Detections(read_shots(source, Layout(detectors, "detectors", spare=observables)), obs=None)
