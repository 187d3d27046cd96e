"""A running estimate in which every qubit has its own parameters, at a cost that is linear in the qubits."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.estimate.bayes.belief import Belief
from qec_insitu.estimate.bayes.one_round import OneRound
from qec_insitu.estimate.bayes.particles import Cloud
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.space import Priors, family
from qec_insitu.model.channels import Channel
from qec_insitu.model.codes import Code
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.settings import Rotation, Settings


class QubitPosteriors(Belief):
    """A cloud for each qubit. A round updates each exactly, given the others; what it would correlate is dropped."""

    def __init__(self, code: Code, channel: Channel, priors: Priors, particles: int, drift: float, seed: int) -> None:
        self.code, self.channel, self._drift = code, channel, drift
        self._space = space = ChannelSpace(channel, code.qubits, Settings.one(1.0), priors, per_qubit=True)
        self._likelihood, rng = Likelihood(code, channel), np.random.default_rng(seed)
        self._clouds = []
        for qubit in range(code.qubits):
            own = {family(n): p for n, p, q in zip(space.names, space.priors, space.qubit, strict=True) if q == qubit}
            self._clouds.append(Cloud(ChannelSpace(channel, 1, space.settings, own), particles, rng))
        self._round = OneRound(self._likelihood, self._clouds[0].space, particles)

    def update(self, syndrome: str, *, tau: float | None = None, omega_c: Rotation = 0.0) -> None:
        rows = np.broadcast_to(self._round.setting(tau, omega_c).omega_c[0], (self.code.qubits, 3)).tolist()
        controls = [[row] if any(row[1:]) else row[0] for row in rows]
        errors = [
            self._round.errors(c.columns, tau, control) for c, control in zip(self._clouds, controls, strict=True)
        ]
        average = np.zeros((1, self.code.qubits, 4))
        for qubit, (cloud, own) in enumerate(zip(self._clouds, errors, strict=True)):
            average[0, qubit, : len(own)] = own @ cloud.weights
        # The likelihood is linear in one qubit's error probabilities, so its slopes are that qubit's evidence.
        (evidence,) = self._likelihood.trellis.slopes(average, np.zeros(1, int), self._round.bits(syndrome))
        for cloud, own, slopes in zip(self._clouds, errors, evidence, strict=True):
            if cloud.weigh(slopes[: len(own)] @ own):
                cloud.renew(None)
            if self._drift:
                cloud.diffuse(self._drift)

    @property
    def _moments(self) -> Array:
        return np.array([cloud.moments for cloud in self._clouds]).transpose(1, 2, 0).reshape(2, -1)

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.stack([rng.choice(c.points, count, p=c.weights) for c in self._clouds], axis=2).reshape(count, -1)
