"""Explicit circuits for a code: ancillas, gates and detectors. Data qubits come first, then an ancilla a stabilizer."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import stim

from qec_insitu.dem.instructions import add
from qec_insitu.dem.standard_noise import with_standard_noise
from qec_insitu.dem.stim_files import read_circuit
from qec_insitu.errors import InputError, whole
from qec_insitu.model import surface
from qec_insitu.model.channels import Channel, as_channel
from qec_insitu.model.codes import PAULIS, Code, as_code, pauli_numbers, rectangle_of
from qec_insitu.model.logicals import logical_supports
from qec_insitu.model.settings import Rotation, Settings
from qec_insitu.simulate.noise import with_channel


def circuit(
    code: Code | str,
    channel: Channel | str,
    *,
    tau: float | None = None,
    omega_c: Rotation = 0.0,
    rounds: int | None = None,
    noise: float = 0.0,
    basis: str = "z",
) -> stim.Circuit:
    """One round of the twirled channel, whose detectors are the syndrome; or with `rounds`, a memory circuit.

    A memory keeps the logical qubit in `basis`, with `noise` on its gates, measurements and resets.

    >>> from qec_insitu import Flips
    >>> circuit("repetition:3", Flips(p=0.1)).num_detectors
    2
    """
    return with_channel(
        marked_circuit(as_code(code), rounds, noise, basis), as_channel(channel), Settings.one(tau, omega_c)
    )


def marked_circuit(code: Code, rounds: int | None, noise: float, basis: str) -> stim.Circuit:
    """The circuit with I[idle] where the channel acts, and no channel yet."""
    if rounds is not None:
        return read_circuit(with_standard_noise(memory_circuit(code, rounds, basis), noise, idling=False))
    if noise or basis != "z":
        raise InputError("noise on gates, or a basis, needs a memory circuit: give the number of rounds too.")
    return round_circuit(code)


def round_circuit(code: Code) -> stim.Circuit:
    m, everyone = len(code.stabilizers), range(len(code.stabilizers))
    # |0...0⟩ satisfies the stabilizers made of Z. The others are measured first, for a reference.
    unsettled = [s for s in everyone if not _is_of(code, s, "Z")]
    out = _extraction(code, unsettled)
    add(out, "I", range(code.qubits), tag="idle")
    out += _extraction(code, everyone, reset=False)
    for s in everyone:
        reference = [unsettled.index(s) - len(unsettled) - m] if s in unsettled else []
        add(out, "DETECTOR", _records([s - m, *reference]), s)
    return out


def memory_circuit(code: Code, rounds: int, basis: str) -> stim.Circuit:
    n = code.qubits
    m = len(code.stabilizers)
    everyone = range(len(code.stabilizers))
    pauli = basis.upper()
    if pauli not in ("X", "Z"):
        raise InputError(f"a memory's basis is x or z, not {basis!r}.")
    if not all(_is_of(code, s, "X") or _is_of(code, s, "Z") for s in everyone):
        raise InputError(f"a memory circuit needs stabilizers that are all X or all Z, and {code.name} mixes them.")
    settled, positions = [s for s in everyone if _is_of(code, s, pauli)], _positions(code)
    if not settled:
        raise InputError(f"{code.name} has no {pauli} stabilizer, so it protects nothing in that basis.")

    def one_round(first: bool) -> stim.Circuit:
        out = stim.Circuit("TICK")
        add(out, "I", range(n), tag="idle")
        out += _extraction(code, everyone)
        for s in settled if first else everyone:
            add(out, "DETECTOR", _records([s - m] if first else [s - m, s - 2 * m]), *positions[n + s], 0)
        return out + stim.Circuit("SHIFT_COORDS(0, 0, 1)")

    out, suffix = stim.Circuit(), pauli.replace("Z", "")
    for qubit, position in enumerate(positions):
        add(out, "QUBIT_COORDS", [qubit], *position)
    add(out, f"R{suffix}", range(n))
    add(out, "R", range(n, n + m))
    out += one_round(first=True) + one_round(first=False) * (whole("rounds", rounds) - 1)
    add(out, f"M{suffix}", range(n))
    for s in settled:
        add(out, "DETECTOR", _records([*(q - n for q in _support(code, s)), s - m - n]), *positions[n + s], 0)
    for index, support in enumerate(logical_supports(code, PAULIS.index(pauli))):
        add(out, "OBSERVABLE_INCLUDE", _records(q - n for q in support), index)
    return out


def _extraction(code: Code, stabilizers: Sequence[int], *, reset: bool = True) -> stim.Circuit:
    """Measures stabilizers. One made of Z is copied to its ancilla; any other is controlled by an ancilla in |+⟩."""
    out, n = stim.Circuit(), code.qubits
    if not stabilizers:
        return out
    turned = [n + s for s in stabilizers if not _is_of(code, s, "Z")]
    layers: list[list[tuple[str, list[int]]]] = [[("H", turned)] if turned else []]
    for layer in _schedule(code, stabilizers):
        gates = [
            (f"C{code.stabilizers[s][q]}", [n + s, q]) if n + s in turned else ("CX", [q, n + s]) for s, q in layer
        ]
        layers.append(sorted(gates))
    for gates in filter(None, [*layers, layers[0]]):
        for name, targets in gates:
            add(out, name, targets)
        out.append("TICK")
    add(out, "MR" if reset else "M", [n + s for s in stabilizers])
    return out


def _schedule(code: Code, stabilizers: Sequence[int]) -> list[list[tuple[int, int]]]:
    """Layers of (stabilizer, data qubit)."""
    if sides := rectangle_of(code):
        checks = surface.plaquettes(*sides)
        return [[(s, q) for s in stabilizers if (q := checks[s].corners[step]) is not None] for step in range(4)]
    # A gate waits for those of earlier stabilizers that it does not commute with, and then takes the first free layer.
    layers: list[list[tuple[int, int]]] = []
    placed: list[dict[int, str]] = [{} for _ in range(code.qubits)]
    for s in stabilizers:
        depth = -1
        for q in _support(code, s):
            pauli = code.stabilizers[s][q]
            earliest = max([depth, *(layer for layer, other in placed[q].items() if other != pauli)]) + 1
            depth = next(layer for layer in itertools.count(earliest) if layer not in placed[q])
            placed[q][depth] = pauli
            layers += [[] for _ in range(depth + 1 - len(layers))]
            layers[depth].append((s, q))
    return layers


def _positions(code: Code) -> list[tuple[int, int]]:
    if sides := rectangle_of(code):
        return surface.data_positions(*sides) + [p.centre for p in surface.plaquettes(*sides)]
    return [(2 * q, 0) for q in range(code.qubits)] + [(2 * s + 1, 1) for s in range(len(code.stabilizers))]


def _is_of(code: Code, stabilizer: int, pauli: str) -> bool:
    return not code.stabilizers[stabilizer].replace("I", "").strip(pauli)


def _support(code: Code, stabilizer: int) -> list[int]:
    return list(np.flatnonzero(pauli_numbers(code)[stabilizer]).tolist())


def _records(offsets: Iterable[int]) -> list[str]:
    return [f"rec[{offset}]" for offset in offsets]
