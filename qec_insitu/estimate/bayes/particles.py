"""A cloud of weighted particles: sequential Monte Carlo, with tempering steered by the effective sample size."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.compiled import vector_kernel
from qec_insitu.errors import whole
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.counts_objective import ImpossibleData

LogLikelihood: TypeAlias = Callable[[Array], Array]

_KEEP = 0.5
"""The share of effective particles below which the cloud is renewed."""
_MEMORY = 0.98
"""How much of its place a particle keeps in a move that cannot consult the likelihood."""
_MOST_MOVES = 40


def particle_count(particles: int) -> int:
    limits.PARTICLES.check(count := whole("particles", particles, 10), "the posterior")
    return count


class Cloud:
    def __init__(self, space: ChannelSpace, particles: int, rng: np.random.Generator) -> None:
        self.space, self.rng, self.log_evidence = space, rng, 0.0
        self.moments = np.empty((2, len(space.names)))
        """The means, and the standard deviations."""
        self.place(space.draw(particle_count(particles), rng))

    def place(self, points: Array, weights: Array | None = None) -> None:
        self.columns = np.ascontiguousarray(points.T)
        """[parameter, particle], as the vector units want it."""
        self.weights = np.full(len(points), 1 / len(points)) if weights is None else weights
        self.moments[0] = self.columns @ self.weights
        self.moments[1] = np.sqrt((self.columns - self.moments[0, :, None]) ** 2 @ self.weights)

    @property
    def points(self) -> Array:
        return self.columns.T

    def weigh(self, likelihoods: Array) -> bool:
        """Takes in one round, whose likelihood is safe without logarithms. Says whether the cloud needs renewing."""
        total, effective = _weigh(self.weights, likelihoods, self.columns, self.moments)
        if not total > 0:
            raise ImpossibleData("this syndrome is impossible under the channel, with its fixed values and priors.")
        self.log_evidence += math.log(total)
        return effective < _KEEP

    def temper(self, new: LogLikelihood, old: LogLikelihood | None) -> None:
        """Takes in any amount of data, by raising its likelihood to a power that grows to 1.

        `old` is the log density so far. Without it, moves only preserve each mode's mean and covariance.
        """
        logs, power = new(self.points), 0.0
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights)
        if not np.isfinite(log_weights + logs).any():
            raise ImpossibleData(
                "the data are impossible everywhere in the prior. Widen it, or choose another channel."
            )
        while power < 1:
            step = tempering_step(log_weights, logs, 1 - power, _KEEP)
            power = 1.0 if step >= 1 - power else power + step
            log_weights = log_weights + step * logs
            weights = np.exp(log_weights - log_weights.max())
            self.log_evidence += float(log_weights.max() + np.log(weights.sum()))
            self.place(self.points, weights / weights.sum())
            if power < 1 or effective_share(log_weights) < _KEEP:
                self.renew(None if old is None else partial(_tempered, old, new, power))
                logs = new(self.points) if power < 1 else logs
                log_weights = np.log(self.weights)

    def renew(self, target: LogLikelihood | None) -> None:
        """Resamples, and moves the copies apart: by Metropolis steps if the log density is known."""
        positions = (np.arange(len(self.weights)) + self.rng.random()) / len(self.weights)
        points = self.points[np.searchsorted(np.cumsum(self.weights)[:-1], positions, side="right")]
        groups = modes(points)
        self.place(self._shake(points, groups) if target is None else self._metropolis(points, groups, target))

    def diffuse(self, sd: float) -> None:
        """Lets each rotation rate take a step of a random walk."""
        for row in np.flatnonzero(self.space.turns):
            self.columns[row] += sd * self.rng.standard_normal(len(self.weights))

    def _shake(self, points: Array, groups: list[Array]) -> Array:
        """Liu and West's kernel, within each mode so that modes do not smear into each other."""
        moved = points.copy()
        for members in groups:
            mean = points[members].mean(axis=0)
            deviations = points[members] - mean
            root = np.linalg.qr(deviations, mode="r") / np.sqrt(len(members))
            noise = self.rng.standard_normal((len(members), len(root))) @ root
            moved[members] = mean + _MEMORY * deviations + np.sqrt(1 - _MEMORY**2) * noise
        return np.where(self.space.valid(moved)[:, None], moved, points)

    def _metropolis(self, points: Array, groups: list[Array], target: LogLikelihood) -> Array:
        """Differential evolution: the difference of two particles in a mode has that mode's shape."""
        rng, (count, size) = self.rng, points.shape
        heights, stride, accepted = target(points), 1.7 / np.sqrt(size), 0.0
        for move in range(_MOST_MOVES):
            pairs = np.empty((2, count), int)
            for members in groups:
                pairs[:, members] = rng.choice(members, (2, len(members)))
            proposal = points + stride * rng.lognormal(0, 0.5, (count, 1)) * (points[pairs[0]] - points[pairs[1]])
            # Some leap instead, to a mirror image or by the gap between two modes, which keeps their weights right.
            kind = rng.random((count, 1)) if move % 2 else np.ones((count, 1))
            leap = points + points[rng.permutation(count)] - points[rng.permutation(count)]
            proposal = np.where(kind < 0.3 * self.space.turns.any(), self.space.mirrored(points, rng), proposal)
            proposal = np.where((kind > 0.3) & (kind < 0.5), leap, proposal)
            with np.errstate(invalid="ignore"):
                reached = target(proposal)
                taken = reached - heights > -rng.exponential(size=count)
            points = np.where(taken[:, None], proposal, points)
            heights = np.where(taken, reached, heights)
            rate = taken[kind[:, 0] >= 0.5].mean()
            stride, accepted = stride * np.exp(2 * (rate - 0.3)), accepted + rate
            if accepted > 1.5 + size / 2:
                break
        return points


