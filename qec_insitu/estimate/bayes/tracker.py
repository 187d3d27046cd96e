"""What every engine behind a running estimate offers to the rest of the package."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.estimate.bayes.particles import Moments
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.model.channels import TURNS, Term
from qec_insitu.model.codes import Code
from qec_insitu.model.settings import Rotation


class Tracker(ABC):
    """Keeps a posterior up to date, a round at a time. Users see it as a `Belief`."""

    def __init__(self, code: Code, space: ChannelSpace) -> None:
        self.code = code
        self.space = space
        # Strategies ask every round, so the usual bitflip is answered in plain floats, with no array made.
        self._omega_is_first = space.qubits_alike and space.names[0] == "omega"
        self._gamma_is_last = space.qubits_alike and space.names[-1] == "gamma"

    @abstractmethod
    def update(self, syndrome: str, tau: float | None, omega_c: Rotation) -> None:
        """Takes in one round."""

    @abstractmethod
    def moments(self) -> Moments:
        """Of the space's parameters. The next update may overwrite them."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """[point, parameter], from the posterior."""

    def rotation_and_sd(self) -> tuple[Any, Any]:
        """The mean rotation and its standard deviation, as omega_c takes them: floats, or arrays [qubit, axis]."""
        moments = self.moments()
        if self._omega_is_first:
            return moments.mean.item(0), moments.sd.item(0)
        points = np.array([moments.mean, moments.mean + moments.sd])
        rotation, one_sd_above = self.space.physics(points)[..., TURNS]
        return rotation, one_sd_above - rotation

    def flip_rate(self) -> Any:
        """The mean rate of X errors: a float, or an array [qubit]."""
        mean = self.moments().mean
        if self._gamma_is_last:
            return mean.item(-1)
        return self.space.physics_at(mean)[:, Term.RATE_X]
