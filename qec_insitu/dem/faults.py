"""The table of faults: everything that can go wrong in a circuit, and the detectors and observables that each flips.

An *operation* is a gate, measurement, reset or wait on certain qubits, and a *use* is one time that it runs. A *wire*
is a qubit from one use to the next. A *fault* is a Pauli error on the wires of a use, or a misread measurement.

A qubit waits in every layer in which it has no operation. Identity gates and delays say no more than that, so they are
no operations here.

Stim says what X and Z flip on each wire. Every other fault flips the sum of some of those, modulo 2.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array, scrambled
from qec_insitu.dem.instructions import is_mark, is_operation, qubits_of
from qec_insitu.dem.mechanisms import PADDING
from qec_insitu.dem.stim_files import error_model
from qec_insitu.dem.text import ErrorList, Indices, all_bits_of

GATE1 = "gate1"
GATE2 = "gate2"
PRODUCT_GATE = "product_gate"
MEASURE = "measure"
PRODUCT_MEASURE = "product_measure"
RESET = "reset"
IDLE = "idle"
"""While other qubits are measured."""
GATE_IDLE = "gate_idle"
"""While others have gates or resets."""
NOISE = "noise"
"""What a circuit's own noise adds that belongs to no operation."""

MISREAD = "misread"
PAULIS = {1: ["X", "Z", "Y"], 2: [first + second for second in "IXZY" for first in "IXZY"][1:]}
"""By the number of wires. They count up in binary, with a bit for X and then one for Z on each wire."""

_PROBE = 0.001
"""The probability with which errors are put in, only to see what they flip."""


class Operation(NamedTuple):
    """It is the same in every round, and however the circuit is spelled."""

    kind: str
    gate: str
    """Stim's name. MR is a measurement and a reset, which both have that name."""
    qubits: Indices
    """In the gate's direction, or rising if it has none."""

    def __str__(self) -> str:
        return " ".join(map(str, (self.gate, *self.qubits)))


class Use(NamedTuple):
    operation: Operation
    text: str = ""
    """As the circuit writes it, with no tag."""
    moment: int = 0
    """The number of TICKs before it."""
    layer: int = 0
    """Uses of one layer run at the same time."""
    before: Indices = ()
    after: Indices = ()
    """The wires that it ends and starts, in the order of the operation's qubits. A wait lies on its one wire."""
    record: int | None = None
    """The measurement that it makes."""

    @property
    def is_wait(self) -> bool:
        """Or anything else that leaves its wires as they are."""
        return self.before == self.after

    @property
    def sites(self) -> list[Indices]:
        """The wires that err together: one, or a pair."""
        kind = self.operation.kind
        if kind == PRODUCT_GATE:
            return [(wire,) for wire in self.after]
        if kind == PRODUCT_MEASURE:
            return [self.before, self.after] if len(self.after) == 2 else [(wire,) for wire in self.after]
        sides = (self.before, self.after) if kind == MEASURE else (self.after,)
        return [wires for wires in sides if wires]


