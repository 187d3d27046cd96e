"""The order of the two-qubit gates that measure a code's stabilizers."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from qec_insitu.channels.model.codes import Code, Rectangle, pauli_numbers, rectangle_of
from qec_insitu.channels.model.surface import plaquettes

_PLAQUETTE_CORNERS = 4


class Coupling(NamedTuple):
    """A gate between a stabilizer's ancilla and a data qubit."""

    stabilizer: int
    qubit: int


Layer: TypeAlias = list[Coupling]
"""Gates that run at once."""


def support(code: Code, stabilizer: int) -> list[int]:
    """The data qubits that a stabilizer acts on."""
    return list(np.flatnonzero(pauli_numbers(code)[stabilizer]).tolist())


def schedule(code: Code, stabilizers: Sequence[int]) -> list[Layer]:
    """The layers of gates that measure these stabilizers."""
    sides = rectangle_of(code)
    return _greedy_layers(code, stabilizers) if sides is None else _surface_layers(sides, stabilizers)


def _surface_layers(sides: Rectangle, stabilizers: Sequence[int]) -> list[Layer]:
    """All plaquettes visit their corners in step."""
    all_plaquettes = plaquettes(*sides)
    layers: list[Layer] = [[] for _ in range(_PLAQUETTE_CORNERS)]
    for stabilizer in stabilizers:
        for layer, qubit in zip(layers, all_plaquettes[stabilizer].corners, strict=True):
            if qubit is not None:
                layer.append(Coupling(stabilizer, qubit))
    return layers


def _greedy_layers(code: Code, stabilizers: Sequence[int]) -> list[Layer]:
    """A gate waits for those of earlier stabilizers that it does not commute with, and takes the first free layer."""
    layers: list[Layer] = []
    pauli_by_depth: list[dict[int, str]] = [{} for _ in range(code.qubits)]  # For each data qubit, its gates so far.
    for stabilizer in stabilizers:
        depth = -1  # That of the ancilla's last gate.
        for qubit in support(code, stabilizer):
            pauli = code.stabilizers[stabilizer][qubit]
            taken = pauli_by_depth[qubit]
            anticommuting = [other_depth for other_depth, other in taken.items() if other != pauli]
            depth = max([depth, *anticommuting]) + 1
            while depth in taken:
                depth += 1
            taken[depth] = pauli
            while len(layers) <= depth:
                layers.append([])
            layers[depth].append(Coupling(stabilizer, qubit))
    return layers
