"""The places in a circuit where a fault may strike, and the part that each plays in the experiment.

A qubit's *life* runs from a reset or measurement of it to the next. A code may move from qubit to qubit, so the
preparation and the readout are not simply each qubit's first and last moment: a life that joins a code which has been
checked before is no part of the preparation, and one that leaves a code which is checked again is none of the readout.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import NamedTuple

import stim

from qec_insitu.dem.instructions import is_operation, qubits_of


class FaultRole(Flag):
    NONE = 0
    FRESH = auto()
    """The qubit has met no other in this life."""
    DONE = auto()
    """It meets no other for the rest of this life."""
    WAITING = auto()
    """The qubit that it last met has been measured since, as happens to data between rounds."""
    PRODUCT = auto()
    """The record of something other than a single qubit."""
    OPENING = auto()
    """Fresh, and part of the preparation."""
    CLOSING = auto()
    """Done, and part of the readout."""


class Site(NamedTuple):
    """A qubit just before one operation of a circuit."""

    operation: int
    qubit: int
    role: FaultRole


class _Meeting(NamedTuple):
    operation: int
    partners: list[_Life]
    measures: bool


@dataclass(eq=False)
class _Life:
    start: float = -math.inf
    end: float = math.inf
    meetings: list[_Meeting] = field(default_factory=list)

    def partners(self) -> set[_Life]:
        return {partner for meeting in self.meetings for partner in meeting.partners}

    def joins_late(self) -> bool:
        """Whether it meets a qubit that had been checked by the time that it began, or first met one."""
        first = self.meetings[0]
        began = dict.fromkeys(self.partners(), self.start) | dict.fromkeys(first.partners, first.operation)
        return any(other.end <= time for partner, time in began.items() for other in partner.partners())

    def leaves_early(self) -> bool:
        """The same with time reversed."""
        last = self.meetings[-1]
        ended = dict.fromkeys(self.partners(), self.end) | dict.fromkeys(last.partners, last.operation)
        return any(other.start >= time for partner, time in ended.items() for other in partner.partners())


def sites_of(operations: Sequence[stim.CircuitInstruction]) -> list[Site]:
    """Before each interaction, measurement and reset. A gate on one qubit only renames the faults around it."""
    return sorted(
        (site for qubit, lives in _lives(operations).items() for site in _sites(qubit, lives)),
        key=lambda site: site.operation,
    )


def _lives(operations: Sequence[stim.CircuitInstruction]) -> dict[int, list[_Life]]:
    """For each qubit, in order."""
    lives: defaultdict[int, list[_Life]] = defaultdict(lambda: [_Life()])
    for index, operation in enumerate(operations):
        gate = stim.gate_data(operation.name)
        if not is_operation(operation) or (gate.is_unitary and gate.is_single_qubit_gate):
            continue
        for qubits in map(qubits_of, operation.target_groups()):
            present = [lives[qubit][-1] for qubit in qubits]
            if len(qubits) > 1:
                for life in present:
                    partners = [other for other in present if other is not life]
                    life.meetings.append(_Meeting(index, partners, not gate.is_unitary))
            elif qubits and not gate.is_unitary:
                present[0].end = index
                lives[qubits[0]].append(_Life(start=index))
    return lives


def _sites(qubit: int, lives: Sequence[_Life]) -> Iterator[Site]:
    active = [life for life in lives if life.meetings]
    opening = active[0] if active and not active[0].joins_late() else None
    closing = active[-1] if active and not active[-1].leaves_early() else None
    for life in lives:
        role = FaultRole.FRESH | FaultRole.OPENING if life is opening else FaultRole.FRESH
        next_times = [*(meeting.operation for meeting in life.meetings), life.end][1:]
        for meeting, next_time in zip(life.meetings, next_times, strict=True):
            yield Site(meeting.operation, qubit, role)
            is_over = meeting.measures or all(partner.end < next_time for partner in meeting.partners)
            role = FaultRole.WAITING if is_over else FaultRole.NONE
        if life.end < math.inf:
            yield Site(
                int(life.end), qubit, role | FaultRole.DONE | (FaultRole.CLOSING if life is closing else FaultRole.NONE)
            )


def roles_of_misreadings(operations: Sequence[stim.CircuitInstruction]) -> list[FaultRole]:
    """[measurement]. Pauli products that are measured directly may prepare a code or read it out, as ancillas would."""
    roles = [
        FaultRole.NONE if is_operation(operation) and len(group) == 1 else FaultRole.PRODUCT
        for operation in operations
        if operation.num_measurements
        for group in operation.target_groups()
    ]
    for place in _leading_products(operations, step=1):
        roles[place] |= FaultRole.OPENING | FaultRole.DONE
    for place in _leading_products(reversed(operations), step=-1):
        roles[-1 - place] |= FaultRole.CLOSING | FaultRole.FRESH
    return roles


def _leading_products(operations: Iterable[stim.CircuitInstruction], step: int) -> Iterator[int]:
    """The places among the measurements of those products that precede any two-qubit gate and any repetition."""
    seen = set()
    measured = 0
    for operation in operations:
        if operation.num_measurements:
            for group in operation.target_groups()[::step]:
                if len(group) > 1:
                    if (product := (operation.name, frozenset(group))) in seen:
                        return
                    seen.add(product)
                    yield measured
                measured += 1
        elif is_operation(operation) and any(len(qubits_of(group)) > 1 for group in operation.target_groups()):
            return
