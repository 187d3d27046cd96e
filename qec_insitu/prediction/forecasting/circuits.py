"""Surface-code memories of any distance and length, with the gates and the schedule of a given one.

Qubits are placed as in Stim's rotated code: the data at odd x and y from 1 to 2d − 1, and the ancillas at even ones.
That pattern repeats every 4, so each qubit of another code has a counterpart here, and does what that one does.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import stim

from qec_insitu.dem.instructions import layers_of, qubits_of
from qec_insitu.errors import InputError

_Place: TypeAlias = tuple[int, int]
_Reading: TypeAlias = tuple[_Place, int]
"""A qubit, and which of its measurements so far: −1 for the latest."""

_PERIOD = 4
FEWEST_ROUNDS = 3
"""The first and the last round differ from those in the middle."""
_TRIAL_DISTANCE, _TRIAL_ROUNDS = 5, 5
"""A memory of this size has every kind of qubit and of round."""


@dataclass
class _Step:
    """One instruction. Places in its lists are relative to the qubit that they belong to."""

    name: str
    targets: dict[_Place, list[_Place]] = field(default_factory=dict)
    """By a qubit, or by the ancilla of a pair: the qubits of its gate, in order."""
    detectors: list[tuple[_Place, list[_Reading]]] = field(default_factory=list)
    """Those that its measurements complete, each with its ancilla."""


@dataclass(frozen=True, eq=False)
class SurfaceMemory:
    distance: int
    _rounds: list[list[_Step]]
    _observable: list[_Place]

    @classmethod
    def of(cls, circuit: stim.Circuit) -> SurfaceMemory:
        """Refuses a circuit that is no such memory, with the reason."""
        flat = [layer for each in circuit.without_noise().flattened() for layer in _layers(each)]
        place, data = _places(flat, circuit.get_final_qubit_coordinates())
        steps, observable = _steps(flat, place, data)
        rounds = _by_round(steps)
        if len(rounds) < FEWEST_ROUNDS:
            raise InputError(f"it has fewer than {FEWEST_ROUNDS} rounds")
        if len(rounds) >= _TRIAL_ROUNDS and rounds[-2] != rounds[-3]:
            raise InputError("its rounds differ from one another")
        memory = cls(round(len(data) ** 0.5), rounds, observable)
        try:
            memory.circuit(_TRIAL_DISTANCE, _TRIAL_ROUNDS).detector_error_model()
        except (ValueError, LookupError):
            raise InputError("its gates and detectors do not repeat from qubit to qubit and round to round") from None
        return memory

    def circuit(self, distance: int, rounds: int) -> stim.Circuit:
        """With no noise. The distance is odd."""
        known = {place for step in itertools.chain(*self._rounds) for place in step.targets}
        copies: defaultdict[_Place, list[_Place]] = defaultdict(list)
        for x, y in itertools.product(range(2 * distance + 1), repeat=2):
            if (counterpart := (self._folded(x, distance), self._folded(y, distance))) in known:
                copies[counterpart].append((x, y))
        writer = _Writer(sorted(itertools.chain(*copies.values())))
        *first, steady, last = self._rounds
        for steps in [*(first + [steady] * rounds)[: rounds - 1], last]:
            for step in steps:
                writer.add(step, copies)
        return writer.finished(self._observable_at(distance))

    def _folded(self, x: int, distance: int) -> int:
        """The two ends keep their distance from their edges."""
        if x >= 2 * distance - 2:
            return x + 2 * (self.distance - distance)
        return x if x < 2 else 2 + (x - 2) % _PERIOD

    @property
    def has_column_observable(self) -> bool:
        """It tells the memories of the two bases apart."""
        return len({x for x, _ in self._observable}) == 1

    def _observable_at(self, distance: int) -> list[_Place]:
        """A line of data qubits along an edge. Any parallel line would differ from it by detectors alone."""
        return [(1, along) if self.has_column_observable else (along, 1) for along in range(1, 2 * distance, 2)]


class _Writer:
    def __init__(self, places: Sequence[_Place]) -> None:
        self._index = {place: index for index, place in enumerate(places)}
        self._lines = [f"QUBIT_COORDS({x}, {y}) {index}" for (x, y), index in self._index.items()]
        self._records: defaultdict[_Place, list[int]] = defaultdict(list)
        self._measured = 0

    def add(self, step: _Step, copies: Mapping[_Place, list[_Place]]) -> None:
        qubits = [_moved(own, by) for place, gate in step.targets.items() for own in copies[place] for by in gate]
        self._lines.append(" ".join([step.name, *(str(self._index[qubit]) for qubit in qubits)]))
        for qubit in qubits if stim.gate_data(step.name).produces_measurements else ():
            self._records[qubit].append(self._measured)
            self._measured += 1
        for place, readings in step.detectors:
            for x, y in copies[place]:
                time = len(self._records[x, y]) - 1 + any(by != (0, 0) for by, _ in readings)
                self._compare(f"DETECTOR({x}, {y}, {time})", [(_moved((x, y), by), turn) for by, turn in readings])

    def finished(self, observable: Sequence[_Place]) -> stim.Circuit:
        self._compare("OBSERVABLE_INCLUDE(0)", [(place, -1) for place in observable])
        return stim.Circuit("\n".join(self._lines))

    def _compare(self, name: str, readings: Sequence[_Reading]) -> None:
        records = (self._records[place][turn] - self._measured for place, turn in readings)
        self._lines.append(" ".join([name, *(f"rec[{record}]" for record in records)]))


def _moved(place: _Place, by: _Place, sign: int = 1) -> _Place:
    return place[0] + sign * by[0], place[1] + sign * by[1]


def _layers(instruction: stim.CircuitInstruction) -> Iterator[stim.CircuitInstruction]:
    """A gate under a sweep bit is a one-qubit gate, which may as well always run."""
    gate, targets = stim.gate_data(instruction.name), instruction.targets_copy()
    if gate.is_two_qubit_gate and all(any(t.is_sweep_bit_target for t in pair) for pair in instruction.target_groups()):
        yield stim.CircuitInstruction("X", qubits_of(targets))
    elif instruction.name in ("TICK", "DETECTOR", "OBSERVABLE_INCLUDE"):
        yield instruction
    elif instruction.name not in ("QUBIT_COORDS", "I", "II", "I_ERROR", "II_ERROR"):
        is_plain = gate.is_single_qubit_gate or (gate.is_two_qubit_gate and gate.is_unitary)
        if not is_plain or not all(target.is_qubit_target for target in targets):
            raise InputError(f"its {instruction.name} is no plain gate or measurement")
        yield from layers_of(instruction)


def _places(
    flat: Sequence[stim.CircuitInstruction], coordinates: Mapping[int, Sequence[float]]
) -> tuple[dict[int, _Place], set[int]]:
    """By qubit; and the data qubits, which are those that are measured once. The couplers give the axes."""
    measured = Counter(qubit for each in flat if each.num_measurements for qubit in qubits_of(each.targets_copy()))
    data = {qubit for qubit, times in measured.items() if times == 1}
    used = sorted({qubit for each in flat for qubit in qubits_of(each.targets_copy())})
    if any(len(coordinates.get(qubit, ())) != 2 for qubit in used):
        raise InputError("its qubits do not all have two coordinates")
    pairs = (pair for each in flat if stim.gate_data(each.name).is_two_qubit_gate for pair in each.target_groups())
    couplers = (np.subtract(coordinates[a.value], coordinates[b.value]).round(6) for a, b in pairs)
    axes = sorted({max(tuple(coupler), tuple(-coupler)) for coupler in couplers})
    distance = round(len(data) ** 0.5)
    if len(axes) == 2 and np.linalg.det(axes) and distance % 2 and distance > 1:
        turned = np.array([coordinates[qubit] for qubit in used]) @ np.linalg.solve(axes, [[1, 1], [1, -1]])
        turned += 1 - turned[np.isin(used, list(data))].min(axis=0)
        place = {qubit: (x, y) for qubit, (x, y) in zip(used, turned.round().astype(int).tolist(), strict=True)}
        grid = set(itertools.product(range(1, 2 * distance, 2), repeat=2))
        if {place[qubit] for qubit in data} == grid and len(set(place.values())) == 2 * distance**2 - 1:
            return place, data
    raise InputError("its qubits are not those of a rotated surface code of odd distance")


def _steps(
    flat: Sequence[stim.CircuitInstruction], place: Mapping[int, _Place], data: set[int]
) -> tuple[list[_Step], list[_Place]]:
    """And the qubits of the observable."""
    steps: list[_Step] = []
    records: list[tuple[int, int]] = []  # Each one's qubit, and the number of its step.
    steps_of: defaultdict[int, list[int]] = defaultdict(list)  # By qubit: those that measure it.
    observables: defaultdict[float, list[_Place]] = defaultdict(list)
    for each in flat:
        read = [records[target.value] for target in each.targets_copy() if target.is_measurement_record_target]
        if each.name == "OBSERVABLE_INCLUDE":
            observables[each.gate_args_copy()[0]] += [place[qubit] for qubit, _ in read if qubit in data]
        elif each.name == "DETECTOR":
            if not (ancillas := [place[qubit] for qubit, _ in read if qubit not in data]):
                raise InputError("one of its detectors reads no ancilla")
            last = max(step for _, step in read)
            turns = [-sum(own <= step <= last for step in steps_of[qubit]) for qubit, own in read]
            offsets = [_moved(place[qubit], ancillas[0], -1) for qubit, _ in read]
            steps[last].detectors.append((ancillas[0], list(zip(offsets, turns, strict=True))))
        else:
            steps.append(_Step(each.name))
            for group in map(qubits_of, each.target_groups()):
                owner = place[min(group, key=lambda qubit: qubit in data)]
                steps[-1].targets[owner] = [_moved(place[qubit], owner, -1) for qubit in group]
                if each.num_measurements:
                    steps_of[group[0]].append(len(steps) - 1)
                    records.append((group[0], len(steps) - 1))
    if len(observables) != 1:
        raise InputError("it does not have just one observable")
    return steps, next(iter(observables.values()))


def _by_round(steps: Sequence[_Step]) -> list[list[_Step]]:
    """A round ends with the last measurement before the next two-qubit gate."""
    ends, measurement = [0], None
    for number, step in enumerate(steps):
        if stim.gate_data(step.name).produces_measurements:
            measurement = number
        elif stim.gate_data(step.name).is_two_qubit_gate and measurement is not None:
            ends.append(measurement + 1)
            measurement = None
    return [list(steps[start:stop]) for start, stop in itertools.pairwise([*ends, len(steps)])]


def standard_memories() -> dict[str, SurfaceMemory]:
    """Stim's, by basis."""
    circuits = {basis: f"surface_code:rotated_memory_{basis.lower()}" for basis in "XZ"}
    return {
        basis: SurfaceMemory.of(stim.Circuit.generated(task, distance=3, rounds=FEWEST_ROUNDS))
        for basis, task in circuits.items()
    }
