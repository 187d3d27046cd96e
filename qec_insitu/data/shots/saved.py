"""Measurements as they were saved: in any form, with their registers, and from any number of files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.checking import SavedShots, sample_of
from qec_insitu.data.shots.expected import ExpectedBits, name_of_source
from qec_insitu.data.shots.formats import not_empty, read_shots
from qec_insitu.data.shots.jobs.outcomes import Outcomes
from qec_insitu.data.shots.jobs.results import is_job, results_in
from qec_insitu.data.shots.orders import (
    ACROSS_REGISTERS,
    OF_DECLARED,
    Schedule,
    described,
    named_registers,
    one_register,
    reordered,
    stated_order,
)
from qec_insitu.data.shots.packed import Shots
from qec_insitu.data.shots.tables.archives import Archive
from qec_insitu.data.shots.tables.arrays import packed_chunks
from qec_insitu.data.shots.tables.numpy_files import npy_array
from qec_insitu.dem.classical_bits import ClassicalBits
from qec_insitu.dem.readings import Readings
from qec_insitu.errors import InputError, warn
from qec_insitu.files.json_files import read_json
from qec_insitu.files.names import file_part, matching_files
from qec_insitu.files.outputs import is_path
from qec_insitu.files.streams import format_of

_ANOTHER_CIRCUIT = 0.35
"""No drift moves a bit's rate so far between two jobs, while another prepared state or basis moves some by 0.5."""
_ENOUGH_TO_COMPARE = 200
"""With this many shots in each, that is seven standard errors."""


def sources_in(source: Any) -> list[Any]:
    """Several files, by a list or a pattern, or else the one source."""
    if is_path(source):
        return matching_files(source)
    if isinstance(source, list | tuple) and source and all(map(_names_a_file, source)):
        return [file for name in source for file in matching_files(name)]
    return [source]


def _names_a_file(item: Any) -> bool:
    """Outcomes are text too, but have no extension."""
    return is_path(item) and "." in Path(item).name


def read_saved(
    source: Any, readings: Readings, known: ClassicalBits | None, registers: Sequence[str] | None, bit_order: str | None
) -> SavedShots:
    """With the order that the user states for them, or else the one that the circuit's `known` bits give."""
    expected = ExpectedBits(
        known.width if known and bit_order in OF_DECLARED else len(readings.observed), "measurements"
    )
    sources = sources_in(source)
    files = [file_part(each).path.resolve() for each in sources if is_path(each) and not file_part(each).part]
    if len(set(files)) < len(files):
        raise InputError(f"{max(files, key=files.count)} is named twice, and its shots would count twice.")
    name = name_of_source(sources[0], "measurements")
    parts: dict[str, Outcomes] = {}
    for each in sources:
        parts |= _outcomes_in(each, expected, known, registers)
    outcomes = _joined(parts)
    known = known and known.named_as(outcomes.registers)
    not_empty(outcomes.shots, expected, name)

    schedule = Schedule.of(readings, known)
    ours = None
    if known is not None and bit_order not in ACROSS_REGISTERS:
        schedule = schedule._replace(written=_written(outcomes, known, schedule))
        ours = _registers_for(known, outcomes)
        if ours is None and outcomes.unnamed_order and outcomes.shots.width == known.width and not registers:
            outcomes = outcomes._replace(registers=one_register(known.width))  # Its spaces show other registers.
    order = stated_order(registers or ours, bit_order, outcomes.registers, name, schedule)
    stated = bool(registers or bit_order)
    is_matched = bool(ours) and outcomes.unnamed_order is None and not stated
    return SavedShots(
        outcomes.shots,
        outcomes.registers,
        order,
        stated,
        name,
        schedule,
        is_certain=is_matched and outcomes.is_labelled,
        must_be_found=not (stated or ours) and len(outcomes.registers) > 1 and outcomes.shots.ordered,
        may_be_reversed=is_matched and not outcomes.is_labelled,
    )


def _registers_for(known: ClassicalBits, outcomes: Outcomes) -> list[str] | None:
    """The saved registers that stand for those which the circuit writes: by their names, or else by their places."""
    saved = {name: len(span) for name, span in outcomes.registers.items()}
    if known.measured.items() <= saved.items():
        return list(known.measured)
    if outcomes.unnamed_order == "declared" and list(saved.values()) == list(known.sizes.values()):
        saved_as = dict(zip(known.sizes, saved, strict=True))
        return [saved_as[name] for name in known.measured]
    return None


