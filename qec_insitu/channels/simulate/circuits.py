"""Explicit circuits for a code: ancillas, gates and detectors. Data qubits come first, then the ancillas."""

import itertools
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.channels.model.channels import Channel, Term, physics_of
from qec_insitu.channels.model.codes import (
    PAULI_X,
    PAULIS,
    Code,
    Rectangle,
    as_code,
    data_positions,
    pauli_numbers,
    plaquettes,
    rectangle_of,
)
from qec_insitu.channels.model.logicals import logical_supports
from qec_insitu.channels.model.qubit import pair_errors, pauli_errors
from qec_insitu.channels.model.readout import has_readout, with_readout
from qec_insitu.channels.model.settings import Rotation, Settings
from qec_insitu.dem.instructions import add, is_mark, marked_qubits, qubits_of, rewritten
from qec_insitu.dem.standard_noise import with_standard_noise
from qec_insitu.dem.stim_files import read_circuit
from qec_insitu.errors import InputError, whole

# The order of the two-qubit gates that measure a code's stabilizers.

_PLAQUETTE_CORNERS = 4


class _Coupling(NamedTuple):
    """A gate between a stabilizer's ancilla and a data qubit."""

    stabilizer: int
    qubit: int


_Layer: TypeAlias = list[_Coupling]
"""Gates that run at once."""


def _support(code: Code, stabilizer: int) -> list[int]:
    """The data qubits that a stabilizer acts on."""
    return list(np.flatnonzero(pauli_numbers(code)[stabilizer]).tolist())


def _schedule(code: Code, stabilizers: Sequence[int]) -> list[_Layer]:
    """The layers of gates that measure these stabilizers."""
    sides = rectangle_of(code)
    return _greedy_layers(code, stabilizers) if sides is None else _surface_layers(sides, stabilizers)


def _surface_layers(sides: Rectangle, stabilizers: Sequence[int]) -> list[_Layer]:
    """All plaquettes visit their corners in step."""
    all_plaquettes = plaquettes(*sides)
    layers: list[_Layer] = [[] for _ in range(_PLAQUETTE_CORNERS)]
    for stabilizer in stabilizers:
        for layer, qubit in zip(layers, all_plaquettes[stabilizer].corners, strict=True):
            if qubit is not None:
                layer.append(_Coupling(stabilizer, qubit))
    return layers


def _greedy_layers(code: Code, stabilizers: Sequence[int]) -> list[_Layer]:
    """A gate waits for those of earlier stabilizers that it does not commute with, and takes the first free layer."""
    layers: list[_Layer] = []
    pauli_by_depth: list[dict[int, str]] = [{} for _ in range(code.qubits)]  # For each data qubit, its gates so far.
    for stabilizer in stabilizers:
        depth = -1  # That of the ancilla's last gate.
        for qubit in _support(code, stabilizer):
            pauli = code.stabilizers[stabilizer][qubit]
            taken = pauli_by_depth[qubit]
            anticommuting = [other_depth for other_depth, other in taken.items() if other != pauli]
            depth = max([depth, *anticommuting]) + 1
            while depth in taken:
                depth += 1
            taken[depth] = pauli
            while len(layers) <= depth:
                layers.append([])
            layers[depth].append(_Coupling(stabilizer, qubit))
    return layers


# Rounds and memories.


def circuit(
    code: Code | str,
    channel: Channel | str,
    *,
    tau: float | None = None,
    omega_c: Rotation = 0.0,
    rounds: int | None = None,
    noise: float = 0.0,
    basis: str = "z",
    readout: float = 0.0,
) -> stim.Circuit:
    """Builds the Stim circuit of one round of a code, or of a memory.

    Args:
        code: The code, or its name.
        channel: The channel, or its name. Its Pauli twirl acts on the data qubits before each round.
        tau: The round's length, in any one unit of time. Only a channel that depends on it needs it.
        omega_c: The counter-rotation, in radians per unit of time: a number or a list by qubit, about x; or rows of
            (x, y, z), one for all qubits or one for each.
        rounds: The rounds of a memory. By default the circuit is one perfect round, whose detectors are the syndrome.
        noise: The probability of an error at each of a memory's gates, measurements and resets.
        basis: "z" or "x": the basis in which a memory keeps the logical qubit.
        readout: The probability that each bit of one round's syndrome is misread. A memory has `noise` instead.

    Returns:
        The circuit, with I[idle] marking where the channel acts.

    Raises:
        InputError: `tau` is needed and missing, `noise` or `basis` is given without `rounds` or `readout` with it, or a
            memory's code has a stabilizer that is not all X or all Z, or none in its basis.

    Examples:
        >>> from qec_insitu import Flips
        >>> circuit("repetition:3", Flips(p=0.1)).num_detectors
        2
    """
    code = as_code(code)
    channel = with_readout(channel, readout)
    marked = marked_circuit(code, rounds, noise, basis)
    setting = Settings.one(tau, omega_c)
    return with_channel(marked, channel, setting) if rounds is not None else noisy_round(code, channel, setting)


