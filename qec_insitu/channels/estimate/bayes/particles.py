"""A cloud of weighted particles: sequential Monte Carlo, with tempering steered by the effective sample size."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.moves import LogDensity, metropolis, shake
from qec_insitu.channels.estimate.bayes.resampling import modes, resample
from qec_insitu.channels.estimate.bayes.tempering import (
    HEALTHY_SHARE,
    check_some_survive,
    effective_share,
    tempering_step,
)
from qec_insitu.channels.estimate.optimize.counts_objective import CountsObjective, ImpossibleData
from qec_insitu.channels.estimate.optimize.space import ParameterSpace
from qec_insitu.channels.estimate.results.details import PosteriorSample
from qec_insitu.compiled import vector_kernel
from qec_insitu.errors import whole

FEWEST_PARTICLES = 10
_LEAST_WEIGHT = 1e-150
"""A smaller weight is set to zero. Its square would be near the subnormal numbers, whose arithmetic is slow."""

_TAIL_PARTICLES = 50
"""A cloud holds a tail faithfully only as far out as the density would leave about so many of its particles."""
_TRAVELLING_SIGMAS = 1.5
"""A cloud that has come so far from its anchor is shaken harder."""
_SETTLED_SIGMAS = 0.5
_MOST_SETTLINGS = 30
"""A cloud that fell behind is moved until its mean shifts by less than that, or so many times."""


class Moments(NamedTuple):
    """Of each parameter, as [parameter]."""

    mean: Array
    sd: Array


def particle_count(particles: int) -> int:
    """The user's number, checked."""
    count = whole("particles", particles, FEWEST_PARTICLES)
    limits.PARTICLES.check(count, "the posterior")
    return count


