"""Gives each detector a place and a time: those of the ancilla's reading that it checks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import stim
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from qec_insitu.arrays import Array
from qec_insitu.dem.cycles import Cycles
from qec_insitu.dem.instructions import is_operation, qubits_of
from qec_insitu.dem.readings import Readings, turns

_DECIMALS = 2
_NUDGE = 0.25
"""Moves a check off another that has the same place, as a colour code's two checks of one face do."""
_MOST_EMBEDDED = 3000
"""More qubits than this are put in a row, since the time to embed them grows with their cube."""


class Detector(NamedTuple):
    time: int
    measurements: Sequence[int]
    place: tuple[float, float]


def qubit_places(circuit: stim.Circuit) -> dict[int, tuple[float, float]]:
    """The circuit's own, or else a drawing of its couplings, for each qubit that it uses."""
    groups = [qubits_of(group) for item in circuit if is_operation(item) for group in item.target_groups()]
    qubits = sorted({qubit for group in groups for qubit in group})
    given = circuit.get_final_qubit_coordinates()
    if all(given.get(qubit) for qubit in qubits):
        return {qubit: (given[qubit][0], [*given[qubit], 0.0][1]) for qubit in qubits}
    pairs = [(group[0], other) for group in groups for other in group[1:]]
    if not pairs or len(qubits) > _MOST_EMBEDDED:
        return {qubit: (qubit, 0) for qubit in qubits}
    points = _embedded(np.searchsorted(qubits, sorted(set(pairs))), len(qubits))
    return {qubit: (x, y) for qubit, (x, y) in zip(qubits, points.tolist(), strict=True)}


def _embedded(pairs: Array, count: int) -> Array:
    """[qubit, 2]: points whose distances are nearest to those along the couplings, by classical scaling."""
    couplings = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count)).tocsr()
    distance = shortest_path(couplings, directed=False, unweighted=True)
    distance[np.isinf(distance)] = distance[np.isfinite(distance)].max() + 1
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ distance**2 @ centring / 2)
    points = (vectors[:, -2:] * np.sqrt(np.maximum(values[-2:], 0))) @ [1j, 1]
    # The axes of a square patch are arbitrary, so they are turned to lie along most of its couplings.
    steps = points[pairs[:, 1]] - points[pairs[:, 0]]
    points = points * np.exp(-1j * np.angle((steps**4).sum()) / 4)
    plane = np.column_stack([points.real, points.imag])
    plane *= np.where(plane[0].round(_DECIMALS) > 0, -1, 1)  # So is each axis's sign.
    return np.asarray((plane - plane.min(axis=0)).round(_DECIMALS))


def placed(
    detectors: Sequence[Sequence[int]], circuit: stim.Circuit, places: Mapping[int, tuple[float, float]]
) -> list[Detector]:
    """A stabilizer's detectors share a place, and its last, which the closing readout gives, is one round later."""
    in_order = sorted(map(list, detectors), key=lambda own: own[::-1])
    cycles = Cycles.of(replace(Readings.of(circuit), compared=in_order))
    readings = cycles.readings
    if (times := cycles.moving_rounds) is not None:
        homes = [own[-1] for own in in_order]
    else:
        homes = [_home(own, readings) for own in in_order]
        turn = turns(readings.observed)
        times = [turn[home] for home in homes]
    place_of = _check_places(sorted({readings.observed[home] for home in homes}), places)
    last_time: dict[str, int] = {}
    found = []
    for own, home, time in zip(in_order, homes, times, strict=True):
        check = readings.observed[home]
        last_time[check] = max(time, last_time.get(check, -1) + 1)
        found.append(Detector(last_time[check], own, place_of[check]))
    return found


def _home(measurements: Sequence[int], readings: Readings) -> int:
    """The latest reading of what is read round after round. In a single round, the ancilla is read before the data."""
    repeats = {index: readings.times_read[readings.observed[index]] for index in measurements}
    most = max(repeats.values())
    return measurements[0] if most <= 1 else max(index for index in measurements if repeats[index] == most)


def _check_places(checks: Sequence[str], places: Mapping[int, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    """For products such as Z3*Z4: the middle of their qubits."""
    found = {}
    taken = set()
    for check in checks:
        points = [places[int(factor[1:])] for factor in check.partition(" ")[0].split("*") if factor] or [(-1, -1)]
        x, y = np.mean(points, axis=0).round(_DECIMALS).tolist()
        while (x, y) in taken:
            x += _NUDGE
        taken.add((x, y))
        found[check] = (x, y)
    return found
