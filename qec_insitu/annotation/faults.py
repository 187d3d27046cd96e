"""Which single faults flip each of some parities of a circuit's measurements.

Faults that flip the same parities count as one. A parity's faults are its region in space and time.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.dem.instructions import is_operation, layers_of, qubits_of

_BATCH_BITS = 2**26
"""Faults times parities and measurements in one simulation, which bounds its memory."""
_LEAST_BATCH = 1024


class _Site(NamedTuple):
    """A qubit just before one operation of a circuit, where X or Z may strike it."""

    operation: int
    qubit: int
    is_fresh: bool
    """Whether the qubit has met no other since it was last reset or measured."""
    is_done: bool
    """Whether it meets no other before it is next reset or measured."""
    is_opening: bool
    """Whether it has met no other at all."""
    is_closing: bool
    """Whether it never meets another again."""


@dataclass(frozen=True, eq=False)
class Regions:
    """Faults are numbered in the order of time, and an integer holds a set of them."""

    of_parity: list[int]
    opening: int
    """The first so many faults strike the code's qubits before any of them interact."""
    closing: int
    """Those from this one on strike them after the last interaction."""
    misreading: dict[int, list[int]]
    """The measurements for which a fault is a wrong record. A parity holds them if its region holds that fault."""

    @classmethod
    def of(cls, circuit: stim.Circuit) -> Regions:
        """For a flat circuit with no noise: of its detectors, and then of its observables."""
        operations = list(_operations(circuit))
        width = circuit.num_detectors + circuit.num_observables
        sites = _sites(operations)
        faults = _Faults()
        size = max(_BATCH_BITS // (width + circuit.num_measurements), _LEAST_BATCH)
        for start in range(0, len(sites), size):
            batch = sites[start : start + size]
            for site, (x, z) in zip(batch, _flips(circuit, operations, batch), strict=True):
                for flipped in (x, z, x ^ z):
                    faults.add(flipped.tobytes(), site.operation, site)
        misread = [flipped.tobytes() for flipped in _holding(circuit)]
        measured_by = [index for index, operation in enumerate(operations) for _ in range(operation.num_measurements)]
        for flipped, operation in zip(misread, measured_by, strict=True):
            faults.add(flipped, operation, None)

        opening, middle, closing = faults.in_order()
        ordered = [*opening, *middle, *closing]
        number_of = {flipped: number for number, flipped in enumerate(ordered)}
        misreading: dict[int, list[int]] = {}
        for measurement, flipped in enumerate(misread):
            if flipped in number_of:
                misreading.setdefault(number_of[flipped], []).append(measurement)
        return cls(_transposed(ordered, width), len(opening), len(opening) + len(middle), misreading)

    def lasts(self, region: int) -> bool:
        """Whether it reaches from the preparation of the code's qubits to their readout."""
        return (region & -region).bit_length() <= self.opening and region.bit_length() > self.closing


class _Faults:
    """Each is known by the parities that it flips, packed."""

    def __init__(self) -> None:
        self._latest: dict[bytes, int] = {}
        self._fresh: set[bytes] = set()
        self._done: set[bytes] = set()
        self._opening: set[bytes] = set()
        self._closing: set[bytes] = set()

    def add(self, flipped: bytes, operation: int, site: _Site | None) -> None:
        if not flipped.strip(b"\0"):
            return
        self._latest[flipped] = max(operation, self._latest.get(flipped, 0))
        if site is not None:
            kinds = (self._fresh, self._done, self._opening, self._closing)
            for kind in itertools.compress(kinds, (site.is_fresh, site.is_done, site.is_opening, site.is_closing)):
                kind.add(flipped)

    def in_order(self) -> tuple[list[bytes], list[bytes], list[bytes]]:
        """The opening ones, those in between and the closing ones, each by the last moment at which it can strike.

        A fault that does the same after an ancilla's reset as before its measurement is not one of the code's qubits.
        """
        opening = self._opening - self._done
        closing = self._closing - self._fresh
        ordered = sorted(self._latest, key=self._latest.__getitem__)
        middle = [flipped for flipped in ordered if flipped not in opening and flipped not in closing]
        return [f for f in ordered if f in opening], middle, [f for f in ordered if f in closing]


def _operations(circuit: stim.Circuit) -> Iterator[stim.CircuitInstruction]:
    """Its instructions, with any that acts on a qubit twice split there."""
    for instruction in circuit:
        yield from layers_of(instruction) if is_operation(instruction) else [instruction]


def _sites(operations: Sequence[stim.CircuitInstruction]) -> list[_Site]:
    """Before each interaction and each measurement. A gate on one qubit only renames the faults around it."""
    events: dict[int, list[tuple[int, bool]]] = {}
    for index, operation in enumerate(operations):
        gate = stim.gate_data(operation.name)
        if not is_operation(operation) or (gate.is_unitary and gate.is_single_qubit_gate):
            continue
        for qubits in map(qubits_of, operation.target_groups()):
            if len(qubits) > 1 or not gate.is_unitary:
                for qubit in qubits:
                    events.setdefault(qubit, []).append((index, len(qubits) > 1))
    sites = []
    for qubit, own in events.items():
        meetings = [index for index, is_meeting in own if is_meeting] or [-1]
        for (_, just_met), (index, is_meeting) in itertools.pairwise([(0, False), *own]):
            ends = (index <= meetings[0], index > meetings[-1])
            sites.append(_Site(index, qubit, not just_met, not is_meeting, *ends))
    return sorted(sites)


def _flips(circuit: stim.Circuit, operations: Sequence[stim.CircuitInstruction], sites: Sequence[_Site]) -> Array:
    """[site, X or Z, byte]: the parities that each fault flips."""
    simulator = stim.FlipSimulator(
        batch_size=2 * len(sites), disable_stabilizer_randomization=True, num_qubits=circuit.num_qubits
    )
    struck = 0
    for index, operation in enumerate(operations):
        while struck < len(sites) and sites[struck].operation == index:
            simulator.set_pauli_flip("X", qubit_index=sites[struck].qubit, instance_index=2 * struck)
            simulator.set_pauli_flip("Z", qubit_index=sites[struck].qubit, instance_index=2 * struck + 1)
            struck += 1
        simulator.do(operation)
    *_, detectors, observables = simulator.to_numpy(
        transpose=True, output_detector_flips=True, output_observable_flips=True
    )
    return pack(np.hstack([detectors, observables])).reshape(len(sites), 2, -1)


def _holding(circuit: stim.Circuit) -> Array:
    """[measurement, byte]: the parities that hold it."""
    width = circuit.num_detectors + circuit.num_observables
    table = np.zeros((circuit.num_measurements, (width + 7) // 8), np.uint8)
    measured = detectors = 0
    for instruction in circuit:
        measured += instruction.num_measurements
        if instruction.name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            is_detector = instruction.name == "DETECTOR"
            parity = detectors if is_detector else circuit.num_detectors + int(instruction.gate_args_copy()[0])
            detectors += is_detector
            records = [measured + t.value for t in instruction.targets_copy() if t.is_measurement_record_target]
            np.bitwise_xor.at(table, (records, parity // 8), 1 << parity % 8)
    return table


def _transposed(faults: Sequence[bytes], width: int) -> list[int]:
    """[parity]: the faults that flip it."""
    table = np.frombuffer(b"".join(faults), np.uint8).reshape(len(faults), (width + 7) // 8)
    rows = (row for byte in table.T for row in pack(unpack(byte[:, None], 8).T))
    return [int.from_bytes(row.tobytes(), "little") for row in itertools.islice(rows, width)]