class Cloud:
    """Particles that begin as a draw from the space's priors.

    Attributes:
        columns: [parameter, particle], as the vector units want it.
        weights: [particle]. They add up to 1.
        moments: Kept up to date in place, whenever the weights change.
        anchor: The moments when the particles last stood for the posterior exactly.
        log_evidence: The log probability of all the data so far.
    """

    def __init__(self, space: ParameterSpace, particles: int, rng: np.random.Generator) -> None:
        self.space = space
        self.rng = rng
        self.log_evidence = 0.0
        self.moments = Moments(mean=np.empty(len(space.names)), sd=np.empty(len(space.names)))
        self.place(space.draw(particle_count(particles), rng))
        self._drop_anchor()

    @property
    def points(self) -> Array:
        """[particle, parameter]."""
        return self.columns.T

    def place(self, points: Array, weights: Array | None = None) -> None:
        """Replaces the particles. By default they weigh the same."""
        self.columns = np.ascontiguousarray(points.T)
        self.weights = np.full(len(points), 1 / len(points)) if weights is None else weights
        mean, sd = self.moments
        mean[:] = self.columns @ self.weights
        sd[:] = np.sqrt((self.columns - mean[:, None]) ** 2 @ self.weights)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """[point, parameter]: particles picked by their weight."""
        return np.asarray(rng.choice(self.points, count, p=self.weights))

    def weigh(self, likelihoods: Array) -> bool:
        """Takes in one round, whose likelihood is safe without logarithms. Says whether the cloud needs renewing."""
        moments = self.moments
        probability, share = _weigh(self.weights, likelihoods, self.columns, moments.mean, moments.sd)
        if not probability > 0:
            raise ImpossibleData("this syndrome is impossible under the channel, with its fixed values and priors.")
        self.log_evidence += math.log(probability)
        return share < HEALTHY_SHARE

    def temper(self, log_likelihood: LogDensity, so_far: LogDensity | None) -> None:
        """Takes in any amount of data, by raising their likelihood to a power that grows to 1.

        Args:
            log_likelihood: Of the new data.
            so_far: The log density that the particles stand for, if it is known. See `renew`.
        """
        logs = log_likelihood(self.points)
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights)
        check_some_survive(log_weights + logs)
        power = 0.0
        while True:
            step = tempering_step(log_weights, logs, most=1 - power)
            power = 1.0 if step >= 1 - power else power + step
            log_weights = log_weights + step * logs
            self._adopt(log_weights)
            if power < 1 or effective_share(log_weights) < HEALTHY_SHARE:
                self.renew(None if so_far is None else partial(_tempered, so_far, log_likelihood, power))
            if power >= 1:
                return
            logs = log_likelihood(self.points)
            log_weights = np.log(self.weights)

    def _adopt(self, log_weights: Array) -> None:
        """Normalizes weights that a likelihood has multiplied. Their sum is that likelihood's evidence."""
        largest = log_weights.max()
        weights = np.exp(log_weights - largest)
        self.log_evidence += float(largest + np.log(weights.sum()))
        self.place(self.points, weights / weights.sum())

    def renew(self, target: LogDensity | None) -> None:
        """Resamples, and moves the copies apart: exactly if the log density is known, and else by a shake."""
        points = self.points[resample(self.weights, offset=self.rng.random())]
        groups = modes(points)
        if target is None:
            self.place(
                shake(points, groups, self.space, self.rng, travelling=self._is_beyond(self.anchor, _TRAVELLING_SIGMAS))
            )
        else:
            self.place(metropolis(points, groups, target, self.space, self.rng))
            self._drop_anchor()

    @property
    def has_travelled(self) -> bool:
        """Whether the data have drawn the cloud so far into its anchor's tail that it may no longer be faithful."""
        reach = math.sqrt(max(2 * math.log(len(self.weights) / _TAIL_PARTICLES), 1))
        return self._is_beyond(self.anchor, reach)

    def catch_up(self, target: LogDensity) -> None:
        """Renews the cloud exactly, until it has come to rest."""
        for _ in range(_MOST_SETTLINGS):
            before = self._copy_of_moments()
            self.renew(target)
            if not self._is_beyond(Moments(before.mean, self.moments.sd), _SETTLED_SIGMAS):
                return

    def _is_beyond(self, earlier: Moments, sigmas: float) -> bool:
        return bool((abs(self.moments.mean - earlier.mean) > sigmas * earlier.sd).any())

    def _copy_of_moments(self) -> Moments:
        return Moments(self.moments.mean.copy(), self.moments.sd.copy())

    def _drop_anchor(self) -> None:
        self.anchor = self._copy_of_moments()

    def diffuse(self, sd: float) -> None:
        """Lets each rotation rate take a step of a random walk."""
        for row in np.flatnonzero(self.space.is_rotation):
            self.columns[row] += sd * self.rng.standard_normal(len(self.weights))


def sample_posterior(objective: CountsObjective, particles: int, rng: np.random.Generator) -> PosteriorSample:
    """From the priors and all the counts."""
    cloud = Cloud(objective.space, particles, rng)
    cloud.temper(objective.log_likelihood, objective.space.log_prior)
    return PosteriorSample(cloud.points, cloud.weights, cloud.log_evidence)


def _tempered(so_far: LogDensity, log_likelihood: LogDensity, power: float, points: Array) -> Array:
    return so_far(points) + power * log_likelihood(points)


@vector_kernel
def _weigh(weights: Array, likelihoods: Array, columns: Array, mean: Array, sd: Array) -> tuple[float, float]:
    """Updates the weights and the moments. Gives the round's probability and the share of effective particles.

    An impossible round changes nothing.
    """
    total = 0.0
    squares = 0.0
    for i in range(len(weights)):
        product = weights[i] * likelihoods[i]
        total += product
        squares += product * product
    if not total > 0:
        return 0.0, 0.0
    for i in range(len(weights)):
        weight = weights[i] * likelihoods[i] / total
        weights[i] = weight if weight > _LEAST_WEIGHT else 0.0
    for k in range(len(columns)):
        # Moments about the old mean take one pass, and lose no digits to a narrow posterior.
        column = columns[k]
        old_mean = mean[k]
        shift = 0.0
        spread = 0.0
        for i in range(len(weights)):
            shift += weights[i] * (column[i] - old_mean)
            spread += weights[i] * (column[i] - old_mean) ** 2
        mean[k] = old_mean + shift
        sd[k] = np.sqrt(max(spread - shift * shift, 0.0))
    return total, total * total / squares / len(weights)