def noisy_round(code: Code, channel: Channel, setting: Settings) -> stim.Circuit:
    """The circuit behind a record: one round under the channel, with its readout error."""
    physics = physics_of(channel, code.qubits)
    marked = round_circuit(code, readout=physics.item(0, Term.READOUT))
    return _with_physics(marked, physics, setting.acting_on(channel, code.qubits))


def marked_circuit(code: Code, rounds: int | None, noise: float, basis: str) -> stim.Circuit:
    """The circuit with I[idle] where the channel acts, and no channel yet."""
    if rounds is not None:
        return read_circuit(with_standard_noise(_memory_circuit(code, rounds, basis), noise, idling=False))
    if noise or basis != "z":
        raise InputError("noise on gates, or a basis, needs a memory circuit: give the number of rounds too.")
    return round_circuit(code)


@lru_cache(maxsize=1)
def round_circuit(code: Code, readout: float = 0.0) -> stim.Circuit:
    """One round, with a detector for each stabilizer. Callers share it, and must not change it."""
    everyone = range(len(code.stabilizers))
    # |0...0⟩ satisfies the stabilizers made of Z. The others are measured first, for a reference.
    unsettled = [stabilizer for stabilizer in everyone if not _is_made_of("Z", code, stabilizer)]
    out = _extraction(code, unsettled)
    add(out, "I", range(code.qubits), tag="idle")
    out += _extraction(code, everyone, reset=False, readout=readout)

    outcome = _lookbacks(everyone)
    reference = _lookbacks(unsettled, since=len(everyone))
    for stabilizer in everyone:
        compared = [outcome[stabilizer]]
        if stabilizer in reference:
            compared.append(reference[stabilizer])
        add(out, "DETECTOR", compared, stabilizer)
    return out


def _memory_circuit(code: Code, rounds: int, basis: str) -> stim.Circuit:
    """Prepares the data qubits in a basis, measures the stabilizers for some rounds, and then measures the data."""
    pauli = basis.upper()
    if pauli not in ("X", "Z"):
        raise InputError(f"a memory's basis is x or z, not {basis!r}.")
    memory = _MemoryParts(code, pauli)
    out = memory.preparation()
    out += memory.round(is_first=True) + memory.round(is_first=False) * (whole("rounds", rounds) - 1)
    out += memory.readout()
    return out


class _MemoryParts:
    """The parts of a memory circuit. A detector's coordinates are its ancilla's position, and its round."""

    def __init__(self, code: Code, pauli: str) -> None:
        self._code = code
        self._pauli = pauli
        self._data = range(code.qubits)
        self._stabilizers = range(len(code.stabilizers))
        self._positions = _positions(code)
        if not all(_is_made_of("X", code, s) or _is_made_of("Z", code, s) for s in self._stabilizers):
            raise InputError(f"a memory circuit needs stabilizers that are all X or all Z, and {code.name} mixes them.")
        self._settled = [s for s in self._stabilizers if _is_made_of(pauli, code, s)]
        """The stabilizers whose values the preparation fixes, and the readout shows."""
        if not self._settled:
            raise InputError(f"{code.name} has no {pauli} stabilizer, so it protects nothing in that basis.")

    def preparation(self) -> stim.Circuit:
        out = stim.Circuit()
        for qubit, position in enumerate(self._positions):
            add(out, "QUBIT_COORDS", [qubit], *position)
        add(out, "RX" if self._pauli == "X" else "R", self._data)
        add(out, "R", _ancillas(self._code, self._stabilizers))
        return out

    def round(self, is_first: bool) -> stim.Circuit:
        out = stim.Circuit("TICK")
        add(out, "I", self._data, tag="idle")
        out += _extraction(self._code, self._stabilizers)
        outcome = _lookbacks(self._stabilizers)
        if is_first:
            for stabilizer in self._settled:
                self._add_detector(out, stabilizer, [outcome[stabilizer]])
        else:
            previous = _lookbacks(self._stabilizers, since=len(self._stabilizers))
            for stabilizer in self._stabilizers:
                self._add_detector(out, stabilizer, [outcome[stabilizer], previous[stabilizer]])
        return out + stim.Circuit("SHIFT_COORDS(0, 0, 1)")

    def readout(self) -> stim.Circuit:
        out = stim.Circuit()
        add(out, "MX" if self._pauli == "X" else "M", self._data)
        data = _lookbacks(self._data)
        last_round = _lookbacks(self._stabilizers, since=len(self._data))
        for stabilizer in self._settled:
            from_data = [data[qubit] for qubit in _support(self._code, stabilizer)]
            self._add_detector(out, stabilizer, [*from_data, last_round[stabilizer]])
        for observable, qubits in enumerate(logical_supports(self._code, PAULIS.index(self._pauli))):
            add(out, "OBSERVABLE_INCLUDE", [data[qubit] for qubit in qubits], observable)
        return out

    def _add_detector(self, out: stim.Circuit, stabilizer: int, records: list[str]) -> None:
        add(out, "DETECTOR", records, *self._positions[self._code.qubits + stabilizer], 0)


