"""What a reader expects of each shot. Files of shots have no header, so only the circuit can say."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.files.outputs import is_path

APPENDED = "if each shot ends with its observables, pass --appended_observables."
"""The advice for shots that seem longer than expected."""


class ExpectedBits(NamedTuple):
    """The bits of one shot.

    >>> expected = ExpectedBits(16, "detectors", spare=1)
    >>> str(expected), expected.stride, expected.appended.stride
    ('16 detectors', 2, 3)
    """

    width: int
    what: str
    """What the bits are, in the plural."""
    spare: int = 0
    """How many observables might follow the bits without our having been told. Signs of that get a message."""
    stabilizers: Callable[[], int | None] = lambda: None
    """How many of the bits make up a round, if they have rounds. That takes work, and few arrays need it."""

    @property
    def stride(self) -> int:
        """The bytes of a packed shot."""
        return row_bytes(self.width)

    @property
    def appended(self) -> ExpectedBits:
        """What is expected if the spare observables do follow."""
        return ExpectedBits(self.width + self.spare, self.what)

    def first_with_stray_bits(self, packed: Array) -> int | None:
        """The first shot of packed[shot, byte] with a bit set in the padding that ends its last byte, if any."""
        used_bits = self.width % 8
        if not used_bits:
            return None
        stray = np.flatnonzero(packed[:, -1] >> used_bits)
        return int(stray[0]) if stray.size else None

    def __str__(self) -> str:
        return f"{self.width:,} {self.what}"


def name_of_source(source: Any, what: str) -> object:
    """How a message refers to a file, or to an object that was given in a file's place."""
    stored_at = getattr(source, "where", None)  # A DataFrame has a method of that name.
    return source if is_path(source) else stored_at if is_path(stored_at) else f"the {what} given"
