"""A running estimate in which every qubit has its own parameters, at a cost that is linear in the qubits."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.belief import Tracker
from qec_insitu.channels.estimate.bayes.one_round import OneRound
from qec_insitu.channels.estimate.bayes.particles import Cloud, MeanAndSd
from qec_insitu.channels.estimate.optimize.priors import Priors
from qec_insitu.channels.estimate.optimize.space import ChannelSpace, space_before_data
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.settings import Rotation


class QubitTracker(Tracker):
    """A cloud for each qubit. A round updates each exactly, given the others; what it would correlate is dropped.

    The space's parameters run through the qubits for one family, and then for the next: omega_0, omega_1, gamma_0, ...
    """

    def __init__(self, code: Code, channel: Channel, priors: Priors, particles: int, drift: float, seed: int) -> None:
        super().__init__(code, space_before_data(channel, code.qubits, priors, per_qubit=True), drift)
        self._likelihood = Likelihood(code, channel)
        rng = np.random.default_rng(seed)
        spaces = [self._space_of(qubit) for qubit in range(code.qubits)]
        self._clouds = [Cloud(space, particles, rng) for space in spaces]
        # The qubits' spaces differ only in their priors, so one serves to work out the errors of all.
        self._one_round = OneRound(self._likelihood, spaces[0], particles)

    def _space_of(self, qubit: int) -> ChannelSpace:
        whole = self.space
        parameters = zip(whole.families, whole.priors, whole.qubit_of, strict=True)
        priors = {family: prior for family, prior, owner in parameters if owner == qubit}
        return ChannelSpace(whole.channel, 1, whole.settings, priors)

    def update(self, syndrome: str, tau: float | None, omega_c: Rotation) -> None:
        errors = [
            self._one_round.errors(cloud.columns, tau, control)
            for cloud, control in zip(self._clouds, self._controls_by_qubit(tau, omega_c), strict=True)
        ]
        # The likelihood is linear in one qubit's error probabilities, so its derivatives are that qubit's evidence.
        bits = self._one_round.bits(syndrome)
        (evidence,) = self._likelihood.trellis.gradients(self._mean_errors(errors), np.zeros(1, int), bits)
        for cloud, own_errors, own_evidence in zip(self._clouds, errors, evidence, strict=True):
            needs_renewing = cloud.weigh(own_evidence[: len(own_errors)] @ own_errors)
            if needs_renewing:
                cloud.renew(target=None)
            if self.drift:
                cloud.diffuse(self.drift)

    def _controls_by_qubit(self, tau: float | None, omega_c: Rotation) -> list[Rotation]:
        """A plain number where the rotation is about x alone, since that takes the fast path."""
        rotations = self._one_round.setting(tau, omega_c).omega_c[0]
        by_qubit = np.broadcast_to(rotations, (self.code.qubits, 3)).tolist()
        return [[[x, y, z]] if y or z else x for x, y, z in by_qubit]

    def _mean_errors(self, errors: list[Array]) -> Array:
        """[1, qubit, Pauli], from each qubit's errors[Pauli, particle]."""
        mean = np.zeros((1, self.code.qubits, 4))
        for qubit, (cloud, own_errors) in enumerate(zip(self._clouds, errors, strict=True)):
            mean[0, qubit, : len(own_errors)] = own_errors @ cloud.weights
        return mean

    def moments(self) -> MeanAndSd:
        return MeanAndSd(
            mean=np.array([cloud.moments.mean for cloud in self._clouds]).T.ravel(),
            sd=np.array([cloud.moments.sd for cloud in self._clouds]).T.ravel(),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        by_qubit = [cloud.draw(count, rng) for cloud in self._clouds]
        return np.stack(by_qubit, axis=2).reshape(count, -1)
