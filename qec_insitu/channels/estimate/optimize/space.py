"""The parameters to estimate: their bounds, natural sizes and priors."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.priors import (
    Prior,
    Priors,
    Uniform,
    as_prior,
    extent_of,
    log_density,
    quantiles,
    spread_of,
)
from qec_insitu.channels.model.channels import FLIPS, Channel, Term, physics_of, terms_of
from qec_insitu.channels.model.settings import Settings
from qec_insitu.errors import InputError, listing

_MOST_PERIODS = 100
"""Round lengths that nearly coincide repeat only at huge rotation rates. More periods reach further, in more time."""
_DEFAULT_MOST_DECAY = 0.25
"""The default prior of a rate γ ends at this γτ, where a typical round leaves exp(−4γτ) = 1/e of a qubit's state."""
_CROWDED = 0.7
"""A rate above this share of its default prior's end gets a wider prior, so that its upper tail has room."""
_MOST_DRAWS = 100
"""Batches of draws. Priors under which fewer than about one point in this many is valid are refused."""

FAINT_STIFFNESS = 1e-3
"""The preference for small values, per scale². It is faint so that a stated prior outweighs it."""
_POSITIVE_BIAS = 1e-3
"""Positive rotation rates count as this much smaller, so that ω wins its tie with −ω."""


class Box(NamedTuple):
    """Limits on each parameter, as [parameter]."""

    low: Array
    high: Array


class Preference(NamedTuple):
    """Which of equally good points to report: the one with the least quadratic penalty."""

    centre: Array
    stiffness: Array


