"""A circuit's own noise, as a probability for each of the faults in its table."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array, distinct
from qec_insitu.dem.attenuation import LARGEST_PROBABILITY, attenuation, probability
from qec_insitu.dem.faults import (
    GATE_IDLE,
    IDLE,
    MEASURE,
    NOISE,
    PAULIS,
    FaultTable,
    Operation,
    Use,
    flip_matrix,
)
from qec_insitu.dem.instructions import can_err, is_operation, qubits_of, targets_of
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
_PAIR = "two-qubit"
_NO_USE = -1


class _Piece(NamedTuple):
    """The noise of one instruction on one group of its targets."""

    faults: Sequence[int]
    probabilities: Sequence[float]
    """Of each, as an error that is independent of the others."""
    following: int
    """For noise on one wire, the use that ends the wire. It tells apart a qubit's idle places in a round."""


class CircuitNoise:
    """The noise of a circuit, or standard noise if it has none, booked to the operations that it belongs to.

    Noise follows its operation, in the same layer, except that a flip may precede its measurement. What is left on one
    qubit is idling. Noise that has a tag, or that none of that accounts for, goes by its own name.

    Attributes:
        table: The noiseless circuit's, with a use for each piece of noise that has no place in it.
        attenuation: [fault].
        part: [fault]: equal for those that rise and fall together in all rounds, and −1 for those with no noise. A
            pair's Paulis are one part. Each Pauli on one qubit is a part of its own, at each of its places in a round.
        part_operation: [part]: its place among the table's operations.
        part_pauli: [part]: X, Y, Z, "two-qubit", "misread" or "other".

    >>> noise = CircuitNoise(stim.Circuit("H 0 \\n TICK \\n X_ERROR(0.1) 0 1 \\n M 0 \\n TICK \\n H 1"))
    >>> [str(noise.table.uses[use].operation) for use in noise.table.use[noise.attenuation > 0]]
    ['M 0', 'idle 1']
    """

    def __init__(self, circuit: stim.Circuit) -> None:
        self._circuit = noisy_circuit(circuit)
        self.table, self._pieces = _Booking(FaultTable.of(circuit), self._circuit.flattened()).result()
        table = self.table
        entries = [(*entry, piece.following) for piece in self._pieces for entry in zip(*piece[:2], strict=True)]
        faults, probabilities, following = np.array([entry for entry in entries if entry[1]]).reshape(-1, 3).T
        faults = faults.astype(int)
        self.attenuation = np.bincount(faults, attenuation(probabilities), len(table))

        pauli = np.where(np.char.str_len(table.pauli[faults]) == 2, _PAIR, table.pauli[faults])
        operation = table.operation[table.use[faults]]
        next_operation = np.append(table.operation, _NO_USE)[following.astype(int)]
        first, part = distinct(np.column_stack([operation, np.unique(pauli, return_inverse=True)[1], next_operation]))
        self.part = np.full(len(table), -1)
        self.part[faults] = part
        self.part_operation = operation[first]
        self.part_pauli = pauli[first]

    def by_part(self, detectors: Array) -> scipy.sparse.csr_array:
        """[mechanism, part]: the attenuation that each row of this padded table gets from each."""
        noisy = np.flatnonzero(self.attenuation)
        shape = (len(self.table), len(self.part_operation))
        parts = scipy.sparse.csr_array((self.attenuation[noisy], (noisy, self.part[noisy])), shape)
        return scipy.sparse.csr_array(self.table.incidence(detectors) @ parts)

    def rates(self, scales: Array) -> Array:
        """[operation]: the mean probability of any error in a noisy use, with each part's noise times scales[part]."""
        table = self.table
        scaled = probability(self.attenuation * np.append(scales, 0)[self.part])
        by_use = -np.expm1(np.bincount(table.use, np.log1p(-scaled), len(table.uses)))
        is_noisy = np.bincount(table.use, self.attenuation, len(table.uses)) > 0
        return np.bincount(table.operation, by_use) / np.maximum(np.bincount(table.operation, is_noisy), 1)

    def scaled(self, scales: Array) -> stim.Circuit:
        """The circuit, with each part's probabilities times scales[part]."""
        by_fault = np.append(scales, 1)[self.part]
        return _by_piece(self._circuit, lambda noise, piece: _scaled(noise, self._pieces[piece], by_fault))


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


