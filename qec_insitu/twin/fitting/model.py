"""A twin that is being fitted: its parameters as one vector, and their priors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import expit, logit

from qec_insitu.arrays import Array
from qec_insitu.dem.chains import Chains

WHOLE_DEVICE = -1
"""In place of the qubit that a chain belongs to."""

_TAIL = 4
"""Every prior is Student's t with so many degrees of freedom."""
# The priors' widths are wide: a factor of 20 in a rate is ordinary. They only keep what the data ignore from straying.
_LEVEL_WIDTH = 1.5
_RATE_WIDTH = 3.0
_STAY_WIDTH = 2.0
_START_WIDTH = 2.0
_NEVER = 1e-6
"""A burst's chance of staying on, and the width of a prior that holds its parameter still."""
_MOST_LOG_ATTENUATION = 3
"""An error is then as likely as not to within 1e-9, and a trial step cannot overflow."""


class Parameters(NamedTuple):
    """On scales without bounds: logarithms of attenuations, and log odds."""

    base: Array
    """[group]."""
    shape: Array
    """[cause]: its attenuation, beside its chain's level."""
    level: Array
    rate: Array
    stay: Array
    start: Array
    """[chain]."""

    def vector(self) -> Array:
        return np.concatenate(self)

    def plus(self, more: list[Any]) -> Parameters:
        return Parameters(*(np.append(ours, theirs) for ours, theirs in zip(self, more, strict=True)))

    def like(self, vector: Array) -> Parameters:
        return Parameters(*np.split(vector, np.cumsum([len(part) for part in self])[:-1]))


class Guess(NamedTuple):
    """Where a new chain begins, and its priors are centred."""

    attenuation: float
    spread: float
    """Of the logarithms of its causes' attenuations, about their common level."""
    rate: float
    lifetime: float
    """With 1 it is a burst, and stays one."""
    start: float


@dataclass(frozen=True, eq=False)
class Model:
    chain: Array
    effect: Array
    """[cause]."""
    owner: Array
    """[chain]: its qubit, or `WHOLE_DEVICE`."""
    point: Parameters
    centre: Parameters
    width: Parameters
    """Of the priors."""

    @classmethod
    def plain(cls, base: Array, width: Array) -> Model:
        """With no chains, and priors of this `width` on the logarithms of the base."""
        nothing = [np.zeros(0)] * 5
        point = Parameters(np.log(base), *nothing)
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), point, point, Parameters(width, *nothing))

    @property
    def base(self) -> Array:
        return np.exp(np.minimum(self.point.base, _MOST_LOG_ATTENUATION))

    @property
    def chains(self) -> Chains:
        point = self.point
        attenuation = np.exp(np.minimum(point.level[self.chain] + point.shape, _MOST_LOG_ATTENUATION))
        return Chains(expit(point.rate), expit(point.stay), expit(point.start), self.chain, self.effect, attenuation)

    def at(self, vector: Array) -> Model:
        return replace(self, point=self.point.like(vector))

    def with_fixed_shapes(self) -> Model:
        """Its priors hold each chain's effects in the proportions of its first guess."""
        return replace(self, width=self.width._replace(shape=np.full(len(self.chain), _NEVER)))

    def only(self, kept: Array) -> Model:
        """With the chains for which kept[chain] is true."""
        causes = kept[self.chain]

        def cut(parameters: Parameters) -> Parameters:
            base, shape, *by_chain = parameters
            return Parameters(base, shape[causes], *(part[kept] for part in by_chain))

        chain = (np.cumsum(kept) - 1)[self.chain[causes]]
        return Model(chain, self.effect[causes], self.owner[kept], cut(self.point), cut(self.centre), cut(self.width))

    def plus(self, owner: int, effects: list[int], guess: Guess) -> Model:
        """With one more chain."""
        is_burst = guess.lifetime == 1
        odds = logit([guess.rate, _NEVER if is_burst else 1 - 1 / guess.lifetime, guess.start])
        centre = [[], np.zeros(len(effects)), np.log(guess.attenuation), *odds]
        width = [
            [],
            np.full(len(effects), guess.spread),
            _LEVEL_WIDTH,
            _RATE_WIDTH,
            _NEVER if is_burst else _STAY_WIDTH,
            _START_WIDTH,
        ]
        return Model(
            chain=np.append(self.chain, np.full(len(effects), len(self.owner))),
            effect=np.append(self.effect, effects),
            owner=np.append(self.owner, owner),
            point=self.point.plus(centre),
            centre=self.centre.plus(centre),
            width=self.width.plus(width),
        )

    def jacobian(self) -> scipy.sparse.csr_array:
        """[value, parameter]: from slopes by the likelihood's values to slopes by the parameters."""
        chains = self.chains
        place = self.point.like(np.arange(len(self.point.vector())))
        chances = np.concatenate([chains.rate, chains.stay, chains.start])
        slopes = np.concatenate([self.base, chains.attenuation, chances * (1 - chances)])
        own = np.concatenate([place.base, place.shape, place.rate, place.stay, place.start])
        rows = np.append(np.arange(len(own)), place.shape)  # What a cause adds depends on its chain's level too.
        columns = np.append(own, place.level[self.chain])
        return scipy.sparse.csr_array((slopes[rows], (rows, columns)))

    def prior(self) -> tuple[float, Array]:
        """Its log density and gradient."""
        width = self.width.vector()
        sigmas = (self.point.vector() - self.centre.vector()) / width
        return -(_TAIL + 1) / 2 * np.log1p(sigmas**2 / _TAIL).sum(), -(_TAIL + 1) * sigmas / (_TAIL + sigmas**2) / width
