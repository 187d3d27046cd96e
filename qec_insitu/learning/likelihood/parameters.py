"""The unknowns of the composite likelihood, as one vector, and their prior."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import expit, logit

from qec_insitu.arrays import Array
from qec_insitu.dem.chains import Chains
from qec_insitu.dem.levels import ADDED

_DEGREES_OF_FREEDOM = 4
"""Of the prior, which is Student's t so that it yields where the likelihood clearly disagrees."""
_CHAIN_WIDTHS = (1.5, 3.0, 2.0, 2.0)
"""Of the priors on a chain's level, rate, stay and start. A factor of 20 in a rate is ordinary, so they only keep what
the data ignore from straying."""
_FIRST_SHARE = 0.1
_SHARE_WIDTH = 3.0
"""The prior has each state of `Levels` add this share to the mean noise, or twenty times more or less."""
_NEGLIGIBLE = 1e-6
"""A burst's probability of staying on, and the width of a prior that holds its parameter still."""
_LARGEST_LOGARITHM = 3
"""With that attenuation, an error is as likely as not to within 1e-9. The cap keeps a trial step from overflowing."""


class Role(IntEnum):
    """What a parameter is."""

    BASE = 0
    """θ, in: attenuations of the independent errors = design @ exp(θ)."""
    SHAPE = 1
    LEVEL = 2
    """While a chain is on, each of its effects has the attenuation exp(the chain's level + that effect's shape)."""
    RATE = 3
    STAY = 4
    START = 5
    """The log odds of a chain's probabilities."""
    SHARE = 6
    """The log odds that a state of `Levels` is on."""


CHAIN_ROLES = (Role.LEVEL, Role.RATE, Role.STAY, Role.START)
"""A chain has one parameter of each."""


class ChainPrior(NamedTuple):
    """Where a new chain's prior is centred, and its fit begins."""

    attenuation: float
    spread: float
    """Of the logarithms of its effects' attenuations, about their common level."""
    rate: float
    lifetime: float
    """In rounds. With 1 the chain is a burst, and stays one."""
    start: float


