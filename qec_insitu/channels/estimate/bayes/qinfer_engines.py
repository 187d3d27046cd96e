"""QInfer's updater in place of our own: a round at a time, or for all the counts at once."""

from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.particles import Cloud, Moments, particle_count
from qec_insitu.channels.estimate.bayes.qinfer import PriorDistribution, QInferModel
from qec_insitu.channels.estimate.bayes.qinfer_import import FiniteOutcomeModel, qinfer, seeded
from qec_insitu.channels.estimate.bayes.tempering import check_some_survive, tempering_step
from qec_insitu.channels.estimate.bayes.tracker import Tracker
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.channels.estimate.optimize.priors import Priors
from qec_insitu.channels.estimate.optimize.time_unit import space_before_data
from qec_insitu.channels.estimate.results.details import PosteriorSample
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.settings import Rotation, Settings


class QInferTracker(Tracker):
    """QInfer's own updater and resampler. Run it within `seeded`."""

    def __init__(self, code: Code, channel: Channel, priors: Priors, particles: int, drift: float, seed: int) -> None:
        super().__init__(code, space_before_data(channel, code.qubits, priors))
        model = QInferModel(code, channel)
        self._drift = drift
        self._fields = model.expparams_dtype
        self._updater = qinfer.SMCUpdater(model, particle_count(particles), model.prior(priors, seed=seed))
        self._cached_moments: Moments | None = None

    def update(self, syndrome: str, tau: float | None, omega_c: Rotation) -> None:
        rotation = [omega_c, 0, 0] if isinstance(omega_c, float) else Settings.one(tau, omega_c).omega_c[0, 0]
        controls = (tau, *rotation)[: len(self._fields)]
        self._updater.update(int(syndrome, 2), np.array([controls], self._fields))
        if self._drift:
            points = self._updater.particle_locations
            points += self._drift * self.space.is_rotation * np.random.standard_normal(points.shape)
        self._cached_moments = None

    def moments(self) -> Moments:
        if self._cached_moments is None:
            variance = abs(np.diag(self._updater.est_covariance_mtx()))  # Rounding can make it negative.
            self._cached_moments = Moments(mean=self._updater.est_mean(), sd=np.sqrt(variance))
        return self._cached_moments

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.asarray(self._updater.sample(count))


def sample_with_qinfer(objective: CountsObjective, particles: int, seed: int) -> PosteriorSample:
    """QInfer's weights are linear, and survive only a small power of the likelihood at a time."""
    space = objective.space
    rng = np.random.default_rng(seed)
    model = _GivenLikelihoods(space)
    cloud = Cloud(space, particles, rng)
    power_left = 1.0
    log_evidence = 0.0

    def log_density_so_far(points: Array) -> Array:
        return space.log_prior(points) + (1 - power_left) * objective.log_likelihood(points)

    def resampler(_model: Any, weights: Array, points: Array, **_options: Any) -> tuple[Array, Array]:
        """QInfer's default, Liu and West's, drops modes and biases the evidence over so many steps."""
        cloud.place(points, weights)
        cloud.renew(log_density_so_far)
        return cloud.weights.copy(), cloud.points.copy()

    with seeded(seed):
        updater = qinfer.SMCUpdater(model, len(cloud.weights), PriorDistribution(space, rng), resampler=resampler)
        while power_left > 0:
            logs = objective.log_likelihood(updater.particle_locations)
            check_some_survive(logs)
            step = tempering_step(np.log(updater.particle_weights), logs, most=power_left)
            power_left -= step
            # The largest likelihood is scaled to 1, and that factor goes straight into the evidence.
            model.likelihoods = np.exp(step * (logs - logs.max()))
            updater.update(0, np.zeros(1, model.expparams_dtype), check_for_resample=False)
            log_evidence += step * logs.max() + np.log(np.ravel(updater.normalization_record[-1])[0])
            if power_left > 0:
                updater.resample()
    return PosteriorSample(updater.particle_locations, updater.particle_weights, float(log_evidence))


class _GivenLikelihoods(FiniteOutcomeModel):
    """A model of one datum, whose likelihoods[particle] the caller sets before each update."""

    is_n_outcomes_constant = True

    def __init__(self, space: ChannelSpace) -> None:
        self._space = space
        self.likelihoods = np.empty(0)
        super().__init__()

    @property
    def n_modelparams(self) -> int:
        return len(self._space.names)

    @property
    def expparams_dtype(self) -> list[tuple[str, str]]:
        return [("unused", "float")]

    def n_outcomes(self, expparams: Any) -> int:
        return 1

    def are_models_valid(self, modelparams: Array) -> Array:
        return self._space.valid(modelparams)

    def likelihood(self, outcomes: Any, modelparams: Array, expparams: Array) -> Array:
        return self.likelihoods[None, :, None]
