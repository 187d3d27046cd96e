"""Stabilizer codes, and their syndromes."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.errors import QUOTED, InputError, whole

# The geometry of a rotated surface code on a rectangle of data qubits.
#
# Positions are (x, y): odd for data qubits, and even for the centres of plaquettes.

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


# Any stabilizer code.

PAULIS = "IXYZ"
"""Paulis are numbered in this order, which makes their product an XOR."""
PAULI_I, PAULI_X, PAULI_Y, PAULI_Z = range(len(PAULIS))
ERRORS = (PAULI_X, PAULI_Y, PAULI_Z)

_CODES_KEPT = 8
"""How many codes keep their arrays. Loops ask for one code's again and again, and the largest take 16 MB."""

_NAMED = {
    "five_qubit": "XZZXI,IXZZX,XIXZZ,ZXIXZ",
    "steane": "IIIXXXX,IXXIIXX,XIXIXIX,IIIZZZZ,IZZIIZZ,ZIZIZIZ",
    "shor": "ZZIIIIIII,IZZIIIIII,IIIZZIIII,IIIIZZIII,IIIIIIZZI,IIIIIIIZZ,XXXXXXIII,IIIXXXXXX",
}


@dataclass(frozen=True, init=False, repr=False)
class Code:
    """A list of commuting stabilizers. A syndrome has one bit for each, first stabilizer first.

    Args:
        stabilizers: Words of I, X, Y and Z with a letter for each qubit, as text or as `stim.PauliString`; or one
            text with commas between them.
        name: What messages and results call it. By default, its stabilizers.

    Attributes:
        stabilizers: The words, in capitals. Codes are equal if these are.
        name: What messages and results call it.

    Raises:
        InputError: There is no stabilizer, one is no such word, two differ in length or do not commute, or the code
            is past the limit on size.

    Examples:
        >>> Code.repetition(3).stabilizers
        ('ZZI', 'IZZ')
        >>> Code(["ZZI", "IZZ"]) == Code.parse("repetition:3")
        True
    """

    stabilizers: tuple[str, ...]
    name: str = field(compare=False)

    def __init__(self, stabilizers: Iterable[object], *, name: str = "") -> None:
        listed = stabilizers.split(",") if isinstance(stabilizers, str) else stabilizers
        words = tuple(map(_as_word, listed))
        object.__setattr__(self, "stabilizers", words)
        object.__setattr__(self, "name", name or ",".join(words))
        _check_size(self)
        _check_words(self)
        _check_commutation(self)

    @classmethod
    def repetition(cls, qubits: int) -> Code:
        """Makes the bit-flip code on a line of qubits.

        Args:
            qubits: The line's length.

        Returns:
            The code with ZZ on each neighbouring pair.

        Raises:
            InputError: The length is below 2, or past the limit.
        """
        length = whole("a repetition code's length", qubits, least=2)
        name = f"repetition:{length}"
        limits.CODE_QUBITS.check(length, name)
        words = (("I" * first + "ZZ").ljust(length, "I") for first in range(length - 1))
        return cls(words, name=name)

    @classmethod
    def surface(cls, dx: int, dz: int | None = None) -> Code:
        """Makes a rotated surface code.

        Args:
            dx: Its distance against X errors.
            dz: Its distance against Z errors. By default, `dx`.

        Returns:
            The code on `dx` rows of `dz` data qubits, numbered row by row.

        Raises:
            InputError: A distance is below 2, or the qubits are past the limit.
        """
        dx = whole("a surface code's distance", dx, least=2)
        dz = dx if dz is None else whole("a surface code's distance", dz, least=2)
        name = f"surface:{dx}x{dz}"
        limits.CODE_QUBITS.check(dx * dz, name)
        return cls((_plaquette_word(plaquette, dx * dz) for plaquette in plaquettes(dx, dz)), name=name)

    @classmethod
    def five_qubit(cls) -> Code:
        """Makes the [[5, 1, 3]] code, the smallest that corrects any error on one qubit."""
        return cls.parse("five_qubit")

    @classmethod
    def steane(cls) -> Code:
        """Makes Steane's [[7, 1, 3]] code, with its X stabilizers first."""
        return cls.parse("steane")

    @classmethod
    def shor(cls) -> Code:
        """Makes Shor's [[9, 1, 3]] code, with its Z stabilizers first."""
        return cls.parse("shor")

    @classmethod
    def parse(cls, text: str) -> Code:
        """Makes the code that the command line's `--code` names.

        Args:
            text: repetition:N, five_qubit, steane, shor, surface:D, surface:DXxDZ, or stabilizers such as ZZI,IZZ.

        Returns:
            The code.

        Raises:
            InputError: The text is none of those, or gives no valid code.
        """
        name = text.strip().lower().replace("five-qubit", "five_qubit")
        if name in _NAMED:
            return cls(_NAMED[name], name=name)
        if match := re.fullmatch(r"repetition:(?P<length>[0-9]{1,18})", name):
            return cls.repetition(int(match["length"]))
        if match := re.fullmatch(r"surface:(?P<dx>[0-9]{1,9})(x(?P<dz>[0-9]{1,9}))?", name):
            return cls.surface(int(match["dx"]), int(match["dz"] or match["dx"]))
        if re.fullmatch(r"[-+ixyz_, ]+", name):
            return cls(name)
        raise InputError(
            f"{text[:QUOTED]!r} is no code. Give repetition:N, {', '.join(_NAMED)}, surface:D, surface:DXxDZ, "
            "or stabilizers such as ZZI,IZZ."
        )

    @property
    def qubits(self) -> int:
        """The number of data qubits."""
        return len(self.stabilizers[0])

    def __repr__(self) -> str:
        return f"Code.parse({self.name!r})"


