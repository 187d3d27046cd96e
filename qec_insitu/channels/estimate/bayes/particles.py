"""A cloud of weighted particles: sequential Monte Carlo, with tempering steered by the effective sample size."""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.objective import CountsObjective, ImpossibleData
from qec_insitu.channels.estimate.optimize.space import ParameterSpace
from qec_insitu.channels.estimate.result import PosteriorSample
from qec_insitu.compiled import vector_kernel
from qec_insitu.errors import whole

LogDensity: TypeAlias = Callable[[Array], Array]
"""From points[point, parameter] to [point], up to a constant."""

FEWEST_PARTICLES = 10
_LEAST_WEIGHT = 1e-150
"""A smaller weight is set to zero. Its square would be near the subnormal numbers, whose arithmetic is slow."""

_TAIL_PARTICLES = 50
"""A cloud holds a tail faithfully only as far out as the density would leave about this many of its particles."""
_TRAVELLING_SIGMAS = 1.5
"""A cloud that has come so far from its anchor gets larger Liu–West moves."""
_SETTLED_SIGMAS = 0.5
_MOST_SETTLINGS = 30
"""A cloud that fell behind is moved until its mean shifts by less than that, or this many times."""


class MeanAndSd(NamedTuple):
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
        self.moments = MeanAndSd(mean=np.empty(len(space.names)), sd=np.empty(len(space.names)))
        self.place(space.draw(particle_count(particles), rng))
        self.anchor = deepcopy(self.moments)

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
        """Resamples, and moves the copies apart: exactly if the log density is known, and else by Liu–West."""
        points = self.points[resample(self.weights, offset=self.rng.random())]
        groups = modes(points)
        if target is None:
            self.place(
                _liu_west(
                    points, groups, self.space, self.rng, travelling=self._is_beyond(self.anchor, _TRAVELLING_SIGMAS)
                )
            )
        else:
            self.place(_metropolis(points, groups, target, self.space, self.rng))
            self.anchor = deepcopy(self.moments)

    @property
    def has_travelled(self) -> bool:
        """Whether the data have drawn the cloud so far into its anchor's tail that it may no longer be faithful."""
        reach = math.sqrt(max(2 * math.log(len(self.weights) / _TAIL_PARTICLES), 1))
        return self._is_beyond(self.anchor, reach)

    def catch_up(self, target: LogDensity) -> None:
        """Renews the cloud exactly, until it has come to rest."""
        for _ in range(_MOST_SETTLINGS):
            before = self.moments.mean.copy()
            self.renew(target)
            if not self._is_beyond(MeanAndSd(before, self.moments.sd), _SETTLED_SIGMAS):
                return

    def _is_beyond(self, earlier: MeanAndSd, sigmas: float) -> bool:
        return bool((abs(self.moments.mean - earlier.mean) > sigmas * earlier.sd).any())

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
        # MeanAndSd about the old mean take one pass, and lose no digits to a narrow posterior.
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


# How much of a likelihood the particles can take in at once, without leaving all the weight on a few.

HEALTHY_SHARE = 0.5
"""The share of effective particles that a step keeps, and below which particles are renewed. A larger one gives a more
accurate evidence, in more steps."""

_LOG_RANGE = 60
"""A step is sought down to exp(−60) of what is left, far less than one round among the most that records can hold."""
_BISECTIONS = 16
"""They fix the step to a thousandth of itself."""