class ParameterSpace:
    """Named parameters. Points in it are arrays [point, parameter], and its own arrays are [parameter].

    Attributes:
        names: Of the parameters.
        families: Their names in the channel: "omega" for omega_3. Where qubits are alike, the names themselves.
        terms: What each stands for.
        settings: The controls of the data, which set the scales and the periods.
        stated_priors: The user's, with None where there is none.
        low: The least that each parameter can be.
        high: The most.
        is_rotation: Which are rotation rates.
        is_probability: Which are probabilities. The rest are rates of decay.
        scale: A change of this size matters: 1 for a probability, and one over a typical round's length for a rate.
    """

    def __init__(
        self,
        names: Sequence[str],
        terms: Sequence[Term],
        priors: Priors | None,
        settings: Settings,
        families: Sequence[str] | None = None,
    ) -> None:
        self.names = tuple(names)
        self.families = tuple(families or names)
        self.terms = tuple(terms)
        self.settings = settings
        given = {name: as_prior(prior) for name, prior in (priors or {}).items()}
        # A prior on omega is one on omega_0, omega_1, ... too.
        self.stated_priors = [
            given.get(name, given.get(family)) for name, family in zip(names, self.families, strict=True)
        ]
        self.low, self.high = np.array([term.bounds for term in terms]).reshape(-1, 2).T
        self.is_rotation = np.array([term.is_rotation for term in terms], bool)
        self.is_probability = np.array([term.is_probability for term in terms], bool)
        lengths = np.unique(settings.tau[settings.tau > 0])
        self._round_lengths = lengths if len(lengths) else np.ones(1)
        self.scale = np.where(self.is_probability, 1.0, 1 / np.median(self._round_lengths))
        self._check_priors()

    def _check_priors(self) -> None:
        for name, prior, low, high in zip(self.names, self.stated_priors, self.low, self.high, strict=True):
            if prior is None:
                continue
            start, end = extent_of(prior)
            if end <= low or start >= high:
                raise InputError(f"the prior {name}={prior} has no weight where {name} can be, {low:g} to {high:g}.")

    def valid(self, points: Array) -> Array:
        """[point]: whether it is physically possible."""
        return np.asarray(((self.low <= points) & (points <= self.high)).all(axis=1))

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    # Rotations, in which a likelihood repeats itself.

    @property
    def period(self) -> float:
        """The shortest in which the likelihood can repeat with a rotation rate: that of the longest round."""
        return float(np.pi / self._round_lengths[-1])

    @cached_property
    def search_window(self) -> Box:
        """Where rotation rates are looked for: around 0, the controls and the prior, until they must repeat."""
        finest_gap = np.diff(self._round_lengths, prepend=0).min()
        reach = min(np.pi / finest_gap, _MOST_PERIODS * self.period)
        low = np.minimum(self._controls.min(axis=0), 0) - reach
        high = np.maximum(self._controls.max(axis=0), 0) + reach
        for index, prior in enumerate(self.stated_priors):
            if prior:
                start, end = extent_of(prior)
                low[index], high[index] = min(low[index], start), max(high[index], end)
        return Box(low, high)

    def mirrored(self, points: Array, rng: np.random.Generator) -> Array:
        """Reflects rotations at random about a control, where likelihoods tend to have an alias.

        The same reflection undoes it, so it is a symmetric proposal for a Metropolis step.
        """
        centre = self._controls[rng.integers(len(self._controls), size=len(points))]
        reflected = self.is_rotation & (rng.random(points.shape) < 0.5)
        return np.where(reflected, 2 * centre - points, points)

    @cached_property
    def _controls(self) -> Array:
        """[setting and qubit, parameter]: the counter-rotations about each rotation's axis, and filler for the rest."""
        axes = [(term - Term.TURN_X) % 3 for term in self.terms]
        return self.settings.omega_c.reshape(-1, 3)[:, axes]

    # Priors.

    @cached_property
    def priors(self) -> list[Prior]:
        """The stated priors, and wide ones for the rest."""
        return [prior or self._default_prior(index) for index, prior in enumerate(self.stated_priors)]

    def _default_prior(self, index: int) -> Uniform:
        if self.is_rotation[index]:
            # One period of the shortest round, around the controls.
            reach = min(np.pi / self._round_lengths[0], _MOST_PERIODS * self.period) / 2
            controls = self._controls[:, index]
            centre = float(controls.min() + controls.max()) / 2
            return Uniform(centre - reach, centre + reach)
        if self.is_probability[index]:
            # Up to pure noise, in which all the outcomes are equally likely.
            outcomes = 4 if {Term.FLIP_Y, Term.FLIP_Z} & set(self.terms) else 2
            return Uniform(0, 1 / outcomes)
        return Uniform(0, float(_DEFAULT_MOST_DECAY * self.scale[index]))

    def move_default_priors_to(self, point: Array) -> None:
        """Moves any default prior that would cut off this solution. A stated prior is the user's, and stays."""
        for index, value in enumerate(point.tolist()):
            if self.stated_priors[index] is None:
                self.priors[index] = self._default_prior_around(index, value)

    def _default_prior_around(self, index: int, value: float) -> Prior:
        prior = self.priors[index]
        low, high = extent_of(prior)
        if self.is_rotation[index]:
            reach = (high - low) / 2
            return prior if low < value < high else Uniform(value - reach, value + reach)
        comfortable = high if self.is_probability[index] else high * _CROWDED
        return Uniform(0, min(2 * value, self.high[index])) if value > comfortable else prior

    def prior_texts(self, *, stated_only: bool = False) -> dict[str, str]:
        """By the parameter's name."""
        priors = self.stated_priors if stated_only else self.priors
        return {name: str(prior) for name, prior in zip(self.names, priors, strict=True) if prior}

    def log_prior(self, points: Array) -> Array:
        """[point], up to a constant."""
        logs = sum(log_density(prior, values) for prior, values in zip(self.priors, points.T, strict=True))
        return np.where(self.valid(points), logs, -np.inf)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Valid points from the priors."""
        kept = np.empty((0, len(self.names)))
        for _ in range(_MOST_DRAWS):
            points = self._latin_hypercube(count, rng)
            kept = np.concatenate([kept, points[self.valid(points)]])
            if len(kept) >= count:
                return kept[:count]
        raise InputError("the priors put next to no weight on probabilities that add up to 1 or less.")

    def _latin_hypercube(self, count: int, rng: np.random.Generator) -> Array:
        """Points from the priors, with each parameter's quantiles evenly covered."""
        in_order = np.tile(np.arange(count), (len(self.names), 1))
        ranks = rng.permuted(in_order, axis=1).T
        shares = (ranks + rng.random(ranks.shape)) / count
        points = np.empty_like(shares)
        for index, prior in enumerate(self.priors):
            points[:, index] = quantiles(prior, shares[:, index], self.low[index], self.high[index])
        return points

    # Choosing among points that fit equally well.

    @cached_property
    def preference(self) -> Preference:
        """For the centre of a stated prior, or else for small rotations and probabilities."""
        centre = np.zeros(len(self.names))
        stiffness = np.where(self.is_rotation | self.is_probability, FAINT_STIFFNESS, 0) / self.scale**2
        for index, prior in enumerate(self.stated_priors):
            if prior:
                centre[index] = sum(extent_of(prior)) / 2
                stiffness[index] = spread_of(prior) ** -2
        return Preference(centre, stiffness)

    def penalty(self, points: Array) -> Array:
        """[point]: the lower, the more it is preferred. With no stated prior, a probability above ½ costs 1."""
        leaning = points - _POSITIVE_BIAS * abs(points) * self.is_rotation
        quadratic = (leaning - self.preference.centre) ** 2 @ self.preference.stiffness
        unstated = np.array([prior is None for prior in self.stated_priors], bool)
        above_half = (points > 0.5) & self.is_probability & unstated
        return np.asarray(quadratic + above_half.sum(axis=1))

    def by_preference(self, points: Array) -> Array:
        """The same points, the preferred one first."""
        return points[np.argsort(self.penalty(points), kind="stable")]