def _as_word(stabilizer: object) -> str:
    """Stim writes ZZI as +ZZ_."""
    return str(stabilizer).strip().upper().removeprefix("+").replace("_", "I")


def _plaquette_word(plaquette: Plaquette, qubits: int) -> str:
    return "".join(plaquette.pauli if qubit in plaquette.corners else "I" for qubit in range(qubits))


def _check_size(code: Code) -> None:
    if not code.stabilizers:
        raise InputError("a code needs at least one stabilizer.")
    limits.CODE_QUBITS.check(code.qubits, "the code")
    if len(code.stabilizers) > 2 * limits.CODE_QUBITS.most:
        raise InputError(f"the code has {len(code.stabilizers):,} stabilizers, more than twice the qubit limit.")


def _check_words(code: Code) -> None:
    for word in code.stabilizers:
        if not re.fullmatch("I*[XYZ][IXYZ]*", word):
            raise InputError(
                f"the stabilizer {word[:QUOTED]!r} is not a word of I, X, Y and Z, unsigned and not all I."
            )
        if len(word) != code.qubits:
            raise InputError(f"the stabilizers {code.stabilizers[0]} and {word} differ in length.")


def _check_commutation(code: Code) -> None:
    """Two stabilizers commute if x·z′ + z·x′ is even. The products are in floats, which BLAS multiplies quickly."""
    paulis = pauli_numbers(code)
    x = np.isin(paulis, (PAULI_X, PAULI_Y)).astype(np.float32)
    z = np.isin(paulis, (PAULI_Y, PAULI_Z)).astype(np.float32)
    overlap = (x @ z.T).astype(np.int32)
    anticommuting = np.argwhere((overlap + overlap.T) & 1)
    if len(anticommuting):
        first, second = anticommuting[0]
        raise InputError(f"the stabilizers {code.stabilizers[first]} and {code.stabilizers[second]} do not commute.")


class Rectangle(NamedTuple):
    """A surface code's distances against X errors and against Z errors."""

    dx: int
    dz: int


def rectangle_of(code: Code) -> Rectangle | None:
    """A surface code's two distances, or None for any other code."""
    match = re.fullmatch(r"surface:(?P<dx>\d+)x(?P<dz>\d+)", code.name)
    if not match:
        return None
    # Any code may be given that name, so the stabilizers have the last word.
    sides = Rectangle(int(match["dx"]), int(match["dz"]))
    if min(sides) < 2 or sides.dx * sides.dz != code.qubits:
        return None
    return (
        sides if code.stabilizers == tuple(_plaquette_word(each, code.qubits) for each in plaquettes(*sides)) else None
    )


@lru_cache(maxsize=_CODES_KEPT)
def pauli_numbers(code: Code) -> Array:
    """[stabilizer, qubit]: the Pauli's place in `PAULIS`."""
    digits = "".join(code.stabilizers).translate(str.maketrans(PAULIS, "\0\1\2\3"))
    return np.frombuffer(digits.encode(), np.uint8).reshape(len(code.stabilizers), code.qubits)


@lru_cache(maxsize=_CODES_KEPT)
def error_syndromes(code: Code) -> Array:
    """[qubit, Pauli, stabilizer]: whether that error anticommutes with that stabilizer."""
    error = np.arange(len(PAULIS), dtype=np.uint8)[:, None]
    check = pauli_numbers(code).T[:, None, :]
    return (error != PAULI_I) & (check != PAULI_I) & (error != check)


def as_code(code: Code | str) -> Code:
    """The code itself, or the one with this name."""
    return code if isinstance(code, Code) else Code.parse(code)


def syndrome_texts(bits: Array) -> list[str]:
    """Rows of bits as text.

    >>> syndrome_texts(np.array([[0, 1], [1, 1]]))
    ['01', '11']
    """
    digits = np.ascontiguousarray(bits, np.uint8) + np.uint8(ord("0"))
    return list(digits.view(f"S{bits.shape[1]}").ravel().astype(str).tolist())


def syndrome_bits(texts: Iterable[str], width: int) -> Array:
    """The inverse of `syndrome_texts`."""
    return np.frombuffer("".join(texts).encode(), np.uint8).reshape(-1, width) & 1  # "0" is even, and "1" odd.


def syndrome_numbers(bits: Array) -> Array:
    """Rows of bits as their place in `all_syndromes`."""
    return bits @ (1 << _bit_places(bits.shape[-1]))


def all_syndromes(width: int) -> Array:
    """Every row of `width` bits, in counting order."""
    numbers = np.arange(1 << width)[:, None]
    return ((numbers >> _bit_places(width)) & 1).astype(np.uint8)


def _bit_places(width: int) -> Array:
    """The first stabilizer has the most significant bit, so that a syndrome's text is its number in binary."""
    return np.arange(width - 1, -1, -1)
