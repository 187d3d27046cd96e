"""What a feedback strategy may ask of a running estimate, whichever engine keeps it."""

from abc import ABC, abstractmethod

from qec_insitu.channels.estimate.bayes.tracker import Tracker
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.settings import Rotation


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
