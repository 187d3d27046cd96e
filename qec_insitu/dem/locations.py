"""Ties a model's mechanisms back to the places in a circuit that cause them, through Stim's tags."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.instructions import instructions, is_noise, is_operation, qubits_of, rewritten
from qec_insitu.dem.mechanisms import attenuation, error_lines, flipped
from qec_insitu.dem.stim_files import error_model

TAG = "place "


def incidence(tagged: stim.Circuit, sets: Sequence[tuple[int, ...]], places: int) -> scipy.sparse.csr_array:
    """[mechanism, place]: the attenuation that each gets from the noise that is tagged with a place's number."""
    row_of, entries = {members: row for row, members in enumerate(sets)}, []
    for name, chance, targets in error_lines(error_model(tagged))[0]:
        if name.startswith(f"error[{TAG}") and (row := row_of.get(flipped(targets))) is not None:
            entries.append((row, int(name[len("error[" + TAG) : -1]), float(chance)))
    rows, columns, chances = np.array(entries).reshape(-1, 3).T
    return scipy.sparse.csr_array((attenuation(chances), (rows.astype(int), columns.astype(int))), (len(sets), places))


class Location(NamedTuple):
    """One operation on its qubits, in all the rounds."""

    kind: str
    """gate, measurement, reset, idle or noise."""
    operation: str
    qubits: tuple[int, ...]

    def __str__(self) -> str:
        return " ".join(map(str, (self.operation, *self.qubits)))


class Locations:
    """A noisy circuit's noise, by the operation that each piece of it belongs to."""

    def __init__(self, circuit: stim.Circuit) -> None:
        self._circuit = circuit
        self._places: list[list[int]] = []
        """For each instruction, the location of each of its groups of targets."""
        self.index: dict[Location, int] = {}
        self._rates: defaultdict[int, list[float]] = defaultdict(list)
        listed = list(instructions(circuit))
        following, upcoming = [], dict[int, stim.CircuitInstruction]()
        for instruction in reversed(listed):
            touched = qubits_of(instruction.targets_copy())
            following.append({q: upcoming[q] for q in touched if q in upcoming} if is_noise(instruction) else {})
            upcoming |= dict.fromkeys(touched, instruction) if is_operation(instruction) else {}
        latest: dict[int, Location] = {}
        for instruction, after in zip(listed, reversed(following), strict=True):
            places = []
            for group in instruction.target_groups() if is_noise(instruction) or is_operation(instruction) else ():
                qubits = tuple(qubits_of(group))
                if is_noise(instruction):
                    location = _owner(instruction, qubits, latest, after)
                else:
                    latest |= dict.fromkeys(qubits, location := _location(instruction, qubits))
                if _is_faulty(instruction):
                    places.append(self.index.setdefault(location, len(self.index)))
                    self._rates[places[-1]].append(sum(instruction.gate_args_copy()))
            self._places.append(places)

    @property
    def rates(self) -> Array:
        """Each location's mean error probability in the circuit."""
        return np.array([np.mean(self._rates[place]) for place in range(len(self.index))])

    def circuit(self, scales: Array | None = None) -> stim.Circuit:
        """With each location's noise scaled; or with no scales, tagged by its number."""
        places = iter(self._places)

        def rule(instruction: stim.CircuitInstruction, out: stim.Circuit) -> None:
            if not (own := next(places)):
                out.append(instruction)
                return
            arguments = np.array(instruction.gate_args_copy())
            for place, group in zip(own, instruction.target_groups(), strict=True):
                scale = 1.0 if scales is None else min(scales[place], max(0.5 / arguments.sum(), 1))
                joined = [part for target in group for part in (stim.target_combiner(), target)][1:]
                tag = f"{TAG}{place}" if scales is None else instruction.tag
                out.append(instruction.name, joined if instruction.name == "MPP" else group, scale * arguments, tag=tag)

        return rewritten(self._circuit, rule)


def _is_faulty(instruction: stim.CircuitInstruction) -> bool:
    noisy = stim.gate_data(instruction.name).is_noisy_gate and instruction.name not in ("I_ERROR", "II_ERROR")
    return bool(noisy and any(instruction.gate_args_copy()))


def _location(operation: stim.CircuitInstruction, qubits: tuple[int, ...]) -> Location:
    gate = stim.gate_data(operation.name)
    if operation.name == "I":
        return Location("idle", "idle", qubits)
    name = operation.name + (
        "(bit)" if gate.is_two_qubit_gate and len(qubits) < 2 else ""
    )  # Controlled by a sweep bit or a record.
    return Location("measurement" if gate.produces_measurements else "reset" if gate.is_reset else "gate", name, qubits)


def _owner(
    noise: stim.CircuitInstruction,
    qubits: tuple[int, ...],
    latest: dict[int, Location],
    after: dict[int, stim.CircuitInstruction],
) -> Location:
    """A flip belongs to the measurement that it precedes. Other noise is the last operation's, once; then idling."""
    if not qubits:
        return Location("noise", noise.name, qubits)
    first, before = qubits[0], latest.pop(qubits[0], None)
    for qubit in qubits[1:]:
        latest.pop(qubit, None)
    measured = len(qubits) == 1 and first in after and stim.gate_data(after[first].name).produces_measurements
    if measured and noise.name in ("X_ERROR", "Z_ERROR") and (before is None or before.kind != "idle"):
        return _location(after[first], qubits)
    if before is not None and set(qubits) <= set(before.qubits):
        return before
    return Location("idle", "idle", qubits) if len(qubits) == 1 else Location("noise", noise.name, qubits)