# A channel's unknown parameters, and the physics that a point in their space stands for.

_ROUNDING = 1e-12
"""By which probabilities that add up to 1 may exceed it."""


class ChannelSpace(ParameterSpace):
    """The parameters that a channel leaves unset, for all qubits together or for each.

    Attributes:
        channel: With the values that are fixed.
        per_qubit: Whether each qubit has its own parameters. Those of pairs and of the readout are shared all the same.
        qubit_of: Each parameter's qubit, or None if all share it.
    """

    def __init__(
        self, channel: Channel, qubits: int, settings: Settings, priors: Priors | None = None, per_qubit: bool = False
    ) -> None:
        unset = unset_terms(channel)
        owners = [
            (family, qubit)
            for family, term in unset.items()
            for qubit in (range(qubits) if per_qubit and not term.is_shared else [None])
        ]
        names = [family if qubit is None else f"{family}_{qubit}" for family, qubit in owners]
        if strays := set(priors or ()) - set(unset) - set(names):
            raise InputError(
                f"there is a prior on {listing(sorted(strays))}, and the parameters to estimate in {channel.name} are "
                f"{listing(unset) or 'none'}."
            )
        families = [family for family, _ in owners]
        super().__init__(names, [unset[family] for family in families], priors, settings, families)
        self.channel = channel
        self.per_qubit = per_qubit
        self.qubit_of = [qubit for _, qubit in owners]
        fixed = physics_of(channel, qubits)
        self._fixed = np.broadcast_to(fixed, (qubits, len(Term))) if per_qubit else fixed

    @property
    def qubits_alike(self) -> bool:
        """Whether all qubits have the same physics, so that one row of it stands for them all."""
        return len(self._fixed) == 1

    def check_estimable(self, drift: float) -> None:
        """Refuses to estimate nothing, or to follow a drift that nothing here can have."""
        if not self.names:
            raise InputError(f"every parameter of {self.channel.name} is set, so there is nothing to estimate.")
        if not 0 <= drift < np.inf:
            raise InputError(f"drift must be 0 or more, not {drift}.")
        if drift and not self.is_rotation.any():
            raise InputError(f"drift is a walk of the rotation rate, and {self.channel.name} has none to estimate.")

    def physics(self, points: Array) -> Array:
        """[point, qubit, Term]."""
        physics = np.repeat(self._fixed[None], len(points), axis=0)
        for index, (term, qubit) in enumerate(zip(self.terms, self.qubit_of, strict=True)):
            owners = slice(None) if qubit is None else slice(qubit, qubit + 1)
            physics[:, owners, term] = points[:, index, None]
        return physics

    def physics_at(self, point: Array) -> Array:
        """[qubit, Term]."""
        return np.asarray(self.physics(point[None])[0])

    def points(self, physics: Array) -> Array:
        """The inverse of `physics`. A shared parameter is the mean over the qubits."""
        points = np.empty((len(physics), len(self.names)))
        for index, (term, qubit) in enumerate(zip(self.terms, self.qubit_of, strict=True)):
            own = physics if qubit is None else physics[:, [qubit % physics.shape[1]]]
            points[:, index] = own[..., term].mean(axis=1)
        return points

    def valid(self, points: Array) -> Array:
        valid = super().valid(points)
        if Term.FLIP_Y in terms_of(self.channel).values():
            any_flip = self.physics(points)[..., FLIPS].sum(axis=2)
            valid &= (any_flip <= 1 + _ROUNDING).all(axis=1)
        return valid


