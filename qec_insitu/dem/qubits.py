"""The names and places of a circuit's qubits on their chip."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import stim

from qec_insitu.dem.instructions import add, instructions, is_operation, qubits_of
from qec_insitu.errors import InputError, listing
from qec_insitu.files.columns import read_rows
from qec_insitu.files.json_files import read_json
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.files.streams import format_of

Coordinates: TypeAlias = Mapping[int, Sequence[float]] | Sequence[Sequence[float]] | PathLike

DRAWN = "drawn"
"""The tag of QUBIT_COORDS that were made up, and so name nothing."""
_ON_CHIP = "chip"
"""The tag of those that a user gave. Untagged ones count as real too, except in a circuit that came from Qiskit."""


def qubit_names(circuit: stim.Circuit) -> dict[int, str]:
    """Each qubit's real coordinates if all that are used have their own, and otherwise its index.

    >>> qubit_names(stim.Circuit("QUBIT_COORDS(3, 5) 1 \\n H 1")), qubit_names(stim.Circuit("H 1"))
    ({0: '0', 1: '3,5'}, {0: '0', 1: '1'})
    """
    by_index = {qubit: str(qubit) for qubit in range(circuit.num_qubits)}
    tags = {each.tag for each in instructions(circuit) if each.name == "QUBIT_COORDS"}
    is_from_qiskit = any(each.name == "I" and each.tag.startswith("creg ") for each in instructions(circuit))
    places = circuit.get_final_qubit_coordinates()
    named = {qubit: ",".join(f"{x:zg}" for x in place) for qubit, place in places.items() if place}
    used = used_qubits(circuit)
    is_real = DRAWN not in tags and (_ON_CHIP in tags or not is_from_qiskit)
    is_complete = len({named[qubit] for qubit in used if qubit in named}) == len(used)
    return by_index | named if is_real and is_complete else by_index


def with_coordinates(circuit: stim.Circuit, coordinates: Coordinates) -> stim.Circuit:
    """A flat circuit, with these in place of any that it had."""
    places = _places_in(coordinates)
    used = sorted(used_qubits(circuit))
    if lacking := [qubit for qubit in used if qubit not in places]:
        raise InputError(f"no coordinates are given for qubit {listing(lacking)}.")
    if len({places[qubit] for qubit in used}) < len(used):
        raise InputError("two qubits have the same coordinates, which would give them one name.")
    placed = stim.Circuit()
    for qubit in used:
        add(placed, "QUBIT_COORDS", [qubit], *places[qubit], tag=_ON_CHIP)
    for instruction in circuit:
        if instruction.name != "QUBIT_COORDS":
            placed.append(instruction)
    return placed


def used_qubits(circuit: stim.Circuit) -> set[int]:
    acting = (each for each in instructions(circuit) if is_operation(each) and each.name != "I")
    return {qubit for each in acting for qubit in qubits_of(each.targets_copy())}


def _places_in(coordinates: Coordinates) -> dict[int, tuple[float, ...]]:
    given: Any = coordinates
    if is_path(coordinates) and format_of(Path(coordinates)) == "json":
        given = read_json(Path(coordinates))
    elif is_path(coordinates):
        given = {row["qubit"]: (row["x"], row["y"]) for row in read_rows(Path(coordinates), ["qubit", "x", "y"])}
    try:
        pairs = given.items() if isinstance(given, Mapping) else enumerate(given)
        places = {int(qubit): tuple(map(float, place)) for qubit, place in pairs}
    except (TypeError, ValueError):
        places = {}
    if not places or not all(len(place) == 2 and np.isfinite(place).all() for place in places.values()):
        where = coordinates if is_path(coordinates) else "coordinates"
        raise InputError(f"{where} must give two numbers, x and y, for each qubit's index.")
    return places
