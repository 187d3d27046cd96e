"""The geometry of a rotated surface code on a rectangle of data qubits.

Positions are (x, y): odd for data qubits, and even for the centres of plaquettes.
"""

from typing import NamedTuple

# The order in which a check visits its corners. Hook errors then run across the logical operator of their type.
_CORNERS = {"X": ((-1, -1), (1, -1), (-1, 1), (1, 1)), "Z": ((-1, -1), (-1, 1), (1, -1), (1, 1))}


class Plaquette(NamedTuple):
    """One stabilizer."""

    pauli: str
    centre: tuple[int, int]
    corners: tuple[int | None, ...]
    """The data qubit met in each of the four gate layers; None beyond the edge."""


def data_positions(dx: int, dz: int) -> list[tuple[int, int]]:
    """Row by row. A logical X runs down the `dx` rows, and a logical Z along the `dz` columns."""
    return [(2 * column + 1, 2 * row + 1) for row in range(dx) for column in range(dz)]


def plaquettes(dx: int, dz: int) -> list[Plaquette]:
    """A chequerboard, row by row. The top and bottom edges keep their X plaquettes, and the sides their Z."""
    qubit_at = {position: qubit for qubit, position in enumerate(data_positions(dx, dz))}
    found = []
    for row in range(dx + 1):
        for column in range(dz + 1):
            pauli = "X" if (row + column) % 2 else "Z"
            is_cut_off = row in (0, dx) if pauli == "Z" else column in (0, dz)
            if is_cut_off:
                continue
            corners = tuple(qubit_at.get((2 * column + x, 2 * row + y)) for x, y in _CORNERS[pauli])
            found.append(Plaquette(pauli, (2 * column, 2 * row), corners))
    return found
