"""What every engine behind a running estimate offers to the rest of the package."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.particles import Moments
from qec_insitu.channels.estimate.checking.validation import Validation
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.model.channels import TURNS, Term
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.physics import rotation_axes
from qec_insitu.channels.model.settings import Rotation


class Tracker(ABC):
    """Keeps a posterior up to date, a round at a time. Users see it as a `Belief`.

    Attributes:
        time_unit: A typical round's length, if anything has said what unit time is in.
        drift: The standard deviation by which each rotation rate walks in a round.
    """

    time_unit: float | None = None
    drift: float = 0.0

    def __init__(self, code: Code, space: ChannelSpace) -> None:
        self.code = code
        self.space = space
        # Strategies ask every round, so the usual bitflip is answered in plain floats, with no array made.
        self._omega_is_first = (
            space.qubits_alike and space.terms[0] is Term.TURN_X and len(rotation_axes(space.channel)) == 1
        )
        self._gamma_is_last = space.qubits_alike and space.terms[-1] is Term.RATE_X

    @abstractmethod
    def update(self, syndrome: str, tau: float | None, omega_c: Rotation) -> None:
        """Takes in one round."""

    @abstractmethod
    def moments(self) -> Moments:
        """Of the space's parameters. The next update may overwrite them."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """[point, parameter], from the posterior."""

    def validation(self) -> Validation | None:
        """Tests the posterior against its own rounds. It is None if there are none, or they are not kept."""
        return None

    def settle(self, time_unit: float) -> None:
        """Fixes the unit of time, and with it any default priors, which a strategy's choices must not then move."""
        self.time_unit = time_unit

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