@dataclass(frozen=True, eq=False)
class LikelihoodParameters:
    """A point and its prior. Those of one role stand in the order of their chains."""

    value: Array
    centre: Array
    width: Array
    """[parameter]: the prior's location and scale."""
    role: Array
    """[parameter]."""
    chain: Array
    effect: Array
    """[cause], as in `Chains`. Each cause has a shape."""
    owner: Array
    """[chain]: a number of the caller's choice, such as its qubit."""
    loadings: tuple[Array, scipy.sparse.csr_array] | None = None
    """An offset and a matrix. With them, θ = offset + matrix @ (the base parameters), so that priors can be shared."""
    skewed: Array = field(default_factory=lambda: np.zeros(0, int))
    """The base parameters whose prior has its heavy tail only above the centre, and is normal below."""
    sums: scipy.sparse.csr_array | None = None
    """With it, the `base` is sums @ exp(θ)."""

    @classmethod
    def without_chains(cls, base: Array, width: Array) -> LikelihoodParameters:
        """At θ = ln(base), under a prior on θ with that centre and this width."""
        none = np.zeros(0, int)
        return cls(np.log(base), np.log(base), width, np.full(len(base), Role.BASE), none, none, none)

    @cached_property
    def base(self) -> Array:
        """exp(θ), or its `sums`."""
        return self._exponentials if self.sums is None else np.asarray(self.sums @ self._exponentials)

    @cached_property
    def _exponentials(self) -> Array:
        own = self._of(Role.BASE)
        return _capped_exp(own if self.loadings is None else self.loadings[0] + self.loadings[1] @ own)

    @cached_property
    def shares(self) -> Array:
        """[state], as in `Levels`. There may be none."""
        return np.asarray(expit(self._of(Role.SHARE)))

    def natural(self, rounds: int) -> Array:
        """The vector in which the kernel's inputs are linear."""
        of_chains = natural_parameters(self.base, self.chains, rounds) if len(self.owner) else self.base
        return np.append(of_chains, self.shares)

    @cached_property
    def chains(self) -> Chains:
        rate, stay, start = (expit(self._of(role)) for role in (Role.RATE, Role.STAY, Role.START))
        attenuation = _capped_exp(self._of(Role.LEVEL)[self.chain] + self._of(Role.SHAPE))
        return Chains(rate, stay, start, self.chain, self.effect, attenuation)

    def indices(self, role: Role) -> Array:
        return np.flatnonzero(self.role == role.value)

    def at(self, value: Array) -> LikelihoodParameters:
        return replace(self, value=value)

    def with_fixed(self, role: Role) -> LikelihoodParameters:
        """With a prior that holds those parameters at its centre."""
        return replace(self, width=np.where(self.role == role, _NEGLIGIBLE, self.width))

    def with_levels(self) -> LikelihoodParameters:
        """With the shares of `Levels`, whose quiet level is the base. They do not go with chains."""
        centre = logit(_FIRST_SHARE / ADDED)
        return self._extended(np.full(len(centre), Role.SHARE), centre, np.full(len(centre), _SHARE_WIDTH))

    def _extended(self, role: Array, centre: Array, width: Array) -> LikelihoodParameters:
        return replace(
            self,
            value=np.append(self.value, centre),
            centre=np.append(self.centre, centre),
            width=np.append(self.width, width),
            role=np.append(self.role, role),
        )

    def with_chain(self, owner: int, effects: list[int], prior: ChainPrior) -> LikelihoodParameters:
        role = np.append(np.full(len(effects), Role.SHAPE), CHAIN_ROLES)
        odds = logit([prior.rate, max(1 - 1 / prior.lifetime, _NEGLIGIBLE), prior.start])
        centre = np.concatenate([np.zeros(len(effects)), [np.log(prior.attenuation)], odds])
        width = np.append(np.full(len(effects), prior.spread), _CHAIN_WIDTHS)
        if prior.lifetime == 1:
            width[role == Role.STAY] = _NEGLIGIBLE
        return replace(
            self._extended(role, centre, width),
            chain=np.append(self.chain, np.full(len(effects), len(self.owner))),
            effect=np.append(self.effect, effects),
            owner=np.append(self.owner, owner),
        )

    def only_chains(self, is_kept: Array) -> LikelihoodParameters:
        """With the chains for which is_kept[chain] is true."""
        causes = is_kept[self.chain]
        kept = self.role == Role.BASE
        kept[self.indices(Role.SHAPE)] = causes
        for role in CHAIN_ROLES:
            kept[self.indices(role)] = is_kept
        value, centre, width, role_of_kept = (each[kept] for each in (self.value, self.centre, self.width, self.role))
        chain = (np.cumsum(is_kept) - 1)[self.chain[causes]]
        effect, owner = self.effect[causes], self.owner[is_kept]
        return replace(
            self, value=value, centre=centre, width=width, role=role_of_kept, chain=chain, effect=effect, owner=owner
        )

    def log_prior(self) -> tuple[float, Array]:
        """Up to a constant, and its gradient."""
        offset = self.value - self.centre
        log_density = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p((offset / self.width) ** 2 / _DEGREES_OF_FREEDOM)
        gradient = -offset * self.prior_precision()
        return np.where(self._is_normal(), gradient * offset / 2, log_density).sum(), gradient

    def prior_precision(self) -> Array:
        """[parameter]: that of the normal prior which has the same gradient here."""
        squares = _DEGREES_OF_FREEDOM * self.width**2 + ~self._is_normal() * (self.value - self.centre) ** 2
        return np.asarray((_DEGREES_OF_FREEDOM + 1) / squares)

    def _is_normal(self) -> Array:
        is_normal = np.zeros(len(self.value), bool)
        is_normal[self.skewed] = self.value[self.skewed] < self.centre[self.skewed]
        return is_normal

    def gradient_from(self, by_natural: Array, rounds: int) -> Array:
        """by_natural @ the `jacobian`. Making that would take most of a small fit's time."""
        if len(self.owner):
            return np.asarray(by_natural @ self.jacobian(rounds))
        by_base, by_shares = np.split(by_natural, [len(self.base)])
        by_logarithm = (by_base if self.sums is None else by_base @ self.sums) * self._exponentials
        by_own = by_logarithm if self.loadings is None else by_logarithm @ self.loadings[1]
        return np.append(by_own, by_shares * self.shares * (1 - self.shares))

    def jacobian(self, rounds: int) -> scipy.sparse.csr_array:
        """[natural parameter, parameter]: the derivatives of `natural`."""
        chains = self.chains
        by_odds = np.array([each * (1 - each) for each in (chains.rate, chains.stay, chains.start)])
        odds = np.array([self.indices(role) for role in (Role.RATE, Role.STAY, Role.START)])
        on_by_odds = chains.on_probability_gradient(rounds) * by_odds[:, :, None]
        # For each kind of natural parameter: which parameters its rows depend on, and how. Both are [dependence, row].
        kinds: list[tuple[Any, Any]] = [
            ([self.indices(Role.SHAPE), self.indices(Role.LEVEL)[self.chain]], [chains.attenuation] * 2),
            (odds[:1], by_odds[:1]),
            (odds[1:2], by_odds[1:2]),
            (odds.repeat(rounds, axis=1), on_by_odds.reshape(3, -1)),
            ([self.indices(Role.SHARE)], [self.shares * (1 - self.shares)]),
        ]
        columns = np.concatenate([np.ravel(which, order="F") for which, _ in kinds])
        entries = np.concatenate([np.ravel(how, order="F") for _, how in kinds])
        ends = np.cumsum(np.concatenate([[0], *(np.full(len(which[0]), len(which)) for which, _ in kinds)]))
        of_chains = scipy.sparse.csr_array((entries, columns, ends), (len(ends) - 1, len(self.value)))
        return scipy.sparse.csr_array(scipy.sparse.vstack([self.base_jacobian(), of_chains], "csr"))

    def base_jacobian(self) -> scipy.sparse.csr_array:
        """Its first rows, which are those of the `base`."""
        base = scipy.sparse.eye_array(len(self.value), format="csr")[self.indices(Role.BASE)]
        of_base = (base if self.loadings is None else self.loadings[1] @ base) * self._exponentials[:, None]
        return scipy.sparse.csr_array(of_base if self.sums is None else self.sums @ of_base)

    def others(self) -> scipy.sparse.csr_array:
        """[other, parameter]: picks those that are neither of the base nor held still."""
        is_other = (self.role != Role.BASE) & (self.width > _NEGLIGIBLE)
        return scipy.sparse.csr_array(scipy.sparse.eye_array(len(self.value), format="csr")[np.flatnonzero(is_other)])

    def _of(self, role: Role) -> Array:
        return self.value[self.role == role.value]


def natural_parameters(base: Array, chains: Chains, rounds: int) -> Array:
    """`LikelihoodParameters.natural`, for any base and chains."""
    return np.concatenate([base, chains.attenuation, chains.rate, chains.stay, chains.on_probability(rounds).ravel()])


def _capped_exp(logarithm: Array) -> Array:
    return np.asarray(np.exp(np.minimum(logarithm, _LARGEST_LOGARITHM)))
