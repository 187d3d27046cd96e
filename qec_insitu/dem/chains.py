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
    def names(self) -> list[str]:
        """[effect]."""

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

    def on_probability(self, rounds: int) -> Array:
        """[chain, round t]: start λᵗ + rate (1 + λ + … + λᵗ⁻¹), where λ = stay − rate."""
        return self._weighted(self._powers(rounds))

    def on_probability_gradient(self, rounds: int) -> Array:
        """[(rate, stay, start), chain, round]."""
        powers = self._powers(rounds)
        by_lambda = self._weighted(np.arange(rounds) * np.roll(powers, 1, axis=1))
        return np.array([_sums_before(powers) - by_lambda, by_lambda, powers])

    def _powers(self, rounds: int) -> Array:
        return np.asarray((self.stay - self.rate)[:, None] ** np.arange(rounds))

    def _weighted(self, powers: Array) -> Array:
        return np.asarray(self.start[:, None] * powers + self.rate[:, None] * _sums_before(powers))

    def errors(self, effects: EffectTable) -> tuple[Array, Array]:
        """Each cause in each round: its number, and its error among the effects'."""
        pairs = scipy.sparse.coo_array(effects.errors_by_effect[self.effect])
        return pairs.row.astype(np.int64), pairs.col.astype(np.int64)


def _sums_before(values: Array) -> Array:
    """[chain, round]: the sum over the earlier rounds."""
    return np.asarray(values.cumsum(axis=1) - values)