def _written(outcomes: Outcomes, known: ClassicalBits, schedule: Schedule) -> dict[tuple[int, ...], Array]:
    """For `Schedule.written`. A plain array holds measurements in the circuit's order, and no registers."""
    if outcomes.unnamed_order is None and outcomes.registers == one_register(outcomes.shots.width):
        return {}
    written = {tuple(known.measured.values()): known.places(known.measured)}
    if outcomes.unnamed_order is not None:
        written[known.width,] = schedule.places[outcomes.unnamed_order]
    return written


def _outcomes_in(
    source: Any, expected: ExpectedBits, known: ClassicalBits | None, registers: Sequence[str] | None
) -> dict[str, Outcomes]:
    """By how a message names them."""
    name = str(name_of_source(source, "measurements"))
    if archive := Archive.open(source, "measurements"):
        return {name: _of_archive(archive, expected, known, registers)}
    document, part = _document_of(source)
    if not is_job(document):
        return {name: Outcomes(read_shots(document, expected, name), one_register(expected.width))}
    results = results_in(document, (known or expected).width, name)
    if part is None:
        return {f"{name}:{number}" if len(results) > 1 else name: each for number, each in enumerate(results)}
    if part not in map(str, range(len(results))):
        raise InputError(f"{name} names no result. They are numbered from 0 to {len(results) - 1}.")
    return {name: results[int(part)]}


def _document_of(source: Any) -> tuple[Any, str | None]:
    """What a file that may be a job's result holds, and the part that was named. Anything else stays as it is."""
    if not is_path(source):
        return source, None
    path, part = file_part(source)
    if format_of(path) == "json":
        document = read_json(path)
        if not isinstance(document, list | Mapping):
            raise InputError(f"{path} holds a single value, and no shots.")
        return document, part
    if format_of(path) == "npy" and (array := npy_array(path)).dtype.kind in "US" and len(array.shape) == 1:
        return [text for chunk in array.chunks() for text in chunk.astype(str).tolist()], part
    return source, None


def _of_archive(
    archive: Archive, expected: ExpectedBits, known: ClassicalBits | None, registers: Sequence[str] | None
) -> Outcomes:
    """One array with all the measurements, or else an array for each register."""
    others = {name: array for name, array in archive.of_no_usual_name().items() if array.shape}
    named = named_registers(registers or (), archive.arrays)
    sizes = {name: array.columns for name, array in archive.arrays.items()}
    if known and not registers and known.measured.items() <= sizes.items():
        named = [name for name in sizes if name in known.measured or sizes[name] == known.sizes.get(name)]
    if not named and (whole := archive.find(expected)):
        return Outcomes(read_shots(whole, expected), one_register(expected.width))
    arrays = {name: archive.arrays[name] for name in named} or {
        name: a for name, a in others.items() if len(a.shape) > 1
    }
    if not named and sum(array.columns for array in arrays.values()) != expected.width:
        raise InputError(
            f"{archive.where} holds {archive.contents()}, and the circuit has {expected}. Name their array after a "
            "colon, as in FILE:NAME, or the arrays that make them up with --registers."
        )
    parts = {}
    for name, array in arrays.items():
        own = ExpectedBits(array.columns, expected.what)
        parts[name] = Shots.spooled(packed_chunks(array, own), own.width)
    return Outcomes.of_registers(parts, archive.where)


def _joined(parts: Mapping[str, Outcomes]) -> Outcomes:
    """Results of one circuit, one after another."""
    (first_name, first), *others = parts.items()
    shots = [first.shots]
    for name, other in others:
        sizes = [{register: len(span) for register, span in each.registers.items()} for each in (first, other)]
        if sizes[0] != sizes[1] or first.unnamed_order != other.unnamed_order:
            raise InputError(
                f"{first_name} has {described(first.registers)}, and {name} has {described(other.registers)}. Only "
                f"results of one circuit, saved in one form, are joined. To use one alone, name it as here: {name}"
            )
        shots.append(reordered(other.shots, np.concatenate([other.registers[each] for each in first.registers])))
        if _differ_widely(first.shots, shots[-1]):
            warn(
                f"some bits are far more often 1 in one of {first_name} and {name} than in the other. They were "
                f"joined, but may be of different circuits or prepared states. To use one, name it as here: {name}"
            )
    return first._replace(shots=Shots.joined(shots))


def _differ_widely(first: Shots, second: Shots) -> bool:
    if min(first.count, second.count) < _ENOUGH_TO_COMPARE:
        return False
    return bool(np.abs(sample_of(first).mean(axis=0) - sample_of(second).mean(axis=0)).max() > _ANOTHER_CIRCUIT)
