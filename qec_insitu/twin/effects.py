"""The errors that a hidden state can cause: single Paulis and misreadings, at named places in each round of a circuit.

A name, such as "X 7 after CZ 7 12", is the same in every round and in every circuit of the same qubits and gates.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.flips import flip_matrix
from qec_insitu.dem.instructions import is_operation, qubits_of, targets_of
from qec_insitu.dem.stim_files import error_model
from qec_insitu.dem.text import ErrorList, bits_of

_PAULIS = "XZ"
"""Each with a probability of one half, they leave a qubit fully mixed."""
_FAINT = 0.001
"""The probability with which errors are put in, only to see what they flip."""


class _Operation(NamedTuple):
    """A gate, measurement or reset, on one group of targets."""

    name: str
    targets: str
    qubits: tuple[int, ...]
    measures: bool

    def __str__(self) -> str:
        return f"{self.name} {self.targets}"


class _Error(NamedTuple):
    effect: str
    round: int
    causes: tuple[int, ...]
    victim: int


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
    targets: list[str]
    """[error]: as in a model's text."""
    flips: scipy.sparse.csr_array
    """[error, bit]: the detectors, and then the observables."""

    @classmethod
    def of(cls, circuit: stim.Circuit, rounds: int) -> Effects:
        """It leaves out what no detector sees."""
        lines = _lines(circuit.without_noise().flattened())
        put_in: list[_Error] = []
        found = ErrorList.of(error_model(stim.Circuit("\n".join(_with_errors(lines, rounds, put_in)))))
        flips_of = {int(tag): targets for tag, targets in zip(found.tags, found.targets, strict=True) if "D" in targets}
        seen = sorted(flips_of)
        by_name = {put_in[index].effect: put_in[index] for index in seen}
        number = {name: place for place, name in enumerate(by_name)}
        targets = [flips_of[index] for index in seen]
        width = circuit.num_detectors
        times_measured = Counter(line.qubits for line in lines if isinstance(line, _Operation) and line.measures)
        return cls(
            rounds=rounds,
            ancillas={
                qubits[0] for qubits, times in times_measured.items() if len(qubits) == 1 and times >= rounds > 1
            },
            names=list(by_name),
            causes=[error.causes for error in by_name.values()],
            victim=np.array([error.victim for error in by_name.values()], int),
            effect=np.array([number[put_in[index].effect] for index in seen], int),
            round=np.array([put_in[index].round for index in seen], int),
            targets=targets,
            flips=flip_matrix([bits_of(text, width) for text in targets], width + circuit.num_observables),
        )

    @cached_property
    def number(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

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


def _lines(circuit: stim.Circuit) -> list[_Operation | str]:
    """Each operation by itself, and the text of whatever else there is."""
    lines: list[_Operation | str] = []
    for instruction in circuit:
        if not is_operation(instruction):
            lines.append(str(instruction))
            continue
        for group in instruction.target_groups():
            _, _, targets = str(stim.CircuitInstruction(instruction.name, targets_of(instruction, [group]))).partition(
                " "
            )
            lines.append(
                _Operation(instruction.name, targets, tuple(qubits_of(group)), instruction.num_measurements > 0)
            )
    return lines


def _rounds_of(lines: list[_Operation | str], rounds: int) -> list[int]:
    """[line]: the round of the first measurement that it can reach. What is measured once belongs to the last."""

    def measured(operation: _Operation) -> object:
        return operation.qubits if len(operation.qubits) == 1 else operation.targets.replace("!", "")

    times = Counter(measured(line) for line in lines if isinstance(line, _Operation) and line.measures)
    left = times.copy()
    upcoming: dict[int, int] = {}
    found = []
    for line in reversed(lines):
        own = rounds - 1
        if isinstance(line, _Operation):
            own = min((upcoming.get(qubit, own) for qubit in line.qubits), default=own)
            if line.measures:
                key = measured(line)
                own = min(-(-left[key] * rounds // times[key]) - 1, own)
                left[key] -= 1
            upcoming |= dict.fromkeys(line.qubits, own)
        found.append(own)
    return found[::-1]


def _with_errors(lines: list[_Operation | str], rounds: int, put_in: list[_Error]) -> Iterator[str]:
    """The circuit's lines with errors among them, each of which is added to `put_in` and tagged by its place there."""

    def noisy(instruction: str, error: _Error, targets: object) -> str:
        put_in.append(error)
        return f"{instruction}[{len(put_in) - 1}]({_FAINT}) {targets}"

    def paulis(qubit: int, when: str, round_: int, causes: tuple[int, ...]) -> Iterator[str]:
        return (
            noisy(f"{pauli}_ERROR", _Error(f"{pauli} {qubit} {when}", round_, causes, qubit), qubit)
            for pauli in _PAULIS
        )

    latest_round: dict[int, int] = {}
    for line, round_ in zip(lines, _rounds_of(lines, rounds), strict=True):
        if isinstance(line, str) or not (line.measures or len(line.qubits) > 1):
            yield str(line)
            continue
        for qubit in line.qubits:
            if latest_round.get(qubit) != round_:  # Any later place follows an operation that has errors of its own.
                yield from paulis(qubit, f"before {line}", round_, (qubit,))
            latest_round[qubit] = round_
        if line.measures:
            yield noisy(line.name, _Error(f"misread {line}", round_, line.qubits, line.qubits[0]), line.targets)
        else:
            yield str(line)
        if len(line.qubits) > 1:
            for qubit in line.qubits:
                yield from paulis(qubit, f"after {line}", round_, line.qubits)