def _tempered(old: LogLikelihood, new: LogLikelihood, power: float, points: Array) -> Array:
    return old(points) + power * new(points)


def effective_share(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def tempering_step(log_weights: Array, logs: Array, most: float, keep: float) -> float:
    """The largest power of the likelihood, up to `most`, that leaves the share `keep` of the effective particles."""
    floor = keep * effective_share(np.where(np.isfinite(logs), log_weights, -np.inf))
    if effective_share(log_weights + most * logs) >= floor:
        return most
    low, high = np.log(most) - 60, np.log(most)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if effective_share(log_weights + np.exp(middle) * logs) >= floor else (low, middle)
    return float(np.exp(low))


def modes(points: Array) -> list[Array]:
    """The members of each cluster, found by cutting at wide gaps along one parameter after another."""
    least = max(len(points) // 50, 2 * points.shape[1] + 2)
    found = []
    pending = [np.arange(len(points))]
    while pending:
        members = pending.pop()
        order = np.argsort(points[members], axis=0)
        inner = np.take_along_axis(points[members], order, axis=0)[least - 1 : len(members) - least + 1]
        # Among few points, gaps are wide by chance.
        widest = max(0.05, 60 / len(members)) * (inner[-1] - inner[0]) if len(inner) > 1 else 0
        gaps = np.diff(inner, axis=0) / np.where(widest, widest, np.inf)
        if not gaps.size or gaps.max() <= 1:
            found.append(members)
            continue
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        pending += np.split(members[order[:, column]], [row + least])
    return found


@vector_kernel
def _weigh(weights: Array, likelihoods: Array, columns: Array, moments: Array) -> tuple[float, float]:
    """Updates the weights and the moments. Gives the round's probability and the share of effective particles."""
    total = squares = 0.0
    for i in range(len(weights)):
        product = weights[i] * likelihoods[i]
        total += product
        squares += product * product
    if not total > 0:
        return 0.0, 0.0
    for i in range(len(weights)):
        weight = weights[i] * likelihoods[i] / total
        weights[i] = weight if weight > 1e-150 else 0.0  # Subnormal numbers are a hundred times slower.
    for k in range(len(columns)):
        column, before, shift, spread = columns[k], moments[0, k], 0.0, 0.0
        for i in range(len(weights)):
            shift += weights[i] * (column[i] - before)
            spread += weights[i] * (column[i] - before) ** 2
        moments[0, k], moments[1, k] = before + shift, np.sqrt(max(spread - shift * shift, 0.0))
    return total, total * total / squares / len(weights)
