"""One run of the closed loop on a simulated device, scored against the device's true values."""

import copy
import itertools
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.belief import Belief, TrackedBelief, tracker_of
from qec_insitu.channels.estimate.bayes.posterior import Posterior
from qec_insitu.channels.estimate.bayes.trackers import QubitTracker
from qec_insitu.channels.estimate.optimize.priors import Priors
from qec_insitu.channels.estimate.optimize.space import ChannelSpace
from qec_insitu.channels.feedback.loop import steps
from qec_insitu.channels.feedback.strategies import Strategy
from qec_insitu.channels.model.channels import TURNS, Channel, terms_of, with_values
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.risk import risk
from qec_insitu.channels.model.settings import Rotation, Settings, settings_of_rounds
from qec_insitu.channels.simulate.devices import CircuitDevice, LikelihoodDevice, true_physics

DEVICES = {"likelihood": LikelihoodDevice, "circuit": CircuitDevice}

_ROUNDS_PER_SEGMENT = 4096
"""Rounds are scored together, which is quick, and in segments, which bounds the memory."""

_MISSED_SIGMAS = 6
"""A sound posterior is all but never this many of its standard deviations from the truth."""

# A run's independent streams of random numbers.
_DEVICE_STREAM = 0
_POSTERIOR_STREAM = 1


class LoopRun(NamedTuple):
    squared_errors: Array
    """[reported round, parameter]."""
    survival: Array
    """[reported round]: the probability of no uncorrectable error so far."""
    mean_risk: float
    missed: bool
    """Whether the posterior ended sure of values that are wrong."""


class _Segment(NamedTuple):
    """Some successive rounds."""

    settings: Settings
    means: Array
    """[round, parameter]: the posterior's, after the round."""
    physics: Array
    """[round, qubit, Term]: the device's, during the round. Without drift, one stands for them all."""


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """What all the runs share. It is sent to the workers."""

    code: Code
    truth: Channel
    """The values that it does not set are drawn for each device."""
    space: ChannelSpace
    priors: Priors
    strategy: Strategy
    rounds: int
    stride: int
    """One round in this many is reported, counting back from the last."""
    drift: float
    method: str
    device: str
    particles: int

    @property
    def is_reported(self) -> Array:
        """[round]."""
        rounds_left = np.arange(self.rounds)[::-1]
        return np.asarray(rounds_left % self.stride == 0)

    def run(self, seed: int) -> LoopRun:
        rng = np.random.default_rng(seed)
        channel = self._drawn_channel(rng)
        device_seed = parallel.chunk_seed(seed, _DEVICE_STREAM)
        device = DEVICES[self.device](self.code, channel, drift=self.drift, seed=device_seed)
        first_physics = true_physics(device)
        posterior_seed = parallel.chunk_seed(seed, _POSTERIOR_STREAM)
        posterior = self._new_posterior(posterior_seed)
        strategy = copy.deepcopy(self.strategy)  # It may keep state, and each run starts afresh.
        loop = steps(device, posterior, strategy, self.rounds, rng)

        is_reported = self.is_reported
        squared_errors = []
        risks_by_segment = []
        with self._global_seed(posterior_seed):
            for start, stop in parallel.spans(0, self.rounds, _ROUNDS_PER_SEGMENT):
                segment = self._record(itertools.islice(loop, stop - start), device, posterior)
                risks_by_segment.append(self._risks(segment, first_physics))
                errors = segment.means - self.space.points(segment.physics)
                squared_errors.append(errors[is_reported[start:stop]] ** 2)
        risks = np.concatenate(risks_by_segment)
        missed = (abs(errors[-1]) > _MISSED_SIGMAS * tracker_of(posterior).moments().sd).any()
        return LoopRun(
            np.concatenate(squared_errors), np.cumprod(1 - risks)[is_reported], float(risks.mean()), bool(missed)
        )

    def _drawn_channel(self, rng: np.random.Generator) -> Channel:
        (physics,) = self.space.physics(self.space.draw(1, rng))
        drawn = {name: physics[:, term].tolist() for name, term in terms_of(self.truth).items()}
        return with_values(self.truth, drawn | self.truth.values)

    def _new_posterior(self, seed: int) -> Belief:
        channel = self.space.channel
        if self.method == "qinfer":
            from qec_insitu.channels.estimate.bayes.qinfer import QInferTracker

            return TrackedBelief(QInferTracker(self.code, channel, self.priors, self.particles, self.drift, seed))
        if self.space.per_qubit:
            return TrackedBelief(QubitTracker(self.code, channel, self.priors, self.particles, self.drift, seed))
        return Posterior(self.code, channel, priors=self.priors, particles=self.particles, drift=self.drift, seed=seed)

    def _global_seed(self, seed: int) -> AbstractContextManager[None]:
        """Only QInfer needs one."""
        if self.method != "qinfer":
            return nullcontext()
        from qec_insitu.channels.estimate.bayes.qinfer import seeded

        return seeded(seed)

    def _record(
        self, rounds: Iterable[tuple[float, Rotation, str]], device: LikelihoodDevice, posterior: Belief
    ) -> _Segment:
        """Runs the rounds, and notes the state of the device and of the posterior at each."""
        tracker = tracker_of(posterior)
        taus = []
        rotations = []
        means = []
        physics = [true_physics(device)]
        for tau, omega_c, _ in rounds:
            taus.append(tau)
            rotations.append(omega_c)
            means.append(tracker.moments().mean.tolist())
            if self.drift:
                physics.append(true_physics(device))
        if self.drift:
            physics.pop()  # The device drifts after a round, so the last state belongs to the next segment.
        return _Segment(settings_of_rounds(taus, rotations), np.array(means), np.array(physics))

    def _risks(self, segment: _Segment, first_physics: Array) -> Array:
        """[round]. A rotation that has walked away is the first one with its control moved back."""
        felt = segment.settings.acting_on(self.truth, self.code.qubits)
        walked = (segment.physics - first_physics)[..., TURNS]
        return np.asarray(risk(self.code, first_physics[None], Settings(felt.tau, felt.omega_c - walked))[0])