def _extraction(code: Code, stabilizers: Sequence[int], *, reset: bool = True, readout: float = 0.0) -> stim.Circuit:
    """Measures stabilizers. One made of Z is copied to its ancilla; any other is controlled by an ancilla in |+⟩."""
    out = stim.Circuit()
    if not stabilizers:
        return out
    controlling = [stabilizer for stabilizer in stabilizers if not _is_made_of("Z", code, stabilizer)]
    hadamards = [("H", _ancillas(code, controlling))] if controlling else []
    couplings = [
        sorted(_gate(code, coupling, coupling.stabilizer in controlling) for coupling in layer)
        for layer in _schedule(code, stabilizers)
    ]
    for layer in [hadamards, *couplings, hadamards]:
        for gate, targets in layer:
            add(out, gate, targets)
        if layer:
            out.append("TICK")
    add(out, "MR" if reset else "M", _ancillas(code, stabilizers), *([readout] if readout else []))
    return out


def _gate(code: Code, coupling: _Coupling, ancilla_controls: bool) -> tuple[str, list[int]]:
    """Its name and its targets."""
    stabilizer, qubit = coupling
    ancilla = code.qubits + stabilizer
    if ancilla_controls:
        return f"C{code.stabilizers[stabilizer][qubit]}", [ancilla, qubit]
    return "CX", [qubit, ancilla]


def _ancillas(code: Code, stabilizers: Iterable[int]) -> list[int]:
    return [code.qubits + stabilizer for stabilizer in stabilizers]


def _lookbacks(measured: Sequence[int], since: int = 0) -> dict[int, str]:
    """Stim's target for the result of each of `measured`, when there have been `since` more measurements.

    >>> _lookbacks([5, 7], since=1)
    {5: 'rec[-3]', 7: 'rec[-2]'}
    """
    return {item: f"rec[{offset}]" for offset, item in enumerate(measured, -since - len(measured))}


def _positions(code: Code) -> list[tuple[int, int]]:
    """The (x, y) of each qubit. A code with no geometry has its data in one row, and its ancillas in the next."""
    if sides := rectangle_of(code):
        return data_positions(*sides) + [plaquette.centre for plaquette in plaquettes(*sides)]
    data = [(2 * qubit, 0) for qubit in range(code.qubits)]
    ancillas = [(2 * stabilizer + 1, 1) for stabilizer in range(len(code.stabilizers))]
    return data + ancillas


def _is_made_of(pauli: str, code: Code, stabilizer: int) -> bool:
    return set(code.stabilizers[stabilizer]) <= {"I", pauli}


# The channel, at a circuit's I[idle] marks.


def with_channel(circuit: stim.Circuit, channel: Channel, setting: Settings) -> stim.Circuit:
    """The twirled channel at each mark. Values by qubit follow the marked qubits in rising order."""
    if has_readout(channel):
        raise InputError("readout error belongs to the single rounds of records. A memory's measurements take noise.")
    qubits = len(marked_qubits(circuit))
    return _with_physics(circuit, physics_of(channel, qubits), setting.acting_on(channel, qubits))


def _with_physics(circuit: stim.Circuit, physics: Array, setting: Settings) -> stim.Circuit:
    """The same from physics[marked qubit, Term], at one setting as the channel feels it."""
    errors = pauli_errors(physics[None], setting)[0, 0]
    pair = pair_errors(physics[None], setting)[0, 0]
    return with_errors(circuit, marked_qubits(circuit), errors, pair)


def with_errors(circuit: stim.Circuit, marked: Sequence[int], errors: Array, pair: float) -> stim.Circuit:
    """errors[marked qubit, Pauli] at each mark, and XX on its neighbours with probability `pair`."""
    by_qubit = {qubit: errors[place % len(errors), PAULI_X:].tolist() for place, qubit in enumerate(marked)}

    def add_noise(instruction: stim.CircuitInstruction, out: stim.Circuit) -> None:
        out.append(instruction)
        if not is_mark(instruction):
            return
        qubits = qubits_of(instruction.targets_copy())
        for qubit in qubits:
            x, y, z = by_qubit[qubit]
            if y or z:
                add(out, "PAULI_CHANNEL_1", [qubit], x, y, z)
            elif x:
                add(out, "X_ERROR", [qubit], x)
        if pair:
            for first, second in itertools.pairwise(qubits):
                add(out, "E", [f"X{first}", f"X{second}"], pair)

    return rewritten(circuit, add_noise)
