"""A circuit as a list of steps, which are put in the order of its rounds and written as Stim's."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import stim
from qiskit.circuit.library import get_standard_gate_name_mapping

from qec_insitu.dem.classical_bits import Bit
from qec_insitu.dem.gate_names import tagged

BARRIER = "TICK"
DELAY = "delay"
_STANDARD_NAMES = frozenset(get_standard_gate_name_mapping())


class Step(NamedTuple):
    name: str
    """One of Stim's, or `DELAY`."""
    qubits: tuple[int, ...]
    bit: Bit | None = None
    """The one that a measurement writes, or that controls a Pauli gate."""
    stands_for: tuple[str, ...] = ()
    """The names of the user's gates."""


def stim_circuit(steps: Sequence[Step]) -> stim.Circuit:
    """A device's other qubits, which only wait, are left out."""
    used = {qubit for step in steps if step.name not in (BARRIER, DELAY) for qubit in step.qubits}
    circuit = stim.Circuit()
    place_of: dict[Bit, int] = {}
    for name, qubits, bit, stands_for in _by_round(steps):
        if name == BARRIER:
            circuit.append(BARRIER)
        elif name == DELAY:
            if used.issuperset(qubits):
                circuit.append("I", qubits, tag=DELAY)
        elif bit is None:
            circuit.append_from_stim_program_text(" ".join([_with_users_names(name, stands_for), *map(str, qubits)]))
        elif name == "M":
            place_of[bit] = len(place_of)
            circuit.append(name, qubits, tag=bit.tag)
        else:
            circuit.append(f"C{name}", [stim.target_rec(place_of[bit] - len(place_of)), *qubits])
    return circuit


def _with_users_names(name: str, stands_for: Sequence[str]) -> str:
    """A gate of the user's own making that comes to a plain one, such as H or CZ, needs no second name."""
    is_plain = "_" not in name and not _STANDARD_NAMES.issuperset(stands_for)
    return name if is_plain else tagged(name, stands_for)


def _by_round(steps: Sequence[Step]) -> Iterable[Step]:
    """A transpiler may list one corner of a code many rounds ahead of another. Steps on one wire keep their order.

    A step's round is the most measurements on any chain of steps that leads to it.
    """
    round_on: defaultdict[int | Bit, int] = defaultdict(int)
    rounds = []
    for step in steps:
        wires: list[int | Bit] = [*step.qubits, *([step.bit] if step.bit else [])]
        rounds.append(max((round_on[wire] for wire in wires), default=0))
        round_on.update(dict.fromkeys(wires, rounds[-1] + (step.name == "M")))
    return (steps[index] for index in sorted(range(len(steps)), key=rounds.__getitem__))
