"""A circuit's own noise, as a probability for each of the faults in its table."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import LARGEST_PROBABILITY, attenuation, probability
from qec_insitu.dem.faults import (
    IDLE,
    MEASURE,
    NOISE,
    PAULIS,
    PRODUCT_MEASURE,
    FaultTable,
    Operation,
    Use,
    flip_matrix,
    has_effect,
)
from qec_insitu.dem.instructions import (
    can_err,
    is_operation,
    layers_of,
    qubits_of,
    rewritten,
    rewritten_by_turn,
    targets_of,
)
from qec_insitu.dem.standard_noise import noisy_circuit
from qec_insitu.dem.stim_files import error_model
from qec_insitu.dem.text import ErrorList, Indices

_FLIPS = ("X_ERROR", "Y_ERROR", "Z_ERROR")
_ONE_QUBIT_CHANNELS = (*_FLIPS, "DEPOLARIZE1", "PAULI_CHANNEL_1")
_TWO_QUBIT_CHANNELS = ("DEPOLARIZE2", "PAULI_CHANNEL_2")
_STIM_ORDER = {1: list("XYZ"), 2: [first + second for first in "IXYZ" for second in "IXYZ"][1:]}
"""Of the arguments of PAULI_CHANNEL_1 and PAULI_CHANNEL_2."""
_SWAPPED = [PAULIS[2].index(pauli[::-1]) for pauli in PAULIS[2]]
_MOST_NOISE = 0.5
"""Scaling never raises an instruction's total probability beyond this."""
_OTHER = "other"
"""In place of the Pauli of a fault that is at no site."""


class _Piece(NamedTuple):
    """The noise of one instruction on one group of its targets."""

    faults: Sequence[int]
    probabilities: Sequence[float]
    """Of each, as an error that is independent of the others."""


class CircuitNoise:
    """The noise of a circuit, or standard noise if it has none, booked to the operations that it belongs to.

    Noise follows its operation, in the same layer, except that a flip may precede its measurement. What is left on one
    qubit is idling. Noise that has a tag, or that none of that accounts for, goes by its own name.

    Attributes:
        table: The noiseless circuit's, with a use for each piece of noise that has no place in it.
        attenuation: [fault].

    >>> noise = CircuitNoise(stim.Circuit("H 0 \\n TICK \\n X_ERROR(0.1) 0 1 \\n M 0 \\n TICK \\n H 1"))
    >>> [str(noise.table.uses[use].operation) for use in noise.table.use[noise.attenuation > 0]]
    ['M 0', 'idle 1']
    """

    def __init__(self, circuit: stim.Circuit) -> None:
        self._circuit = noisy_circuit(circuit)
        self.table, self._pieces = _Booking(FaultTable.of(circuit), self._circuit.flattened()).result()
        faults = np.array([fault for piece in self._pieces for fault in piece.faults], int)
        probabilities = np.array([each for piece in self._pieces for each in piece.probabilities], float)
        self.attenuation = np.bincount(faults, attenuation(probabilities), len(self.table))

    def scaled(self, scales: Array) -> stim.Circuit:
        """The circuit, with each fault's probability times scales[fault]."""
        pieces = iter(self._pieces)

        def rule(line: stim.CircuitInstruction, out: stim.Circuit) -> None:
            if not can_err(line):
                out.append(line)
                return
            for noise in _pieces_of(line):
                for each in _scaled(noise, next(pieces), scales):
                    out.append(each)

        return rewritten_by_turn(self._circuit, rule)


def _scaled(noise: stim.CircuitInstruction, piece: _Piece, by_fault: Array) -> list[stim.CircuitInstruction]:
    arguments = np.array(noise.gate_args_copy())
    scales = by_fault[list(piece.faults)]
    in_use = scales[np.flatnonzero(piece.probabilities)]
    if noise.name not in _ONE_QUBIT_CHANNELS or not np.ptp(in_use):
        scale = min(in_use.mean() if in_use.size else 1, max(_MOST_NOISE / arguments.sum(), 1))
        return [stim.CircuitInstruction(noise.name, noise.targets_copy(), scale * arguments, tag=noise.tag)]
    probabilities = np.minimum(scales * piece.probabilities, LARGEST_PROBABILITY)
    return [
        stim.CircuitInstruction(f"{pauli}_ERROR", noise.targets_copy(), [each], tag=noise.tag)
        for pauli, each in zip(PAULIS[1], probabilities, strict=True)
        if each
    ]


def _pieces_of(noise: stim.CircuitInstruction) -> Iterator[stim.CircuitInstruction]:
    for group in noise.target_groups():
        yield stim.CircuitInstruction(noise.name, targets_of(noise, [group]), noise.gate_args_copy(), tag=noise.tag)


