"""Hidden states as arrays. Each is a Markov chain over the rounds, which is off or on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array


class EffectTable(Protocol):
    """What chains can cause in one circuit. An *error* is an effect in one round."""

    @property
    def rounds(self) -> int: ...

    @property
    def effect(self) -> Array:
        """[error]."""

    @property
    def round(self) -> Array:
        """[error]."""

    @property
    def flips(self) -> scipy.sparse.csr_array:
        """[error, bit]: the detectors, and then the observables."""

    @property
    def errors_by_effect(self) -> scipy.sparse.csr_array:
        """[effect, error]."""


@dataclass(frozen=True, eq=False)
class Chains:
    """A *cause* is one chain with one of its effects. Causes are in the order of their chains."""

    rate: Array
    """[chain]: the probability that it turns on, from one round to the next."""
    stay: Array
    """[chain]: the probability that it stays on."""
    start: Array
    """[chain]: the probability that it is on in the first round."""
    chain: Array
    """[cause]."""
    effect: Array
    """[cause]."""
    attenuation: Array
    """[cause]: what it adds in a round in which it is on."""

    @classmethod
    def none(cls) -> Chains:
        numbers = np.zeros(0)
        indices = np.zeros(0, int)
        return cls(numbers, numbers, numbers, indices, indices, numbers)

    def __len__(self) -> int:
        return len(self.rate)

    def scaled(self, factor: Array) -> Chains:
        """Each turns on factor[chain] times as often."""
        return replace(self, rate=self.rate * factor, start=self.start * factor)

    def on_chance(self, rounds: int) -> Array:
        """[chain, round]."""
        on = np.empty((len(self), rounds))
        on[:, 0] = self.start
        for round_ in range(1, rounds):
            on[:, round_] = self.rate + (self.stay - self.rate) * on[:, round_ - 1]
        return on

    def on_chance_slopes(self, rounds: int) -> Array:
        """[(rate, stay, start), chain, round]: those of `on_chance`."""
        on = self.on_chance(rounds)
        slopes = np.zeros((3, len(self), rounds))
        slopes[2, :, 0] = 1
        for round_ in range(1, rounds):
            slopes[:, :, round_] = (self.stay - self.rate) * slopes[:, :, round_ - 1]
            slopes[0, :, round_] += 1 - on[:, round_ - 1]
            slopes[1, :, round_] += on[:, round_ - 1]
        return slopes

    def mean_onsets(self, rounds: int) -> Array:
        """[chain]: how often it turns on in a shot, or begins so."""
        return np.asarray(self.start + self.rate * (1 - self.on_chance(rounds)[:, :-1]).sum(axis=1))

    def errors(self, effects: EffectTable) -> tuple[Array, Array]:
        """Each cause in each round: its number, and its error among the effects'."""
        pairs = scipy.sparse.coo_array(effects.errors_by_effect[self.effect])
        return pairs.row.astype(np.int64), pairs.col.astype(np.int64)