def unset_terms(channel: Channel) -> dict[str, Term]:
    """The parameters that are left to estimate, and what each stands for."""
    return {name: term for name, term in terms_of(channel).items() if name not in channel.values}


# Before there are data, only the priors and the fixed values can say what unit time is in.

_TYPICAL_DECAY = 0.01
"""The paper's γ, whose ω is 1. Its defaults hold in the unit of time that makes a device look most like its own."""


def space_before_data(
    channel: Channel, qubits: int, priors: Priors | None = None, per_qubit: bool = False, unit: float | None = None
) -> ChannelSpace:
    """Its scales and default priors suit rounds of length `unit`: by default `implied_unit`, or failing that 1."""
    space = ChannelSpace(channel, qubits, Settings.one(1.0), priors, per_qubit)
    unit = unit or implied_unit(space)
    return space if unit is None else ChannelSpace(channel, qubits, Settings.one(unit), priors, per_qubit)


def implied_unit(space: ChannelSpace) -> float | None:
    """What the stated priors and the fixed values imply. A rate of decay says nothing about an unknown rotation."""
    if space.is_rotation.any() and not any(term.is_rotation for term, _ in _sizes_of_priors(space)):
        return None
    return guessed_unit(space)


def guessed_unit(space: ChannelSpace) -> float | None:
    """The same, taking an unknown rotation to be as much faster than the decay as the paper's is."""
    return _unit_of([*_sizes_of_priors(space), *_sizes_of_values(space.channel)])


def _sizes_of_priors(space: ChannelSpace) -> list[tuple[Term, float]]:
    stated = [(term, prior) for term, prior in zip(space.terms, space.stated_priors, strict=True) if prior]
    return [(term, max(abs(sum(extent_of(prior)) / 2), spread_of(prior))) for term, prior in stated]


def unit_of_values(channel: Channel) -> float | None:
    """What a channel's own values imply.

    >>> from qec_insitu import BitFlip
    >>> unit_of_values(BitFlip(omega=2e5, gamma=10)), unit_of_values(BitFlip(omega=0))
    (5e-06, None)
    """
    return _unit_of(_sizes_of_values(channel))


def _sizes_of_values(channel: Channel) -> list[tuple[Term, float]]:
    terms = terms_of(channel)
    return [(terms[name], float(np.max(np.abs(value)))) for name, value in channel.values.items()]


def _unit_of(sizes: Iterable[tuple[Term, float]]) -> float | None:
    """The fastest process sets it."""
    rates = [(term, size) for term, size in sizes if size and not term.is_probability]
    return min(((1 if term.is_rotation else _TYPICAL_DECAY) / size for term, size in rates), default=None)
