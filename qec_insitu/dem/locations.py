"""Ties a model's mechanisms back to the places in a circuit that cause them, through Stim's tags."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import LARGEST_PROBABILITY, attenuation
from qec_insitu.dem.instructions import (
    add,
    can_err,
    instructions,
    is_noise,
    is_operation,
    qubits_of,
    rewritten,
    targets_of,
)
from qec_insitu.dem.stim_files import error_model
from qec_insitu.dem.text import ErrorList, Indices, detectors_of

TAG = "place "
"""Noise that is tagged with this and a number belongs to the place of that number."""
_MOST_NOISE = 0.5
"""Scaling never raises an instruction's total probability beyond this."""

_LEAST_NOISE = 1e-9
"""A Pauli of probability 0 would leave Stim a channel that rounding has made impossible to split."""
_ONE_QUBIT_CHANNELS = {"X_ERROR": "X", "Y_ERROR": "Y", "Z_ERROR": "Z", "DEPOLARIZE1": "XYZ", "PAULI_CHANNEL_1": "XYZ"}
"""The Paulis that each one's arguments stand for."""

_Targets: TypeAlias = list[stim.GateTarget]
_NextOperations: TypeAlias = dict[int, "Location"]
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


class Fault(NamedTuple):
    """A part of a location's noise that may have a size of its own."""

    location: int
    channel: str
    """The instruction's name; or X, Y or Z, for a part of a channel on one qubit."""
    moment: Hashable
    """Tells apart the times in a round at which a qubit meets the same location, as it does idling."""


class Locations:
    """A noisy circuit's noise, by the operation that each piece of it belongs to."""

    def __init__(self, circuit: stim.Circuit) -> None:
        self._circuit = circuit
        self.index: dict[Location, int] = {}
        """Each location's number."""
        self.faults: dict[Fault, int] = {}
        """Each fault's number."""
        self._numbers: list[list[list[int]]] = []
        """[instruction][group of targets]: the numbers of its faults. Empty for an instruction that cannot err."""
        self._chances: defaultdict[int, list[float]] = defaultdict(list)
        """[fault]: its probability each time that it stands in the circuit."""
        self._uses: Counter[int] = Counter()
        """[location]: how often its noise stands in the circuit."""
        listed = list(instructions(circuit))
        latest: dict[int, Location] = {}
        for instruction, upcoming in zip(listed, _next_operations(listed), strict=True):
            located = _locate(instruction, latest, upcoming)
            self._numbers.append(
                [self._enter(instruction, *place) for place in located] if can_err(instruction) else []
            )

    def _enter(self, instruction: stim.CircuitInstruction, location: Location, moment: Hashable) -> list[int]:
        place = self.index.setdefault(location, len(self.index))
        self._uses[place] += 1
        numbers = []
        for channel, chance in _parts(instruction).items():
            numbers.append(self.faults.setdefault(Fault(place, channel, moment), len(self.faults)))
            self._chances[numbers[-1]].append(chance)
        return numbers

    @property
    def location_of(self) -> Array:
        """[fault]."""
        return np.array([fault.location for fault in self.faults], int)

    def rates(self, scales: Array | float = 1.0) -> Array:
        """[location]: its mean error probability, with each fault's scaled."""
        summed = np.array([sum(self._chances[number]) for number in range(len(self.faults))])
        uses = [self._uses[place] for place in range(len(self.index))]
        return np.asarray(np.bincount(self.location_of, summed * scales) / uses)

    def tagged(self) -> stim.Circuit:
        """With each fault as an instruction of its own, tagged by its number."""

        def write(
            instruction: stim.CircuitInstruction, targets: _Targets, numbers: list[int], out: stim.Circuit
        ) -> None:
            if instruction.name not in _ONE_QUBIT_CHANNELS:
                out.append(instruction.name, targets, instruction.gate_args_copy(), tag=f"{TAG}{numbers[0]}")
                return
            for number, (pauli, chance) in zip(numbers, _parts(instruction).items(), strict=True):
                add(out, f"{pauli}_ERROR", qubits_of(targets), chance, tag=f"{TAG}{number}")

        return self._rewritten(write)

    def scaled(self, scales: Array) -> stim.Circuit:
        """With each fault's probability times scales[fault]."""

        def write(
            instruction: stim.CircuitInstruction, targets: _Targets, numbers: list[int], out: stim.Circuit
        ) -> None:
            if np.ptp(scales[numbers]):
                parts = zip(_parts(instruction).items(), scales[numbers], strict=True)
                chances = {pauli: chance * scale for (pauli, chance), scale in parts}
                out.append("PAULI_CHANNEL_1", targets, _one_of_three(chances), tag=instruction.tag)
                return
            arguments = np.array(instruction.gate_args_copy())
            scale = min(scales[numbers[0]], max(_MOST_NOISE / arguments.sum(), 1))
            out.append(instruction.name, targets, scale * arguments, tag=instruction.tag)

        return self._rewritten(write)

    def effects(self) -> Iterator[tuple[Location, Indices]]:
        """The detectors that each error of each location flips."""
        names = list(self.index)
        location_of = self.location_of
        errors = ErrorList.of(error_model(self.tagged()))
        for tag, targets in zip(errors.tags, errors.targets, strict=True):
            if members := detectors_of(targets):
                yield names[location_of[int(tag.removeprefix(TAG))]], members

    def _rewritten(
        self, write: Callable[[stim.CircuitInstruction, _Targets, list[int], stim.Circuit], None]
    ) -> stim.Circuit:
        """A copy in which `write` appends what stands for each noisy group of targets."""
        remaining = iter(self._numbers)

        def rule(instruction: stim.CircuitInstruction, out: stim.Circuit) -> None:
            by_group = next(remaining)
            if not by_group:
                out.append(instruction)
                return
            for numbers, group in zip(by_group, instruction.target_groups(), strict=True):
                write(instruction, targets_of(instruction, [group]), numbers, out)

        return rewritten(self._circuit, rule)