@dataclass(frozen=True, eq=False)
class FaultTable:
    """It depends on the noiseless circuit alone, and not on its loops or line breaks.

    >>> table = FaultTable.of(stim.Circuit("R 0 \\n M 0 \\n DETECTOR rec[-1]"))
    >>> [(str(table.uses[table.use[f]].operation), str(table.pauli[f])) for f in table.flips.nonzero()[0]]
    [('R 0', 'X'), ('R 0', 'Y'), ('M 0', 'X'), ('M 0', 'Y'), ('M 0', 'misread')]
    """

    detectors: int
    wires: _Wires
    uses: list[Use]
    """In the circuit's order, then the waits, and then any that were added."""
    use: Array
    pauli: Array
    """[fault]: a letter for each wire, or `MISREAD`."""
    flips: scipy.sparse.csr_array
    """[fault, bit]: the detectors, and then the observables."""
    first_fault: dict[tuple[int, Indices], int]
    """By a use and one of its sites, whose faults stand together. A misreading is at the site of no wires."""

    @classmethod
    def of(cls, circuit: stim.Circuit) -> FaultTable:
        walk = _Walk(circuit.num_qubits)
        for instruction in circuit.without_noise().flattened():
            walk.take(instruction)
        nothing = scipy.sparse.csr_array((0, circuit.num_detectors + circuit.num_observables))
        empty = cls(circuit.num_detectors, walk.wires(circuit), [], np.zeros(0, int), np.zeros(0, str), nothing, {})
        return empty.with_uses(walk.uses())

    def with_uses(self, uses: Sequence[Use]) -> FaultTable:
        """With these too, and the faults of their sites."""
        by_size: dict[int, list[tuple[int, Indices]]] = {1: [], 2: []}
        misread = []
        for number, use in enumerate(uses, len(self.uses)):
            for wires in use.sites:
                by_size[len(wires)].append((number, wires))
            if use.record is not None:
                misread.append((number, use.record))
        table = replace(self, uses=[*self.uses, *uses], first_fault=self.first_fault.copy())
        for size, sites in by_size.items():
            paulis = PAULIS[size]
            table.first_fault.update(zip(sites, itertools.count(len(table), len(paulis))))
            by_site = np.array([wires for _, wires in sites], int).reshape(-1, size)
            owners = np.repeat([number for number, _ in sites], len(paulis))
            table = table.with_faults(owners, np.tile(paulis, len(sites)), self.wires.pauli_flips(by_site))
        owners, records = np.array(misread, int).reshape(-1, 2).T
        table.first_fault.update(((number, ()), fault) for fault, number in enumerate(owners.tolist(), len(table)))
        return table.with_faults(owners, np.full(len(owners), MISREAD), self.wires.record_flips[records])

    def with_faults(self, use: Array, pauli: Array, flips: scipy.sparse.csr_array) -> FaultTable:
        stacked = scipy.sparse.vstack([self.flips, flips], format="csr")
        return replace(
            self, use=np.append(self.use, use).astype(int), pauli=np.append(self.pauli, pauli), flips=stacked
        )

    @cached_property
    def operations(self) -> list[Operation]:
        """In the order of their first uses."""
        return list(dict.fromkeys(use.operation for use in self.uses))

    @cached_property
    def operation(self) -> Array:
        """[use]: its place among the `operations`."""
        number = {operation: place for place, operation in enumerate(self.operations)}
        return np.array([number[use.operation] for use in self.uses], int)

    def mechanism(self, detectors: Array, flips: scipy.sparse.csr_array | None = None) -> Array:
        """For each fault, or each row of `flips`: the row of a padded table that has just its detectors, or −1."""
        ours = _hashes((self.flips if flips is None else flips)[:, : self.detectors])
        theirs = (scrambled(detectors) * (detectors != PADDING)).sum(axis=1, dtype=np.uint64)
        order = np.argsort(theirs)
        row = order[np.searchsorted(theirs[order], ours) % len(order)]
        return np.where(theirs[row] == ours, row, -1)

    def mechanisms(self, faults: Array) -> Array:
        """[mechanism, place]: a padded table of the distinct sets of detectors that these faults flip."""
        seen = scipy.sparse.csr_array(self.flips[faults][:, : self.detectors]).sorted_indices()
        rows = np.unique(_hashes(seen), return_index=True)[1]
        seen = seen[np.sort(rows[np.diff(seen.indptr)[rows] > 0])]
        sizes = np.diff(seen.indptr)
        table = np.full((len(sizes), sizes.max(initial=1)), PADDING, np.int32)
        table[np.arange(table.shape[1]) < sizes[:, None]] = seen.indices
        return table

    def incidence(self, detectors: Array) -> scipy.sparse.csr_array:
        """[mechanism, fault]: 1 where the fault flips just the detectors of that row of a padded table."""
        mechanism = self.mechanism(detectors)
        faults = np.flatnonzero(mechanism >= 0)
        return scipy.sparse.csr_array((np.ones(len(faults)), (mechanism[faults], faults)), (len(detectors), len(self)))

    def rounds_of_uses(self, rounds: int) -> Array:
        """[use]: the round of the first measurement that it can reach. What is measured once belongs to the last."""
        times = Counter(_measured(use) for use in self.uses if use.record is not None)
        left = times.copy()
        upcoming: dict[int, int] = {}
        at_end_of: dict[int, int] = {}
        found = np.full(len(self.uses), rounds - 1)
        for number, use in reversed([pair for pair in enumerate(self.uses) if not pair[1].is_wait]):
            own = min(upcoming.get(qubit, rounds - 1) for qubit in use.operation.qubits)
            if use.record is not None:
                measured = _measured(use)
                own = min(-(-left[measured] * rounds // times[measured]) - 1, own)
                left[measured] -= 1
            upcoming |= dict.fromkeys(use.operation.qubits, own)
            at_end_of |= dict.fromkeys(use.before, own)
            found[number] = own
        for number, use in enumerate(self.uses):
            if use.is_wait and use.after:
                found[number] = at_end_of.get(use.after[0], rounds - 1)
        return found

    def __len__(self) -> int:
        return len(self.use)


def flip_matrix(targets: Sequence[str], detectors: int, observables: int) -> scipy.sparse.csr_array:
    """[error, bit], from the targets of a model's errors. The bits are the detectors, and then the observables.

    >>> flip_matrix(["D0 L0", ""], 2, 1).toarray().tolist()
    [[1.0, 0.0, 1.0], [0.0, 0.0, 0.0]]
    """
    error, bit = all_bits_of(targets, detectors)
    return scipy.sparse.csr_array((np.ones(len(bit)), (error, bit)), (len(targets), detectors + observables))


def _hashes(matrix: scipy.sparse.csr_array) -> Array:
    """[row]: equal for rows whose entries stand in the same columns."""
    return np.diff(np.cumsum(np.append(np.uint64(0), scrambled(matrix.indices)))[matrix.indptr])


def _measured(use: Use) -> object:
    """Equal for measurements of one qubit, and for those of one product."""
    if use.operation.kind == MEASURE:
        return use.operation.qubits
    gate, _, factors = use.text.replace("!", "").partition(" ")
    return gate, frozenset(factors.replace("*", " ").split())


class _Wires(NamedTuple):
    """Qubit q starts on wire q."""

    following: list[int | None]
    """[wire]: its qubit's next one."""
    flips: scipy.sparse.csr_array
    """[2 × wire + (0 for X, 1 for Z), bit]."""
    record_flips: scipy.sparse.csr_array
    """[measurement, bit]."""
    marked: list[tuple[int, int]]
    """The qubit and the wire of each I[idle]."""

    def pauli_flips(self, sites: Array) -> scipy.sparse.csr_array:
        """[(site, Pauli), bit], from sites[site, wire]."""
        basis = (2 * sites[:, :, None] + np.arange(2)).reshape(len(sites), 2 * sites.shape[1])
        paulis = 2 ** basis.shape[1] - 1
        pauli, factor = np.nonzero(np.arange(1, paulis + 1)[:, None] >> np.arange(basis.shape[1]) & 1)
        rows = (paulis * np.arange(len(sites))[:, None] + pauli).ravel()
        shape = (paulis * len(sites), self.flips.shape[0])
        flips = scipy.sparse.csr_array((np.ones(len(rows)), (rows, basis[:, factor].ravel())), shape) @ self.flips
        flips.data %= 2
        flips.eliminate_zeros()
        return scipy.sparse.csr_array(flips)


class _Walk:
    """Goes once through a flat, noiseless circuit, and writes it again with a tagged probe at the end of each wire."""

    def __init__(self, qubits: int) -> None:
        self._uses: list[Use] = []
        self._wire = list(range(qubits))
        self._following: list[int | None] = [None] * qubits
        self._probed: list[str] = []
        self._records = 0
        self._wires_at_moment = [self._wire.copy()]
        self._marked: list[tuple[int, int]] = []
        self._parsed: dict[str, list[tuple[Operation, str]]] = {}

    def take(self, instruction: stim.CircuitInstruction) -> None:
        if is_mark(instruction):
            self._marked += [(qubit, self._wire[qubit]) for qubit in qubits_of(instruction.targets_copy())]
        elif has_effect(instruction):
            text = str(instruction)
            if text not in self._parsed:  # The rounds repeat their lines.
                self._parsed[text] = _operations_in(instruction)
            for operation, own_text in self._parsed[text]:
                self._take_use(operation, own_text)
        else:
            if instruction.name == "TICK":
                self._wires_at_moment.append(self._wire.copy())
            elif instruction.name == "OBSERVABLE_INCLUDE":
                self._cut(qubits_of(instruction.targets_copy()))  # An error before a Pauli target is not one after.
            self._records += instruction.num_measurements
            self._probed.append(str(instruction))

    def _take_use(self, operation: Operation, text: str) -> None:
        before = tuple(self._wire[qubit] for qubit in operation.qubits)
        use = Use(operation, text, len(self._wires_at_moment) - 1, 0, before, self._cut(operation.qubits))
        if operation.kind in (MEASURE, PRODUCT_MEASURE):
            self._take_measurement(use)
        else:
            self._uses.append(use)
            self._probed.append(text)

    def _take_measurement(self, use: Use) -> None:
        gate, _, targets = use.text.partition(" ")
        self._probed.append(f"{gate}[{-1 - self._records}]({_PROBE}) {targets}")
        if gate.startswith("MR"):
            reset = use._replace(operation=use.operation._replace(kind=RESET), before=())
            self._uses += [use._replace(after=(), record=self._records), reset]
        else:
            self._uses.append(use._replace(record=self._records))
        self._records += 1

    def _cut(self, qubits: Iterable[int]) -> Indices:
        """Ends the qubits' wires, and gives their new ones."""
        started = []
        for qubit in qubits:
            old = self._wire[qubit]
            self._probed.append(f"X_ERROR[{2 * old}]({_PROBE}) {qubit}\nZ_ERROR[{2 * old + 1}]({_PROBE}) {qubit}")
            self._following[old] = self._wire[qubit] = len(self._following)
            self._following.append(None)
            started.append(self._wire[qubit])
        return tuple(started)

    def uses(self) -> list[Use]:
        """With their layers, and with the waits."""
        in_use = sorted({qubit for use in self._uses for qubit in use.operation.qubits})
        waiting = {kind: {qubit: Operation(kind, "idle", (qubit,)) for qubit in in_use} for kind in (IDLE, GATE_IDLE)}
        uses, waits = self._uses.copy(), []
        layers = itertools.count()
        for moment, numbers in itertools.groupby(range(len(uses)), key=lambda number: uses[number].moment):
            wire = self._wires_at_moment[moment]
            for members, layer in zip(_layers(uses, list(numbers)), layers, strict=False):
                busy: set[int] = set()
                for number in members:
                    uses[number] = use = uses[number]._replace(layer=layer)
                    busy.update(use.operation.qubits)
                    for qubit, started in zip(use.operation.qubits, use.after, strict=False):
                        wire[qubit] = started
                operation = waiting[IDLE if any(uses[number].record is not None for number in members) else GATE_IDLE]
                waits += [Use(operation[q], "", moment, layer, (wire[q],), (wire[q],)) for q in in_use if q not in busy]
        return uses + waits

    def wires(self, circuit: stim.Circuit) -> _Wires:
        """Records have negative tags, which count back from the end of all the probes."""
        errors = ErrorList.of(error_model(stim.Circuit("\n".join(self._probed))))
        paulis = 2 * len(self._following)
        targets = [""] * (paulis + self._records)
        for tag, flipped in zip(errors.tags, errors.targets, strict=True):
            targets[int(tag)] = flipped
        flips = flip_matrix(targets, circuit.num_detectors, circuit.num_observables)
        return _Wires(self._following, flips[:paulis], flips[paulis:][::-1], self._marked)


def has_effect(instruction: stim.CircuitInstruction) -> bool:
    """Whether it is an operation of the table."""
    return is_operation(instruction) and instruction.name not in ("I", "II")


def _layers(uses: Sequence[Use], numbers: list[int]) -> list[list[int]]:
    """Schedules the uses between two TICKs: gates run as soon as they can, and measurements once no gate is left.

    That does not depend on the order in which the circuit writes operations on different qubits.
    """
    free_at: dict[int, tuple[float, float]] = {}  # By qubit: the layers of measurements before, and of gates since.
    by_time = defaultdict(list)
    time = (0.0, 0.0)
    for number in numbers:
        use = uses[number]
        if use.before:  # Otherwise it is the reset of an MR, which goes with its measurement.
            measured, gates = max(free_at.get(qubit, (0, 0)) for qubit in use.operation.qubits)
            time = (measured, gates if use.record is None else math.inf)
            free_at |= dict.fromkeys(
                use.operation.qubits, (measured, gates + 1) if use.record is None else (measured + 1, 0)
            )
        by_time[time].append(number)
    is_one_layer = sum(len(uses[number].before) for number in numbers) == len(free_at)
    return [numbers] if is_one_layer else [by_time[time] for time in sorted(by_time)]


def _operations_in(line: stim.CircuitInstruction) -> list[tuple[Operation, str]]:
    """With the text of each."""
    gate = stim.gate_data(line.name)
    words = str(stim.CircuitInstruction(line.name, line.targets_copy())).split()[1:]
    size = 2 if gate.is_two_qubit_gate else 1
    found = []
    for start, group in zip(itertools.count(0, size), line.target_groups()):
        qubits = tuple(dict.fromkeys(qubits_of(group)))
        is_directed = gate.is_two_qubit_gate and not gate.is_symmetric_gate
        kind, name = _kind_and_name(gate, len(qubits))
        operation = Operation(kind, name, qubits if is_directed else tuple(sorted(qubits)))
        found.append((operation, " ".join([line.name, *words[start : start + size]])))
    return found


def _kind_and_name(gate: stim.GateData, qubits: int) -> tuple[str, str]:
    if gate.produces_measurements:
        return MEASURE if gate.is_single_qubit_gate else PRODUCT_MEASURE, gate.name
    if gate.is_reset:
        return RESET, gate.name
    if gate.is_two_qubit_gate and qubits < 2:
        return GATE1, f"{gate.name}(bit)"
    return {1: GATE1, 2: GATE2}.get(qubits, PRODUCT_GATE), gate.name