@cache
def _independent(name: str, arguments: tuple[float, ...]) -> tuple[float, ...]:
    """The probabilities of independent errors, in the order of `PAULIS`, that together make this channel."""
    size = 2 if name in _TWO_QUBIT_CHANNELS else 1
    paulis = PAULIS[size]
    if name in _FLIPS:
        return tuple(arguments[0] * (pauli == name[0]) for pauli in paulis)
    if name.startswith("DEPOLARIZE"):
        disjoint = np.full(len(paulis), arguments[0] / len(paulis))
    else:
        disjoint = np.array(arguments)[[_STIM_ORDER[size].index(pauli) for pauli in paulis]]
    # The channel multiplies each Pauli by exp(−the attenuations of those that anticommute with it).
    strings = [stim.PauliString(pauli) for pauli in paulis]
    anticommute = np.array([[not a.commutes(b) for a in strings] for b in strings], float)
    exact = probability(np.linalg.solve(anticommute, attenuation(anticommute @ disjoint)))
    # Where that takes a negative probability, the errors are taken to be independent as they stand, as Stim does.
    return tuple((exact if (exact > 0).all() else disjoint).tolist())


class _Booking:
    """Goes once through a flat, noisy circuit, beside the table of its noiseless form."""

    def __init__(self, table: FaultTable, circuit: stim.Circuit) -> None:
        self._table = table
        self._circuit = circuit
        self._starter: dict[int, int] = {}
        self._ender: dict[int, int] = {}
        self._waits: defaultdict[int, list[int]] = defaultdict(list)
        """By wire: the use that starts it, the one that ends it, and those that wait on it."""
        self._measurement = {use.record: number for number, use in enumerate(table.uses) if use.record is not None}
        for number, use in enumerate(table.uses):
            if use.is_wait:
                self._waits[use.after[0]].append(number)
            else:
                self._starter |= dict.fromkeys(use.after, number)
                self._ender |= dict.fromkeys(use.before, number)
        self._moments_with_uses = {use.moment for use in table.uses}

        self._wire = list(range(circuit.num_qubits))
        self._moment = self._records = 0
        self._latest_moment = -1
        """That of the latest operation."""
        self._just_run: set[int] = set()
        """The qubits of the latest layer, as it is written."""
        self._after_identity: set[int] = set()
        """The wires whose identity gate has had no noise yet."""
        self._taken: set[tuple[int, Indices, int]] = set()
        self._added_idling: dict[int, int] = {}
        self._added: list[Use] = []
        self._booked: list[tuple[int, Indices, _Piece]] = []
        """Each piece with its use and its site, within which its faults are numbered as yet."""
        self._unsited: dict[int, int] = {}
        """By piece, the use of each that Stim must say the effects of."""

    def result(self) -> tuple[FaultTable, list[_Piece]]:
        for instruction in self._circuit:
            self._take(instruction)
        table = self._table.with_uses(self._added)
        pieces = [
            piece._replace(faults=[table.first_fault[use, site] + place for place in piece.faults])
            for use, site, piece in self._booked
        ]
        return self._with_unsited(table, pieces) if self._unsited else (table, pieces)

    def _take(self, instruction: stim.CircuitInstruction) -> None:
        name = instruction.name
        if name == "TICK":
            self._moment += 1
        elif name == "OBSERVABLE_INCLUDE":
            self._advance(qubits_of(instruction.targets_copy()))
        elif has_effect(instruction):
            for layer in layers_of(instruction):
                self._take_layer(set(qubits_of(layer.targets_copy())))
        elif name == "I":
            self._after_identity.update(self._wire[qubit] for qubit in qubits_of(instruction.targets_copy()))
        if can_err(instruction):
            arguments = tuple(instruction.gate_args_copy())
            is_misread = is_operation(instruction)
            for offset, group in enumerate(instruction.target_groups()):
                if is_misread:
                    self._booked.append((self._measurement[self._records + offset], (), _Piece([0], arguments)))
                else:
                    self._book(name, instruction.tag, arguments, () if name == "MPAD" else tuple(qubits_of(group)))
        self._records += instruction.num_measurements

    def _take_layer(self, qubits: set[int]) -> None:
        if self._latest_moment != self._moment or not self._just_run.isdisjoint(qubits):
            self._just_run = set()
        self._just_run |= qubits
        self._latest_moment = self._moment
        self._advance(qubits)

    def _advance(self, qubits: Iterable[int]) -> None:
        for qubit in qubits:
            following = self._table.wires.following[self._wire[qubit]]
            assert following is not None
            self._wire[qubit] = following

    def _book(self, name: str, tag: str, arguments: tuple[float, ...], qubits: Indices) -> None:
        own_name = Operation(NOISE, f"{name}[{tag}]" if tag else name, tuple(sorted(qubits)))
        wires = tuple(self._wire[qubit] for qubit in qubits)
        if name not in (*_ONE_QUBIT_CHANNELS, *_TWO_QUBIT_CHANNELS):
            self._unsited[len(self._booked)] = use = self._add(own_name, ())
            self._booked.append((use, (), _Piece([], [])))
            return
        probabilities = _independent(name, arguments)
        if tag:
            use, site = self._add(own_name, wires), wires
        elif len(wires) == 2:
            use, site = self._owner_of_pair(wires) or (self._add(own_name, wires), wires)
        else:
            use, site = self._owner(name, qubits[0], probabilities) or (self._idling(qubits[0], wires[0]), wires)
        places = _places(wires, site)
        self._taken.update((use, site, place) for place, each in zip(places, probabilities, strict=True) if each)
        self._booked.append((use, site, _Piece(places, probabilities)))

    def _owner_of_pair(self, wires: Indices) -> tuple[int, Indices] | None:
        """The use that has just these wires as a site: the one before them unless that has its noise, or the next."""
        owners = [
            (use, site)
            for use in (self._starter.get(wires[0]), self._ender.get(wires[0]))
            for site in (wires, wires[::-1])
            if use is not None and (use, site) in self._table.first_fault
        ]
        return next((owner for owner in owners if (*owner, 0) not in self._taken), owners[0] if owners else None)

    def _owner(self, channel: str, qubit: int, probabilities: Sequence[float]) -> tuple[int, Indices] | None:
        """The use and the site of noise on one qubit, unless it is idling."""
        uses = self._table.uses
        wire = self._wire[qubit]
        if wire in self._after_identity:
            self._after_identity.remove(wire)
            return None
        is_in_layer = qubit in self._just_run and self._latest_moment == self._moment
        # Some circuits give noise a TICK of its own, between the layers.
        is_between_layers = self._moment not in self._moments_with_uses
        following = self._ender.get(wire)
        if channel in _FLIPS and following is not None and uses[following].operation.kind == MEASURE:
            waits_first = not (is_in_layer or is_between_layers or uses[following].moment == self._moment)
            return None if waits_first else (following, (wire,))
        previous = self._starter.get(wire)
        is_recent = is_in_layer or (is_between_layers and qubit in self._just_run)
        if not is_recent or previous is None or uses[previous].operation.kind == PRODUCT_MEASURE:
            return None
        site = next(wires for wires in uses[previous].sites if wire in wires)
        places = (place for place, each in zip(_places((wire,), site), probabilities, strict=True) if each)
        return None if any((previous, site, place) in self._taken for place in places) else (previous, site)

    def _idling(self, qubit: int, wire: int) -> int:
        """The wait that the noise follows or stands in. One for a measurement comes first, since it is the longer."""
        uses = self._table.uses
        if not (waits := self._waits[wire]):
            if wire not in self._added_idling:
                self._added_idling[wire] = self._add(Operation(IDLE, "idle", (qubit,)), (wire,))
            return self._added_idling[wire]
        near = [wait for wait in waits if uses[wait].moment in (self._latest_moment, self._moment)] or waits
        return next((wait for wait in near if uses[wait].operation.kind == IDLE), near[-1])

    def _add(self, operation: Operation, wires: Indices) -> int:
        self._added.append(Use(operation, moment=self._moment, before=wires, after=wires))
        return len(self._table.uses) + len(self._added) - 1

    def _with_unsited(self, table: FaultTable, pieces: list[_Piece]) -> tuple[FaultTable, list[_Piece]]:
        """Correlated and heralded errors, for instance, get a fault for each thing that Stim finds them to flip."""

        numbers = itertools.count()

        def tag(line: stim.CircuitInstruction, out: stim.Circuit) -> None:
            if not can_err(line):
                out.append(line)
                return
            for noise, piece in zip(_pieces_of(line), numbers, strict=False):
                own_tag = str(piece) if piece in self._unsited else ""
                out.append(noise.name, noise.targets_copy(), noise.gate_args_copy(), tag=own_tag)

        errors = ErrorList.of(error_model(rewritten(self._circuit, tag)))
        errors = errors.taken([error for error, tag in enumerate(errors.tags) if tag])
        for fault, (piece, each) in enumerate(zip(errors.tags, errors.probabilities.tolist(), strict=True), len(table)):
            faults, probabilities = pieces[int(piece)]
            pieces[int(piece)] = _Piece([*faults, fault], [*probabilities, each])
        uses = np.array([self._unsited[int(tag)] for tag in errors.tags], int)
        flips = flip_matrix(errors.targets, table.detectors, self._circuit.num_observables)
        return table.with_faults(uses, np.full(len(uses), _OTHER), flips), pieces


def _places(wires: Indices, site: Indices) -> Sequence[int]:
    """Where the Paulis on these wires stand among those of a site that holds them."""
    if len(wires) == 2:
        return range(len(_SWAPPED)) if wires == site else _SWAPPED
    return [(pauli << 2 * site.index(wires[0])) - 1 for pauli in (1, 2, 3)]
