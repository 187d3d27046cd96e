"""What a feedback strategy may ask of a running estimate, whichever engine keeps it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.model.channels import TURNS, Channel, Term
from qec_insitu.model.codes import Code
from qec_insitu.model.settings import Rotation


class Belief(ABC):
    """A running estimate, with its `mean` and `sd` by name. `Posterior` is one."""

    code: Code
    channel: Channel
    _space: ChannelSpace

    @abstractmethod
    def update(self, syndrome: str, *, tau: float | None = None, omega_c: Rotation = 0.0) -> None:
        """Takes in one round."""

    @property
    @abstractmethod
    def _moments(self) -> Array:
        """The parameters' means, and their standard deviations."""

    @abstractmethod
    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        """Points from the posterior."""

    @property
    def mean(self) -> dict[str, float]:
        return dict(zip(self._space.names, self._moments[0].tolist(), strict=True))

    @property
    def sd(self) -> dict[str, float]:
        return dict(zip(self._space.names, self._moments[1].tolist(), strict=True))

    @property
    def _rotation(self) -> tuple[Any, Any]:
        """The mean and the standard deviation of the rotation, each in a form that omega_c takes."""
        moments, space = self._moments, self._space
        if space.names[0] == "omega" and space.alike:
            return moments.item(0, 0), moments.item(1, 0)
        mean, above = space.physics(np.cumsum(moments, axis=0))[..., TURNS]
        return mean, above - mean

    @property
    def _rate(self) -> Any:
        """The mean rate of X errors: a number, or one for each qubit."""
        if self._space.names[-1] == "gamma" and self._space.alike:
            return self._moments.item(0, -1)
        return self._space.physics(self._moments[:1])[0, :, Term.RATE_X]
