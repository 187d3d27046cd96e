"""Stabilizer codes."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.errors import InputError, whole
from qec_insitu.model.surface import plaquettes

PAULIS = "IXYZ"
"""Paulis are numbered in this order, which makes their product an XOR."""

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

    >>> Code.repetition(3).stabilizers
    ('ZZI', 'IZZ')
    >>> Code(["ZZI", "IZZ"]) == Code.parse("repetition:3")
    True
    """

    stabilizers: tuple[str, ...]
    name: str = field(compare=False)

    def __init__(self, stabilizers: Iterable[object], *, name: str = "") -> None:
        listed = stabilizers.split(",") if isinstance(stabilizers, str) else stabilizers
        words = tuple(str(word).strip().upper().removeprefix("+").replace("_", "I") for word in listed)
        object.__setattr__(self, "stabilizers", words)
        object.__setattr__(self, "name", name or ",".join(words))
        self._check()

    @classmethod
    def repetition(cls, qubits: int) -> Code:
        """The bit-flip code on a line of qubits."""
        n = whole("a repetition code's length", qubits, 2)
        limits.CODE_QUBITS.check(n, f"repetition:{n}")
        return cls(("I" * q + "ZZ" + "I" * (n - q - 2) for q in range(n - 1)), name=f"repetition:{n}")

    @classmethod
    def surface(cls, dx: int, dz: int | None = None) -> Code:
        """The rotated surface code of distance `dx` against X errors and `dz` (by default `dx`) against Z errors."""
        dx, dz = (whole("a surface code's distance", d, 2) for d in (dx, dx if dz is None else dz))
        name = f"surface:{dx}x{dz}"
        limits.CODE_QUBITS.check(dx * dz, name)
        checks = plaquettes(dx, dz)
        return cls(("".join(c.pauli if q in c.corners else "I" for q in range(dx * dz)) for c in checks), name=name)

    @classmethod
    def five_qubit(cls) -> Code:
        return cls.parse("five_qubit")

    @classmethod
    def steane(cls) -> Code:
        return cls.parse("steane")

    @classmethod
    def shor(cls) -> Code:
        return cls.parse("shor")

    @classmethod
    def parse(cls, text: str) -> Code:
        """The code that the command line's `--code` names."""
        name = text.strip().lower().replace("five-qubit", "five_qubit")
        if name in _NAMED:
            return cls(_NAMED[name], name=name)
        if match := re.fullmatch(r"repetition:([0-9]{1,18})", name):
            return cls.repetition(int(match[1]))
        if match := re.fullmatch(r"surface:([0-9]{1,9})(?:x([0-9]{1,9}))?", name):
            return cls.surface(int(match[1]), int(match[2] or match[1]))
        if re.fullmatch(r"[-+ixyz_, ]+", name):
            return cls(name)
        raise InputError(
            f"{text[:60]!r} is no code. Give repetition:N, {', '.join(_NAMED)}, surface:D, surface:DXxDZ, "
            "or stabilizers such as ZZI,IZZ."
        )

    @property
    def qubits(self) -> int:
        return len(self.stabilizers[0])

    def _check(self) -> None:
        if not self.stabilizers:
            raise InputError("a code needs at least one stabilizer.")
        limits.CODE_QUBITS.check(self.qubits, "the code")
        if len(self.stabilizers) > 2 * limits.CODE_QUBITS.most:
            raise InputError(f"the code has {len(self.stabilizers):,} stabilizers, more than twice the qubit limit.")
        for word in self.stabilizers:
            if not re.fullmatch("I*[XYZ][IXYZ]*", word):
                raise InputError(
                    f"the stabilizer {word[:60]!r} is not a word of I, X, Y and Z, unsigned and not all I."
                )
            if len(word) != self.qubits:
                raise InputError(f"the stabilizers {self.stabilizers[0]} and {word} differ in length.")
        x, z = (np.isin(pauli_numbers(self), kinds).astype(np.float32) for kinds in ((1, 2), (2, 3)))
        overlap = (x @ z.T).astype(np.int32)
        for first, second in np.argwhere((overlap + overlap.T) & 1)[:1]:
            raise InputError(
                f"the stabilizers {self.stabilizers[first]} and {self.stabilizers[second]} do not commute."
            )

    def __repr__(self) -> str:
        return f"Code.parse({self.name!r})"


def rectangle_of(code: Code) -> tuple[int, int] | None:
    """A surface code's two distances, or None for any other code."""
    match = re.fullmatch(r"surface:(\d+)x(\d+)", code.name)
    return (int(match[1]), int(match[2])) if match else None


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
    return (error != 0) & (check != 0) & (error != check)


def as_code(code: Code | str) -> Code:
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
    return np.frombuffer("".join(texts).encode(), np.uint8).reshape(-1, width) & 1


def syndrome_numbers(bits: Array) -> Array:
    """Rows of bits as their place in `all_syndromes`."""
    return bits @ (1 << np.arange(bits.shape[-1] - 1, -1, -1))


def all_syndromes(width: int) -> Array:
    """Every row of `width` bits, in counting order."""
    return ((np.arange(1 << width)[:, None] >> np.arange(width - 1, -1, -1)) & 1).astype(np.uint8)