def _by_piece(
    circuit: stim.Circuit, rule: Callable[[stim.CircuitInstruction, int], list[stim.CircuitInstruction]]
) -> stim.Circuit:
    """A copy in which `rule` replaces each piece of noise, by its number. A loop splits where its turns then differ."""
    numbers = itertools.count()

    def copy_of(block: stim.Circuit) -> stim.Circuit:
        out = stim.Circuit()
        for item in block:
            if isinstance(item, stim.CircuitRepeatBlock):
                turns = (copy_of(item.body_copy()) for _ in range(item.repeat_count))
                for _, (first, *others) in itertools.groupby(turns, key=str):
                    out.append(stim.CircuitRepeatBlock(1 + len(others), first, tag=item.tag))
            elif not can_err(item):
                out.append(item)
            else:
                for group in item.target_groups():
                    piece = stim.CircuitInstruction(
                        item.name, targets_of(item, [group]), item.gate_args_copy(), tag=item.tag
                    )
                    for instruction in rule(piece, next(numbers)):
                        out.append(instruction)
        return out

    return copy_of(circuit)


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
            if use.before == use.after and use.after:
                self._waits[use.after[0]].append(number)
            else:
                self._starter |= dict.fromkeys(use.after, number)
                self._ender |= dict.fromkeys(use.before, number)
        self._moments_with_uses = {use.moment for use in table.uses}

        self._wire = list(range(circuit.num_qubits))
        self._moment = self._layer = self._records = 0
        self._taken: set[tuple[int, Indices, int]] = set()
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
        elif is_operation(instruction) or name == "OBSERVABLE_INCLUDE":
            self._advance(instruction)
        if can_err(instruction):
            arguments = tuple(instruction.gate_args_copy())
            is_misread = is_operation(instruction)
            for offset, group in enumerate(instruction.target_groups()):
                if is_misread:
                    self._booked.append(
                        (self._measurement[self._records + offset], (), _Piece([0], arguments, _NO_USE))
                    )
                else:
                    self._book(name, instruction.tag, arguments, () if name == "MPAD" else tuple(qubits_of(group)))
        self._records += instruction.num_measurements

    def _advance(self, instruction: stim.CircuitInstruction) -> None:
        groups = map(qubits_of, instruction.target_groups())
        for qubit in (qubit for qubits in groups for qubit in dict.fromkeys(qubits)):
            following = self._table.wires.following[self._wire[qubit]]
            assert following is not None
            self._wire[qubit] = following
            if following in self._starter:
                self._layer = max(self._layer, self._table.uses[self._starter[following]].layer)

    def _book(self, name: str, tag: str, arguments: tuple[float, ...], qubits: Indices) -> None:
        own_name = Operation(NOISE, f"{name}[{tag}]" if tag else name, tuple(sorted(qubits)))
        wires = tuple(self._wire[qubit] for qubit in qubits)
        if name not in (*_ONE_QUBIT_CHANNELS, *_TWO_QUBIT_CHANNELS):
            self._unsited[len(self._booked)] = use = self._add(own_name, ())
            self._booked.append((use, (), _Piece([], [], _NO_USE)))
            return
        probabilities = _independent(name, arguments)
        if tag:
            use, site = self._add(own_name, wires), wires
        elif len(wires) == 2:
            use, site = self._owner_of_pair(wires) or (self._add(own_name, wires), wires)
        else:
            use, site = self._owner(name, wires[0], probabilities) or (self._idling(qubits[0], wires[0]), wires)
        places = _places(wires, site)
        self._taken.update((use, site, place) for place, each in zip(places, probabilities, strict=True) if each)
        following = self._ender.get(wires[0], _NO_USE) if len(site) == 1 else _NO_USE
        self._booked.append((use, site, _Piece(places, probabilities, following)))

    def _owner_of_pair(self, wires: Indices) -> tuple[int, Indices] | None:
        """The use that has just these wires as a site: the one before them unless that has its noise, or the next."""
        owners = [
            (use, site)
            for use in (self._starter.get(wires[0]), self._ender.get(wires[0]))
            for site in (wires, wires[::-1])
            if use is not None and (use, site) in self._table.first_fault
        ]
        return next((owner for owner in owners if (*owner, 0) not in self._taken), owners[0] if owners else None)

    def _owner(self, channel: str, wire: int, probabilities: Sequence[float]) -> tuple[int, Indices] | None:
        """The use and the site of noise on one wire, unless it is idling."""
        uses = self._table.uses
        if any(uses[wait].moment == self._moment for wait in self._waits[wire] if wait < len(uses)):
            return None
        previous, following = self._starter.get(wire), self._ender.get(wire)
        site = None if previous is None else self._free_site(previous, wire, probabilities)
        follows_idling = previous is not None and site and uses[previous].operation.kind in (IDLE, GATE_IDLE)
        is_measured = following is not None and uses[following].operation.kind == MEASURE
        if channel in _FLIPS and following is not None and is_measured and not follows_idling:
            return following, (wire,)
        return None if previous is None or site is None else (previous, site)

    def _free_site(self, number: int, wire: int, probabilities: Sequence[float]) -> Indices | None:
        """The use's site on this wire, if the use has only just run and has no such noise yet."""
        use = self._table.uses[number]
        # Some circuits put a TICK between a layer and its noise.
        is_recent = use.layer == self._layer and (
            use.moment == self._moment or self._moment not in self._moments_with_uses
        )
        site = next((wires for wires in use.sites if wire in wires), None)
        if not is_recent or site is None:
            return None
        places = (place for place, each in zip(_places((wire,), site), probabilities, strict=True) if each)
        return None if any((number, site, place) in self._taken for place in places) else site

    def _idling(self, qubit: int, wire: int) -> int:
        """The wire's latest wait so far, or else its first, or else a new use."""
        if not (waits := self._waits[wire]):
            waits.append(self._add(Operation(IDLE, "idle", (qubit,)), (wire,)))
        begun = [
            wait for wait in waits if wait < len(self._table.uses) and self._table.uses[wait].moment <= self._moment
        ]
        return begun[-1] if begun else waits[0]

    def _add(self, operation: Operation, wires: Indices) -> int:
        self._added.append(Use(operation, moment=self._moment, layer=self._layer, before=wires, after=wires))
        return len(self._table.uses) + len(self._added) - 1

    def _with_unsited(self, table: FaultTable, pieces: list[_Piece]) -> tuple[FaultTable, list[_Piece]]:
        """Correlated and heralded errors, for instance, get a fault for each thing that Stim finds them to flip."""

        def tagged(noise: stim.CircuitInstruction, piece: int) -> list[stim.CircuitInstruction]:
            tag = str(piece) if piece in self._unsited else ""
            return [stim.CircuitInstruction(noise.name, noise.targets_copy(), noise.gate_args_copy(), tag=tag)]

        errors = ErrorList.of(error_model(_by_piece(self._circuit, tagged)))
        errors = errors.taken([error for error, tag in enumerate(errors.tags) if tag])
        for fault, (tag, each) in enumerate(zip(errors.tags, errors.probabilities.tolist(), strict=True), len(table)):
            faults, probabilities, _ = pieces[int(tag)]
            pieces[int(tag)] = _Piece([*faults, fault], [*probabilities, each], _NO_USE)
        uses = np.array([self._unsited[int(tag)] for tag in errors.tags], int)
        flips = flip_matrix(errors.targets, table.detectors, self._circuit.num_observables)
        return table.with_faults(uses, np.full(len(uses), _OTHER), flips), pieces


def _places(wires: Indices, site: Indices) -> Sequence[int]:
    """Where the Paulis on these wires stand among those of a site that holds them."""
    if len(wires) == 2:
        return range(len(_SWAPPED)) if wires == site else _SWAPPED
    return [(pauli << 2 * site.index(wires[0])) - 1 for pauli in (1, 2, 3)]