def effective_share(log_weights: Array) -> float:
    """The effective sample size, (Σw)²/Σw², over the number of particles.

    >>> effective_share(np.array([0, 0, -np.inf, -np.inf]))
    0.5
    """
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def tempering_step(log_weights: Array, log_likelihoods: Array, most: float) -> float:
    """The largest power of the likelihood, up to `most`, that keeps `HEALTHY_SHARE` of the effective particles."""
    # Particles for which the data are impossible are lost at any power, so they do not count.
    survivors = np.where(np.isfinite(log_likelihoods), log_weights, -np.inf)
    least_share = HEALTHY_SHARE * effective_share(survivors)

    def is_gentle(power: float) -> bool:
        return effective_share(log_weights + power * log_likelihoods) >= least_share

    if is_gentle(most):
        return most
    log_gentle = np.log(most) - _LOG_RANGE
    log_harsh = np.log(most)
    for _ in range(_BISECTIONS):
        middle = (log_gentle + log_harsh) / 2
        if is_gentle(np.exp(middle)):
            log_gentle = middle
        else:
            log_harsh = middle
    return float(np.exp(log_gentle))


def check_some_survive(log_weights: Array) -> None:
    """Refuses data that leave no particle any weight."""
    if not np.isfinite(log_weights).any():
        raise ImpossibleData("the data are impossible everywhere in the prior. Widen it, or choose another channel.")


# From weighted particles to equal ones, and from those to the modes that they form.

_PARTS_OF_SMALLEST_MODE = 50
"""A mode holds at least one part in this many of the particles. Smaller groups are taken for a tail's stragglers."""
_WIDE_GAP = 0.05
"""The share of a group's range that must be empty for it to be cut there."""
_RANDOM_GAP = 60
"""Among few points gaps are wide by chance, so a gap must also be this many times their mean spacing."""


def resample(weights: Array, offset: float) -> Array:
    """Systematic resampling: the particles that a comb of evenly spaced teeth picks from the cumulative weights.

    `offset`, from 0 to 1, shifts the comb by up to one tooth. A random one makes the result unbiased.

    >>> resample(np.array([0.5, 0.0, 0.25, 0.25]), offset=0.5)
    array([0, 0, 2, 3])
    """
    teeth = (np.arange(len(weights)) + offset) / len(weights)
    return np.searchsorted(np.cumsum(weights)[:-1], teeth, side="right")


