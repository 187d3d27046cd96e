"""The errors that a hidden state can cause: single Paulis and misreadings, at named places in each round of a circuit.

A name, such as "X 7 after CZ 7 12", is the same in every round and in every circuit of the same qubits and gates.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.faults import MEASURE, FaultTable, Use
from qec_insitu.dem.text import targets_text
from qec_insitu.files.names import naturally_sorted

_PAULIS = "XZ"
"""Each with a probability of one half, they leave a qubit fully mixed."""
_PAIR = re.compile(r"(\w+) ([0-9]+) ([0-9]+)$")
"""The end of the name of an effect at a gate on two qubits."""


class _Error(NamedTuple):
    effect: str
    round: int
    causes: tuple[int, ...]
    victim: int
    use: Use
    row: int
    """Among the flips of the table's wires, and then those of its records."""


@dataclass(frozen=True, eq=False)
class Effects:
    """An *effect* has a name, and an *error* is an effect in one round."""

    rounds: int
    ancillas: set[int]
    """The qubits that are measured in every round."""
    names: list[str]
    """[effect]."""
    causes: list[tuple[int, ...]]
    """[effect]: the qubits whose leakage would cause it."""
    victim: Array
    """[effect]: the qubit that it acts on."""
    effect: Array
    """[error]."""
    round: Array
    """[error]."""
    flips: scipy.sparse.csr_array
    """[error, bit]: the detectors, and then the observables."""
    table: FaultTable
    _uses: list[Use]
    """[effect]: one at which it acts."""

    @classmethod
    def of(cls, circuit: stim.Circuit, rounds: int, table: FaultTable | None = None) -> Effects:
        """It leaves out what no detector sees. The circuit's `table` may be at hand."""
        table = FaultTable.of(circuit) if table is None else table
        flips = scipy.sparse.vstack([table.wires.flips, table.wires.record_flips], format="csr")
        is_seen = np.diff(flips[:, : table.detectors].indptr) > 0
        errors = [error for error in _errors(table, rounds) if is_seen[error.row]]
        by_name = {error.effect: error for error in errors}
        number = {name: place for place, name in enumerate(by_name)}
        times_measured = Counter(use.operation.qubits[0] for use in table.uses if use.operation.kind == MEASURE)
        return cls(
            rounds=rounds,
            ancillas={qubit for qubit, times in times_measured.items() if times >= rounds > 1},
            names=list(by_name),
            causes=[error.causes for error in by_name.values()],
            victim=np.array([error.victim for error in by_name.values()], int),
            effect=np.array([number[error.effect] for error in errors], int),
            round=np.array([error.round for error in errors], int),
            flips=flips[[error.row for error in errors]],
            table=table,
            _uses=[error.use for error in by_name.values()],
        )

    def on_chip(self, names: Mapping[int, str]) -> Effects:
        """With names that other circuits of the chip share: by the qubits' own, and with no direction."""
        renamed = []
        for name, use, victim in zip(self.names, self._uses, self.victim.tolist(), strict=True):
            what, _, _ = name.rpartition(use.text)
            qubits = naturally_sorted(names[qubit] for qubit in use.operation.qubits)
            renamed.append(" ".join([what.replace(f" {victim} ", f" {names[victim]} ") + use.operation.kind, *qubits]))
        return replace(self, names=renamed)

    def targets(self, error: int) -> str:
        """As in a model's text."""
        bits = self.flips.indices[self.flips.indptr[error] : self.flips.indptr[error + 1]]
        width = self.table.detectors
        return targets_text(bits[bits < width].tolist(), (bits[bits >= width] - width).tolist())

    @cached_property
    def number(self) -> dict[str, int]:
        """By name. A gate with no direction may be named with its targets in either order."""
        own = {name: index for index, name in enumerate(self.names)}
        return {_PAIR.sub(_turned, name): index for name, index in own.items()} | own

    @cached_property
    def by_cause(self) -> dict[int, list[int]]:
        """For each qubit, in order, the effects of its leakage."""
        found: dict[int, list[int]] = {}
        for effect, qubits in enumerate(self.causes):
            for qubit in qubits:
                found.setdefault(qubit, []).append(effect)
        return dict(sorted(found.items()))

    def caused_by(self, qubits: Collection[int]) -> list[int]:
        return sorted({effect for qubit in qubits for effect in self.by_cause.get(qubit, ())})

    @cached_property
    def errors_by_effect(self) -> scipy.sparse.csr_array:
        """[effect, error]."""
        count = len(self.effect)
        return scipy.sparse.csr_array((np.ones(count), (self.effect, np.arange(count))), (len(self.names), count))


def _turned(pair: re.Match[str]) -> str:
    gate, first, second = pair.groups()
    return f"{gate} {second} {first}" if stim.gate_data(gate).is_symmetric_gate else pair[0]


def _errors(table: FaultTable, rounds: int) -> Iterator[_Error]:
    """At measurements and at gates on several qubits, in the circuit's order."""
    latest_round: dict[int, int] = {}
    for use, round_ in zip(table.uses, table.rounds_of_uses(rounds).tolist(), strict=True):
        qubits = use.operation.qubits
        if use.record is None and len(qubits) == 1:
            continue
        for qubit, wire in zip(qubits, use.before, strict=True):
            if latest_round.get(qubit) != round_:  # Any later place follows an operation that has errors of its own.
                for row, pauli in enumerate(_PAULIS, 2 * wire):
                    yield _Error(f"{pauli} {qubit} before {use.text}", round_, (qubit,), qubit, use, row)
            latest_round[qubit] = round_
        if use.record is not None:
            yield _Error(f"misread {use.text}", round_, qubits, qubits[0], use, table.wires.flips.shape[0] + use.record)
        for qubit, wire in zip(qubits, use.after, strict=True) if len(qubits) > 1 else ():
            for row, pauli in enumerate(_PAULIS, 2 * wire):
                yield _Error(f"{pauli} {qubit} after {use.text}", round_, qubits, qubit, use, row)
