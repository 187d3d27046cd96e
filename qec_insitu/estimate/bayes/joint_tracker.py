"""The engine of `Posterior`: one cloud of particles over all the parameters."""

import math

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.records.counts import Counts
from qec_insitu.estimate.bayes.moves import LogDensity
from qec_insitu.estimate.bayes.one_round import OneRound
from qec_insitu.estimate.bayes.particles import Cloud, Moments
from qec_insitu.estimate.bayes.past import Past
from qec_insitu.estimate.bayes.tracker import Tracker
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.estimate.optimize.design import information_per_round
from qec_insitu.estimate.optimize.ridges import generic_point, hidden_directions
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.settings import Rotation

_PROBES = 4
"""About so many particles are asked whether a syndrome is possible at all."""


class JointTracker(Tracker):
    """With `drift`, each rotation rate walks at random by that much a round."""

    def __init__(
        self, likelihood: Likelihood, space: ChannelSpace, particles: int, drift: float, rng: np.random.Generator
    ) -> None:
        super().__init__(likelihood.code, space)
        self.likelihood = likelihood
        self.drift = drift
        self.cloud = Cloud(space, particles, rng)
        self._one_round = OneRound(likelihood, space, len(self.cloud.weights))
        # Under drift, past rounds speak of values that have since moved.
        self.past = Past(self._one_round, keep=not drift)

    def update(self, syndrome: str, tau: float | None, omega_c: Rotation) -> None:
        cloud = self.cloud
        needs_renewing = cloud.weigh(self._one_round.likelihoods(cloud.columns, syndrome, tau, omega_c))
        self.past.add_round(syndrome, tau, omega_c)
        if needs_renewing:
            cloud.renew(self._log_density())
        if self.drift:
            cloud.diffuse(self.drift)

    def update_counts(self, counts: Counts) -> None:
        """Takes in many rounds, with their settings as the channel feels them. Any drift comes after them all."""
        cloud = self.cloud
        objective = CountsObjective(self.likelihood, self.space, counts)
        objective.check_possible(cloud.points[:: len(cloud.weights) // _PROBES])
        cloud.temper(objective.log_likelihood, self._log_density())
        self.past.add_counts(counts)
        if self.drift:
            cloud.diffuse(self.drift * math.sqrt(counts.rounds))

    def moments(self) -> Moments:
        return self.cloud.moments

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.cloud.draw(count, rng)

    def is_identifiable(self) -> bool:
        """Whether the settings so far would determine every parameter, given enough rounds."""
        if not self.past.settings:
            return False
        near_mean = generic_point(self.space, self.cloud.moments.mean)
        information = information_per_round(self.likelihood, self.space, near_mean, self.past.settings_seen())
        return not hidden_directions(information.sum(axis=0), self.space.scale).size

    def _log_density(self) -> LogDensity | None:
        """Of the posterior so far, if its rounds were kept."""
        parts = self.past.counts()
        if parts is None:
            return None
        if not parts:
            return self.space.log_prior
        return CountsObjective(self.likelihood, self.space, Counts.total(parts)).log_posterior