def modes(points: Array) -> list[Array]:
    """The members of each cluster of points[particle, parameter], found by cutting at wide gaps until none is left."""
    count, parameters = points.shape
    enough_for_covariance = 2 * parameters + 2
    smallest = max(count // _PARTS_OF_SMALLEST_MODE, enough_for_covariance)
    found = []
    pending = [np.arange(count)]
    while pending:
        members = pending.pop()
        sides = _cut_at_widest_gap(points[members], smallest)
        if sides:
            pending += [members[side] for side in sides]
        else:
            found.append(members)
    return found


def _cut_at_widest_gap(points: Array, smallest: int) -> list[Array]:
    """The points on each side of the widest gap in any parameter, at least `smallest` of them; or no sides at all."""
    order = np.argsort(points, axis=0)
    ascending = np.take_along_axis(points, order, axis=0)
    inner = ascending[smallest - 1 : len(points) - smallest + 1]
    if len(inner) < 2:
        return []
    wide = max(_WIDE_GAP, _RANDOM_GAP / len(points)) * (inner[-1] - inner[0])
    gaps = np.diff(inner, axis=0) / np.where(wide, wide, np.inf)  # A parameter with no spread has no gap.
    if gaps.max() <= 1:
        return []
    place, parameter = np.unravel_index(gaps.argmax(), gaps.shape)
    return np.split(order[:, parameter], [place + smallest])


# Moves that spread resampled copies apart, and leave the posterior as it is.
#
# Points are [particle, parameter], of equal weight. `groups` lists the members of each mode.


_MEMORY = 0.98
"""How much of its place a Liu–West move keeps. Less parts the copies further, and makes modes more Gaussian."""
_MEMORY_ON_THE_MOVE = 0.5
"""The same for a posterior that is travelling. It lives off the tail on one side, which must be filled again."""

_MOST_SWEEPS = 40
_MOVES_PER_PARTICLE = 1.5
"""The sweeps end once a particle has moved so often on average, and half a time more for each parameter."""
_FIRST_STRIDE = 1.7
"""Over √parameters. It is about 2.38/√2: the best random walk on a Gaussian, for a difference of two of its points."""
_STRIDE_SPREAD = 0.5
"""Each particle's stride varies by a log-normal factor of this width, so that some suit any shape."""
_WANTED_ACCEPTANCE = 0.3
_STRIDE_GAIN = 2
"""How fast the stride's logarithm follows the acceptance."""

# In every other sweep, each particle draws a number from 0 to 1, which picks its kind of proposal.
_MIRROR_BELOW = 0.3
_LEAP_BELOW = 0.5


def _liu_west(
    points: Array, groups: list[Array], space: ParameterSpace, rng: np.random.Generator, *, travelling: bool = False
) -> Array:
    """Liu and West's kernel, which needs no likelihood: it preserves only each mode's mean and covariance."""
    memory = _MEMORY_ON_THE_MOVE if travelling else _MEMORY
    moved = points.copy()
    for members in groups:
        mean = points[members].mean(axis=0)
        deviations = points[members] - mean
        covariance_root = np.linalg.qr(deviations, mode="r") / np.sqrt(len(members))
        noise = rng.standard_normal((len(members), len(covariance_root))) @ covariance_root
        moved[members] = mean + memory * deviations + np.sqrt(1 - memory**2) * noise
    return np.where(space.valid(moved)[:, None], moved, points)


def _metropolis(
    points: Array, groups: list[Array], target: LogDensity, space: ParameterSpace, rng: np.random.Generator
) -> Array:
    """Sweeps of Metropolis steps within each mode, and of jumps between modes, which keep their weights right."""
    count, parameters = points.shape
    logs = target(points)
    stride = _FIRST_STRIDE / np.sqrt(parameters)
    moves_per_particle = 0.0
    for sweep in range(_MOST_SWEEPS):
        steps = _steps_within_modes(points, groups, stride, rng)
        proposed, is_step = _with_jumps(points, steps, space, rng, jumping=sweep % 2 == 1)
        with np.errstate(invalid="ignore"):
            proposed_logs = target(proposed)
            log_uniform = -rng.exponential(size=count)
            accepted = proposed_logs - logs > log_uniform
        points = np.where(accepted[:, None], proposed, points)
        logs = np.where(accepted, proposed_logs, logs)

        acceptance = accepted[is_step].mean()
        stride *= np.exp(_STRIDE_GAIN * (acceptance - _WANTED_ACCEPTANCE))
        moves_per_particle += acceptance
        if moves_per_particle > _MOVES_PER_PARTICLE + parameters / 2:
            break
    return points


def _steps_within_modes(points: Array, groups: list[Array], stride: float, rng: np.random.Generator) -> Array:
    """Proposals by differential evolution: the difference of two particles in a mode has that mode's shape."""
    partners = np.empty((2, len(points)), int)
    for members in groups:
        partners[:, members] = rng.choice(members, (2, len(members)))
    first, second = points[partners]
    strides = stride * rng.lognormal(0, _STRIDE_SPREAD, (len(points), 1))
    return np.asarray(points + strides * (first - second))


def _with_jumps(
    points: Array, steps: Array, space: ParameterSpace, rng: np.random.Generator, *, jumping: bool
) -> tuple[Array, Array]:
    """If `jumping`, replaces some steps: by a mirror image, or by a leap across the gap between any two particles.

    Returns the proposals, and which are still steps: only those tune the stride.
    """
    count = len(points)
    uniform = rng.random(count) if jumping else np.ones(count)
    leaps = points + points[rng.permutation(count)] - points[rng.permutation(count)]
    mirror_images = space.mirrored(points, rng)
    is_mirrored = (uniform < _MIRROR_BELOW) & space.is_rotation.any()
    is_leap = (uniform > _MIRROR_BELOW) & (uniform < _LEAP_BELOW)
    proposed = np.where(is_mirrored[:, None], mirror_images, steps)
    proposed = np.where(is_leap[:, None], leaps, proposed)
    return proposed, uniform >= _LEAP_BELOW