def _parts(instruction: stim.CircuitInstruction) -> dict[str, float]:
    """The probability of each part of a noisy instruction that may have a size of its own."""
    arguments = instruction.gate_args_copy()
    if instruction.name not in _ONE_QUBIT_CHANNELS:
        return {instruction.name: sum(arguments)}
    if instruction.name == "DEPOLARIZE1":
        arguments = [arguments[0] / 3] * 3
    paulis = _ONE_QUBIT_CHANNELS[instruction.name]
    return {pauli: chance for pauli, chance in zip(paulis, arguments, strict=True) if chance}


def _one_of_three(independent: Mapping[str, float]) -> list[float]:
    """The probabilities that independent X, Y and Z errors come to X, to Y and to Z. Stim can undo this exactly."""
    x, y, z = (np.clip(independent.get(pauli, 0), _LEAST_NOISE, LARGEST_PROBABILITY) for pauli in "XYZ")
    return [a * (1 - b) * (1 - c) + (1 - a) * b * c for a, b, c in ((x, y, z), (y, x, z), (z, x, y))]


def _next_operations(listed: Sequence[stim.CircuitInstruction]) -> list[_NextOperations]:
    """For each piece of noise, the operation that each of its qubits meets next."""
    upcoming: _NextOperations = {}
    found = []
    for instruction in reversed(listed):
        touched = qubits_of(instruction.targets_copy()) if is_noise(instruction) else []
        found.append({qubit: upcoming[qubit] for qubit in touched if qubit in upcoming})
        if is_operation(instruction):
            for group in reversed(instruction.target_groups()):
                location = _location(instruction, tuple(qubits_of(group)))
                upcoming |= dict.fromkeys(location.qubits, location)
    return found[::-1]


def _locate(
    instruction: stim.CircuitInstruction, latest: dict[int, Location], upcoming: _NextOperations
) -> list[tuple[Location, Hashable]]:
    """The location and moment of each group of targets.

    `latest` holds each qubit's last operation, until noise claims it.
    """
    if instruction.name == "MPAD":  # Its targets are the bits that it writes.
        return [(Location("measurement", _own_name(instruction), ()), None)] * instruction.num_measurements
    located: list[tuple[Location, Hashable]] = []
    if is_operation(instruction):
        for group in instruction.target_groups():
            location = _location(instruction, tuple(qubits_of(group)))
            latest |= dict.fromkeys(location.qubits, location)
            located.append((location, None))
    elif is_noise(instruction):
        for group in instruction.target_groups():
            qubits = tuple(qubits_of(group))
            # What a qubit meets next is the same in every round, and differs within one.
            moment = upcoming.get(qubits[0]) if len(qubits) == 1 else None
            located.append((_owner(instruction, qubits, latest, upcoming), moment))
    return located


def _own_name(noise: stim.CircuitInstruction) -> str:
    return str(f"{noise.name}[{noise.tag}]" if noise.tag else noise.name)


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
    """A flip belongs to the measurement that it precedes. Other noise is the last operation's, once; then idling.

    Noise that the circuit has given a tag, or that no operation and no idling accounts for, goes by its own name.
    """
    by_its_own_name = Location("noise", _own_name(noise), qubits)
    if noise.tag or not qubits:
        return by_its_own_name
    before, *_ = [latest.pop(qubit, None) for qubit in qubits]
    following = upcoming.get(qubits[0])
    is_flip = len(qubits) == 1 and noise.name in ("X_ERROR", "Z_ERROR")
    follows_idling = before is not None and before.kind == "idle"
    if is_flip and not follows_idling and following is not None and following.kind == "measurement":
        return following
    if before is not None and set(qubits) <= set(before.qubits):
        return before
    return Location("idle", "idle", qubits) if len(qubits) == 1 else by_its_own_name
