"""Ties a model's mechanisms back to the places in a circuit that cause them, through Stim's tags."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import attenuation
from qec_insitu.dem.instructions import instructions, is_noise, is_operation, qubits_of, rewritten
from qec_insitu.dem.stim_files import error_model
from qec_insitu.dem.text import ErrorList, Indices, detectors_of

TAG = "place "
"""Noise that is tagged with this and a number belongs to the place of that number."""
_MOST_NOISE = 0.5
"""Scaling never raises an instruction's total probability beyond this."""

_NextOperations: TypeAlias = dict[int, stim.CircuitInstruction]
"""By qubit."""


def incidence(tagged: stim.Circuit, sets: Sequence[Indices], places: int) -> scipy.sparse.csr_array:
    """[mechanism, place]: the attenuation that each gets from the noise that is tagged with a place's number."""
    errors = ErrorList.of(error_model(tagged))
    row_of = {members: row for row, members in enumerate(sets)}
    rows = np.array([row_of.get(detectors_of(targets), -1) for targets in errors.targets], int)
    columns = np.array([int(tag.removeprefix(TAG)) if tag.startswith(TAG) else -1 for tag in errors.tags], int)
    known = (rows >= 0) & (columns >= 0)
    entries = attenuation(errors.probabilities[known])
    return scipy.sparse.csr_array((entries, (rows[known], columns[known])), (len(sets), places))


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
        self.index: dict[Location, int] = {}
        """Each location's number."""
        self._numbers: list[list[int]] = []
        """[instruction][group of targets]: its location's number. Empty for an instruction with no noise."""
        self._rates: defaultdict[int, list[float]] = defaultdict(list)
        listed = list(instructions(circuit))
        latest: dict[int, Location] = {}
        for instruction, upcoming in zip(listed, _next_operations(listed), strict=True):
            locations = _locate(instruction, latest, upcoming)
            numbers = []
            if _is_faulty(instruction):
                numbers = [self.index.setdefault(location, len(self.index)) for location in locations]
            for number in numbers:
                self._rates[number].append(sum(instruction.gate_args_copy()))
            self._numbers.append(numbers)

    @property
    def rates(self) -> Array:
        """[location]: its mean error probability in the circuit."""
        return np.array([np.mean(self._rates[number]) for number in range(len(self.index))])

    def circuit(self, scales: Array | None = None) -> stim.Circuit:
        """With each location's noise scaled; or with no scales, tagged by its number."""
        remaining = iter(self._numbers)

        def rule(instruction: stim.CircuitInstruction, out: stim.Circuit) -> None:
            numbers = next(remaining)
            if not numbers:
                out.append(instruction)
                return
            arguments = np.array(instruction.gate_args_copy())
            largest_scale = max(_MOST_NOISE / arguments.sum(), 1)
            for number, group in zip(numbers, instruction.target_groups(), strict=True):
                targets = _as_product(group) if instruction.name == "MPP" else group
                if scales is None:
                    out.append(instruction.name, targets, arguments, tag=f"{TAG}{number}")
                else:
                    scale = min(scales[number], largest_scale)
                    out.append(instruction.name, targets, scale * arguments, tag=instruction.tag)

        return rewritten(self._circuit, rule)


def _as_product(group: list[stim.GateTarget]) -> list[stim.GateTarget]:
    """Stim hands out a Pauli product's factors without the * between them."""
    return [part for target in group for part in (stim.target_combiner(), target)][1:]


def _is_faulty(instruction: stim.CircuitInstruction) -> bool:
    noisy = stim.gate_data(instruction.name).is_noisy_gate and instruction.name not in ("I_ERROR", "II_ERROR")
    return bool(noisy and any(instruction.gate_args_copy()))


def _next_operations(listed: Sequence[stim.CircuitInstruction]) -> list[_NextOperations]:
    """For each piece of noise, the operation that each of its qubits meets next."""
    upcoming: _NextOperations = {}
    found = []
    for instruction in reversed(listed):
        touched = qubits_of(instruction.targets_copy())
        found.append({q: upcoming[q] for q in touched if q in upcoming} if is_noise(instruction) else {})
        if is_operation(instruction):
            upcoming |= dict.fromkeys(touched, instruction)
    return found[::-1]


def _locate(
    instruction: stim.CircuitInstruction, latest: dict[int, Location], upcoming: _NextOperations
) -> list[Location]:
    """The location of each group of targets. `latest` holds each qubit's last operation, until noise claims it."""
    if not (is_noise(instruction) or is_operation(instruction)):
        return []
    locations = []
    for group in instruction.target_groups():
        qubits = tuple(qubits_of(group))
        if is_noise(instruction):
            locations.append(_owner(instruction, qubits, latest, upcoming))
        else:
            locations.append(_location(instruction, qubits))
            latest |= dict.fromkeys(qubits, locations[-1])
    return locations


def _location(operation: stim.CircuitInstruction, qubits: tuple[int, ...]) -> Location:
    gate = stim.gate_data(operation.name)
    if operation.name == "I":
        return Location("idle", "idle", qubits)
    if gate.produces_measurements:
        return Location("measurement", operation.name, qubits)
    if gate.is_reset:
        return Location("reset", operation.name, qubits)
    controlled_by_a_bit = gate.is_two_qubit_gate and len(qubits) < 2
    return Location("gate", f"{operation.name}(bit)" if controlled_by_a_bit else operation.name, qubits)


def _owner(
    noise: stim.CircuitInstruction, qubits: tuple[int, ...], latest: dict[int, Location], upcoming: _NextOperations
) -> Location:
    """A flip belongs to the measurement that it precedes. Other noise is the last operation's, once; then idling."""
    if not qubits:
        return Location("noise", noise.name, qubits)
    before, *_ = [latest.pop(qubit, None) for qubit in qubits]
    following = upcoming.get(qubits[0])
    is_flip = len(qubits) == 1 and noise.name in ("X_ERROR", "Z_ERROR")
    follows_idling = before is not None and before.kind == "idle"
    if is_flip and not follows_idling and following is not None and following.num_measurements:
        return _location(following, qubits)
    if before is not None and set(qubits) <= set(before.qubits):
        return before
    return Location("idle", "idle", qubits) if len(qubits) == 1 else Location("noise", noise.name, qubits)
