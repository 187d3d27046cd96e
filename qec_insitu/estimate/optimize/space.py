"""The parameters to estimate: their bounds, natural sizes and priors."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.errors import InputError
from qec_insitu.estimate.optimize.priors import Normal, Prior, Uniform, as_prior
from qec_insitu.model.channels import Term
from qec_insitu.model.settings import Settings

Priors: TypeAlias = Mapping[str, Prior | str]


_MOST_PERIODS = 100


class ParameterSpace:
    """Named parameters. Points in it are arrays [point, parameter]."""

    def __init__(self, names: Sequence[str], terms: Sequence[Term], priors: Priors | None, settings: Settings) -> None:
        self.names, self.terms, self.settings = tuple(names), tuple(terms), settings
        # A prior on omega is one on omega_0, omega_1, ... too.
        given = {name: as_prior(prior) for name, prior in (priors or {}).items()}
        self.stated = [given.get(name, given.get(family(name))) for name in names]
        self.low, self.high = np.array([term.bounds for term in terms]).reshape(-1, 2).T
        self.turns = np.array([term.is_rotation for term in terms], bool)
        self.chances = np.array([term.is_probability for term in terms], bool)
        lengths = np.unique(settings.tau[settings.tau > 0])
        self._lengths = lengths if len(lengths) else np.ones(1)
        self.scale = np.where(self.chances, 1.0, 1 / np.median(self._lengths))
        """A change of this size matters."""
        for name, prior, low, high in zip(names, self.stated, self.low, self.high, strict=True):
            if prior and (prior._range[1] <= low or prior._range[0] >= high):
                raise InputError(f"the prior {name}={prior} has no weight where {name} can be, {low:g} to {high:g}.")

    @cached_property
    def _controls(self) -> Array:
        """[setting and qubit, parameter]: the counter-rotations about each parameter's axis."""
        return self.settings.omega_c.reshape(-1, 3)[:, [(term - Term.TURN_X) % 3 for term in self.terms]]

    @property
    def period(self) -> float:
        """The shortest in which the likelihood can repeat with a rotation rate."""
        return float(np.pi / self._lengths[-1])

    @cached_property
    def window(self) -> tuple[Array, Array]:
        """Where rotation rates are looked for: around 0, the controls and the prior, until they must repeat."""
        finest = np.diff(self._lengths, prepend=0).min()
        reach = min(np.pi / finest, _MOST_PERIODS * self.period)
        low = np.minimum(self._controls.min(axis=0), 0) - reach
        high = np.maximum(self._controls.max(axis=0), 0) + reach
        for index, prior in enumerate(self.stated):
            if prior:
                low[index], high[index] = min(low[index], prior._range[0]), max(high[index], prior._range[1])
        return low, high

    @cached_property
    def priors(self) -> list[Prior]:
        """The stated priors, and wide ones for the rest. For a rotation, that is one period around the controls."""
        reach = min(np.pi / self._lengths[0], _MOST_PERIODS * self.period) / 2
        chosen: list[Prior] = []
        for index, (term, prior) in enumerate(zip(self.terms, self.stated, strict=True)):
            if term.is_rotation:
                centre = float(self._controls[:, index].min() + self._controls[:, index].max()) / 2
                default = Uniform(centre - reach, centre + reach)
            elif term.is_probability:
                default = Uniform(0, 0.25 if {Term.FLIP_Y, Term.FLIP_Z} & set(self.terms) else 0.5)
            else:
                default = Uniform(0, float(0.25 * self.scale[index]))
            chosen.append(prior or default)
        return chosen

    def described(self, priors: Sequence[Prior | None]) -> dict[str, str]:
        """`priors` or `stated`, as text by name."""
        return {name: str(prior) for name, prior in zip(self.names, priors, strict=True) if prior}

    def include(self, point: Array) -> None:
        """Moves any default prior that would cut off this solution. A stated prior is the user's, and stays."""
        for index, (value, prior) in enumerate(zip(point.tolist(), self.priors, strict=True)):
            low, high = prior._range
            if self.stated[index] is None and self.turns[index] and not low < value < high:
                self.priors[index] = Uniform(value - (high - low) / 2, value + (high - low) / 2)
            elif (
                self.stated[index] is None
                and not self.turns[index]
                and value > high * (1 if self.chances[index] else 0.7)
            ):
                self.priors[index] = Uniform(0, min(2 * value, self.high[index]))

    def valid(self, points: Array) -> Array:
        return np.asarray(((self.low <= points) & (points <= self.high)).all(axis=1))

    def log_prior(self, points: Array) -> Array:
        """Up to a constant."""
        logs = sum(prior._log_density(column) for prior, column in zip(self.priors, points.T, strict=True))
        return np.where(self.valid(points), logs, -np.inf)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """From the priors, with each parameter's quantiles evenly covered."""
        kept = np.empty((0, len(self.names)))
        for _ in range(100):
            ranks = rng.permuted(np.tile(np.arange(count), (len(self.names), 1)), axis=1).T
            strata = (ranks + rng.random(ranks.shape)) / count
            points = np.empty_like(strata)
            for index, prior in enumerate(self.priors):
                points[:, index] = prior._quantile(strata[:, index], self.low[index], self.high[index])
            kept = np.concatenate([kept, points[self.valid(points)]])
            if len(kept) >= count:
                return kept[:count]
        raise InputError("the priors put next to no weight on probabilities that add up to 1 or less.")

    def mirrored(self, points: Array, rng: np.random.Generator) -> Array:
        """Reflects rotations about a control, where likelihoods tend to have a twin. Doing it twice undoes it."""
        centre = self._controls[rng.integers(len(self._controls), size=len(points))]
        return np.where(self.turns & (rng.random(points.shape) < 0.5), 2 * centre - points, points)

    @cached_property
    def pull(self) -> tuple[Array, Array]:
        """The centre and stiffness of a preference among equal points: for the prior, or else for small values."""
        centre = np.zeros(len(self.names))
        stiffness = np.where(self.turns | self.chances, 1e-3, 0) / self.scale**2
        for index, prior in enumerate(self.stated):
            if prior:
                width = prior.sd if isinstance(prior, Normal) else (prior.high - prior.low) / 2
                centre[index], stiffness[index] = sum(prior._range) / 2, width**-2
        return centre, stiffness

    def distaste(self, points: Array) -> Array:
        centre, stiffness = self.pull
        leaning = points - 1e-3 * abs(points) * self.turns  # A positive rotation wins a tie.
        unstated = np.array([prior is None for prior in self.stated], bool)
        return np.asarray((leaning - centre) ** 2 @ stiffness + ((points > 0.5) & self.chances & unstated).sum(axis=1))


def family(name: str) -> str:
    """A parameter's name without its qubit.

    >>> family("omega_x_12"), family("omega_x"), family("gamma_1+gamma_2")
    ('omega_x', 'omega_x', 'gamma')
    """
    stem, _, qubit = name.partition("+")[0].rpartition("_")
    return stem if qubit.isdecimal() else name
