"""The level of noise, where it varies from shot to shot. It is the simplest hidden state.

Each of a few states is on for a whole shot or not at all, independently of the others. State j adds 2ʲ times the
noise of a quiet shot, so together they reach every whole multiple of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.errors import InputError

STATES = 7
"""The last adds 64 times the quiet noise, which leaves the detectors of any real device random."""
ADDED = 2.0 ** np.arange(STATES)
"""[state]."""
_LOUDEST_QUIET = 1000
"""A learned model's quiet level is below 1."""


@dataclass(frozen=True)
class Levels:
    """A shot's *level* is the factor on all the attenuations of a model.

    >>> Levels(0.5, (0.2, 0, 0, 0, 0, 0, 0)).distribution()
    (array([0.5, 1. ]), array([0.8, 0.2]))
    """

    quiet: float
    """The level with no state on."""
    shares: tuple[float, ...]
    """[state]: of the shots, in which it is on."""

    @classmethod
    def parsed(cls, text: str, where: object) -> Levels:
        """The inverse of `str`."""
        try:
            quiet, *shares = map(float, text.split())
        except ValueError:
            quiet, shares = 0, []
        if not (0 < quiet <= _LOUDEST_QUIET and len(shares) == STATES and all(0 <= share <= 1 for share in shares)):
            raise InputError(f"in {where}, the levels must be a positive factor and then {STATES} probabilities.")
        return cls(quiet, tuple(shares))

    def __str__(self) -> str:
        return " ".join(map(repr, (self.quiet, *self.shares)))

    def effective(self, attenuation: Array) -> Array:
        """−ln E[exp(−level × attenuation)]: what a parity shows over all the shots, if it has this at level 1."""
        quiet = self.quiet * attenuation
        by_state = (np.log1p(share * np.expm1(-added * quiet)) for share, added in zip(self.shares, ADDED, strict=True))
        return np.asarray(quiet - sum(by_state))

    def distribution(self) -> tuple[Array, Array]:
        """The levels that occur, rising, and the share of the shots at each."""
        share: Array = np.ones(1)
        for on in self.shares:
            share = np.kron([1 - on, on], share)
        return self.quiet * (1 + np.flatnonzero(share)), share[share > 0]
