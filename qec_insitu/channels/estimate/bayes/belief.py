"""A running estimate: the engine that keeps it, what a strategy may ask of it, and its test of itself."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.particles import MeanAndSd
from qec_insitu.channels.estimate.optimize.priors import Normal, Prior, extent_of
from qec_insitu.channels.estimate.optimize.space import ChannelSpace
from qec_insitu.channels.estimate.validation import Validation
from qec_insitu.channels.model.channels import TURNS, Channel, Term, rotation_axes
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.settings import Rotation
from qec_insitu.errors import warn


class Tracker(ABC):
    """Keeps a posterior up to date, a round at a time. Users see it as a `Belief`.

    Attributes:
        time_unit: A typical round's length, if anything has said what unit time is in.
        drift: The standard deviation by which each rotation rate walks in a round.
    """

    time_unit: float | None = None

    def __init__(self, code: Code, space: ChannelSpace, drift: float) -> None:
        self.code = code
        self.drift = drift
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
    def moments(self) -> MeanAndSd:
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


class Belief(ABC):
    """A running estimate, with its `mean` and `sd` by name. A strategy is handed one, and `Posterior` is one.

    Attributes:
        code: The code whose syndromes it takes in.
        channel: The channel whose unset parameters it estimates.
    """

    code: Code
    channel: Channel
    _tracker: Tracker

    @abstractmethod
    def update(self, syndrome: str, *, tau: float | None = None, omega_c: Rotation = 0.0) -> None:
        """Takes in one round.

        Args:
            syndrome: Text of 0 and 1, with a bit for each stabilizer.
            tau: The round's length, in any one unit of time. A channel of probabilities alone needs none.
            omega_c: Its counter-rotation, in radians per that unit: one about x, a list by qubit, or rows of (x, y, z).

        Raises:
            InputError: The syndrome or a control is malformed, or the syndrome is impossible under the channel.
        """

    @property
    def mean(self) -> dict[str, float]:
        """Each parameter's posterior mean, by name."""
        return self._tracker.space.named(self._tracker.moments().mean)

    @property
    def sd(self) -> dict[str, float]:
        """Each parameter's posterior standard deviation, by name."""
        return self._tracker.space.named(self._tracker.moments().sd)


class TrackedBelief(Belief):
    """The public face of a tracker."""

    def __init__(self, tracker: Tracker) -> None:
        self.code = tracker.code
        self.channel = tracker.space.channel
        self._tracker = tracker

    def update(self, syndrome: str, *, tau: float | None = None, omega_c: Rotation = 0.0) -> None:
        self._tracker.update(syndrome, tau, omega_c)


def tracker_of(belief: Belief) -> Tracker:
    """The engine behind a belief, for the package's own strategies."""
    return belief._tracker  # noqa: SLF001 (our own class)


# The test of itself.

_TAIL_SIGMAS = 4
"""If a normal prior is right, the posterior mean gets so far from its centre less than once in 10,000 times."""
_NARROW_PARTS = 50
"""A posterior is narrow once its standard deviation is below one part in this many of the prior's extent."""
_PRESSED_SIGMAS = 2
"""A narrow posterior whose mean is this near to the prior's edge is pressed against it."""


def check_posterior(tracker: Tracker) -> Validation | None:
    """Its goodness of fit. Warns if that fails, or if a prior seems to exclude the data."""
    validation = tracker.validation()
    if validation is not None and not validation.agrees:
        warn(
            f"the posterior does not fit its own rounds (p = {validation.p_value:.1g}). Do the priors allow for the "
            "true values, and is the channel the right one?"
        )
    space = tracker.space
    mean, sd = tracker.moments()
    for index, (name, prior) in enumerate(zip(space.names, space.priors, strict=True)):
        if tracker.drift and space.is_rotation[index] and isinstance(prior, Normal):
            continue  # That prior is of where the walk began, and holds nothing back.
        if _is_pressed_against(prior, mean[index], sd[index], space.low[index], space.high[index]):
            warn(f"the prior {name}={prior} seems to exclude the data: the posterior is pressed against its edge.")
        elif isinstance(prior, Normal) and (sigmas := abs(mean[index] - prior.mean) / prior.sd) > _TAIL_SIGMAS:
            warn(f"the data have drawn {name} {sigmas:.1f} σ into the tail of its prior {prior}, which holds it back.")
    return validation


def _is_pressed_against(prior: Prior, mean: float, sd: float, lowest: float, highest: float) -> bool:
    """Data that a prior excludes press the particles against its edge, or far into its tail.

    An edge at the parameter's own bound, `lowest` or `highest`, excludes nothing.
    """
    low, high = extent_of(prior)
    is_narrow = sd < (high - low) / _NARROW_PARTS
    margin = _PRESSED_SIGMAS * sd if is_narrow else 0.0
    pressed_down = mean < low + margin and low > lowest
    pressed_up = mean > high - margin and high < highest
    return pressed_down or pressed_up
