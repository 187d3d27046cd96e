"""Which single faults flip each of some parities of a circuit's measurements.

Faults that flip the same parities count as one. A parity's faults are its region in space and time.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import stim

from qec_insitu.annotation.sites import FaultRole, Site, roles_of_misreadings, sites_of
from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.bits import members_of, vector_of
from qec_insitu.dem.instructions import is_operation, layers_of

_BATCH_BITS = 2**26
"""Faults times parities and measurements in one simulation, which bounds its memory."""
_LEAST_BATCH = 1024


@dataclass(frozen=True, eq=False)
class Regions:
    """Faults are numbered in the order of time, and an integer holds a set of them."""

    of_parity: list[int]
    playing: dict[FaultRole, int]
    """The faults that can strike at a site with that role."""
    misreadings: int
    misread: dict[int, list[int]]
    """For each of those, the measurements for which it is a wrong record."""

    @classmethod
    def of(cls, circuit: stim.Circuit) -> Regions:
        """For a flat circuit with no noise: of its detectors, and then of its observables."""
        operations = list(_operations(circuit))
        width = circuit.num_detectors + circuit.num_observables
        sites = sites_of(operations)
        faults = _Faults()
        size = max(_BATCH_BITS // (width + circuit.num_measurements), _LEAST_BATCH)
        for start in range(0, len(sites), size):
            batch = sites[start : start + size]
            for site, (x, z) in zip(batch, _flips(circuit, operations, batch), strict=True):
                for flipped in (x, z, x ^ z):
                    faults.add(flipped.tobytes(), site.operation, site.role)
        records = [flipped.tobytes() for flipped in _holding(circuit)]
        measured_by = [index for index, operation in enumerate(operations) for _ in range(operation.num_measurements)]
        for flipped, operation, role in zip(records, measured_by, roles_of_misreadings(operations), strict=True):
            faults.add(flipped, operation, role)

        ordered = sorted(faults.latest, key=faults.latest.__getitem__)
        number_of = {flipped: number for number, flipped in enumerate(ordered)}
        misread: dict[int, list[int]] = {}
        for measurement, flipped in enumerate(records):
            if flipped in number_of:
                misread.setdefault(number_of[flipped], []).append(measurement)
        playing = {role: vector_of(map(number_of.__getitem__, faults.playing(role))) for role in FaultRole}
        return cls(_transposed(ordered, width), playing, vector_of(misread), misread)

    @property
    def flips(self) -> int:
        """The faults that flip what is about to be read. Unlike misreadings, they act alike with resets or without."""
        return self.playing[FaultRole.DONE] | self.playing[FaultRole.PRODUCT]

    def measurements(self, region: int) -> list[int]:
        """Those whose parity has this region."""
        return sorted(index for fault in faults_in(region & self.misreadings) for index in self.misread[fault])


def first_fault(region: int) -> int:
    return (region & -region).bit_length() - 1


def faults_in(region: int) -> list[int]:
    """Like `members_of`, and quick for a short region late in a long circuit."""
    start = max(first_fault(region), 0)
    return [start + place for place in members_of(region >> start)]


class _Faults:
    """Each is known by the parities that it flips, packed."""

    def __init__(self) -> None:
        self.latest: dict[bytes, int] = {}
        """The last operation before which it can strike."""
        self._by_roles: defaultdict[FaultRole, set[bytes]] = defaultdict(set)

    def add(self, flipped: bytes, operation: int, roles: FaultRole) -> None:
        if flipped.strip(b"\0"):
            self.latest[flipped] = max(operation, self.latest.get(flipped, 0))
            self._by_roles[roles].add(flipped)

    def playing(self, role: FaultRole) -> set[bytes]:
        return set[bytes]().union(*(faults for roles, faults in self._by_roles.items() if role in roles))


def _operations(circuit: stim.Circuit) -> Iterator[stim.CircuitInstruction]:
    """Its instructions, with any that acts on a qubit twice split there."""
    for instruction in circuit:
        yield from layers_of(instruction) if is_operation(instruction) else [instruction]


def _flips(circuit: stim.Circuit, operations: Sequence[stim.CircuitInstruction], sites: Sequence[Site]) -> Array:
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
