"""Puts a physical channel into a circuit, at its I[idle] marks."""

import itertools
from collections.abc import Callable, Sequence

import stim

from qec_insitu.arrays import Array
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import PAULI_X
from qec_insitu.channels.model.physics import physics_of
from qec_insitu.channels.model.qubit import pair_errors, pauli_errors
from qec_insitu.channels.model.readout import has_readout
from qec_insitu.channels.model.settings import Settings
from qec_insitu.dem.instructions import add, is_mark, marked_qubits, qubits_of, rewritten
from qec_insitu.errors import InputError


def at_marks(circuit: stim.Circuit, noise: Callable[[Sequence[int], stim.Circuit], None]) -> stim.Circuit:
    """A copy in which `noise` appends what follows each mark."""

    def rule(instruction: stim.CircuitInstruction, out: stim.Circuit) -> None:
        out.append(instruction)
        if is_mark(instruction):
            noise(qubits_of(instruction.targets_copy()), out)

    return rewritten(circuit, rule)


def with_channel(circuit: stim.Circuit, channel: Channel, setting: Settings) -> stim.Circuit:
    """The twirled channel at each mark. Values by qubit follow the marked qubits in rising order."""
    if has_readout(channel):
        raise InputError("readout error belongs to the single rounds of records. A memory's measurements take noise.")
    qubits = len(marked_qubits(circuit))
    return with_physics(circuit, physics_of(channel, qubits), setting.acting_on(channel, qubits))


def with_physics(circuit: stim.Circuit, physics: Array, setting: Settings) -> stim.Circuit:
    """The same from physics[marked qubit, Term], at one setting as the channel feels it."""
    errors = pauli_errors(physics[None], setting)[0, 0]
    pair = pair_errors(physics[None], setting)[0, 0]
    return with_errors(circuit, marked_qubits(circuit), errors, pair)


def with_errors(circuit: stim.Circuit, marked: Sequence[int], errors: Array, pair: float) -> stim.Circuit:
    """errors[marked qubit, Pauli] at each mark, and XX on its neighbours with probability `pair`."""
    by_qubit = {qubit: errors[place % len(errors), PAULI_X:].tolist() for place, qubit in enumerate(marked)}

    def noise(qubits: Sequence[int], out: stim.Circuit) -> None:
        for qubit in qubits:
            x, y, z = by_qubit[qubit]
            if y or z:
                add(out, "PAULI_CHANNEL_1", [qubit], x, y, z)
            elif x:
                add(out, "X_ERROR", [qubit], x)
        if pair:
            for first, second in itertools.pairwise(qubits):
                add(out, "E", [f"X{first}", f"X{second}"], pair)

    return at_marks(circuit, noise)
