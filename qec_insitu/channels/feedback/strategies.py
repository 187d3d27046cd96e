"""Strategies: each picks a round's length and counter-rotation from the current estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from qec_insitu.channels.estimate.bayes.belief import Belief, tracker_of
from qec_insitu.channels.feedback.risk_budget import RiskBudget
from qec_insitu.channels.model.settings import Rotation
from qec_insitu.errors import InputError

PAPER_TAU = 0.718
"""The paper's round length, at which its prior has a mean risk of 0.05."""
PAPER_LONGEST_TAU = 100.0
"""The paper's random round lengths are uniform up to this."""
_DEFAULT_RISK = 0.0025
"""A larger risk budget learns faster, and loses the logical qubit sooner."""


class Strategy(Protocol):
    """What picks the controls in a closed loop: any object with this one method."""

    def choose(self, posterior: Belief, rng: np.random.Generator) -> tuple[float, Rotation]:
        """Picks the next round's controls.

        Args:
            posterior: The estimate so far. Its `mean` and `sd` give each parameter by name.
            rng: The source for any random choice, so that a seeded loop is repeatable.

        Returns:
            tau, in the device's unit of time, and omega_c, in radians per that unit: one about x, a list by qubit, or
            rows of (x, y, z).
        """


@dataclass(frozen=True)
class PaperStrategy:
    """The paper's strategies: a fixed or a random round length, with or without a counter-rotation."""

    tau: float
    random: bool
    cancel: bool

    def choose(self, posterior: Belief, rng: np.random.Generator) -> tuple[float, Rotation]:
        tau = self.tau * rng.random() if self.random else self.tau
        if not self.cancel:
            return tau, 0.0
        # Cancelling the mean exactly would leave the syndromes blind to the rotation.
        mean, sd = tracker_of(posterior).rotation_and_sd()
        return tau, mean - sd


class _Named(NamedTuple):
    default_tau: float
    """In the paper's unit of time."""
    make: Callable[[float, float], Strategy]
    """From tau and the risk."""


STRATEGIES = {
    "none": _Named(PAPER_TAU, lambda tau, risk: PaperStrategy(tau, random=False, cancel=False)),
    "unitary": _Named(PAPER_TAU, lambda tau, risk: PaperStrategy(tau, random=False, cancel=True)),
    "tau": _Named(PAPER_LONGEST_TAU, lambda tau, risk: PaperStrategy(tau, random=True, cancel=False)),
    "unitary_tau": _Named(PAPER_LONGEST_TAU, lambda tau, risk: PaperStrategy(tau, random=True, cancel=True)),
    "budget": _Named(PAPER_LONGEST_TAU, lambda tau, risk: RiskBudget(risk, tau)),
}


def as_strategy(strategy: Strategy | str, tau: float | None, risk: float | None, time_unit: float = 1.0) -> Strategy:
    """`tau` is the round's length, or for a strategy that varies it, the longest. Its default is in `time_unit`."""
    if risk is not None and strategy != "budget":
        raise InputError("only the strategy budget keeps to a risk.")
    if tau is not None and not (0 < tau < np.inf and isinstance(strategy, str)):
        raise InputError(f"tau must be above 0, and goes with a named strategy; it is {tau}.")
    if not isinstance(strategy, str):
        return strategy
    if strategy not in STRATEGIES:
        raise InputError(f"{strategy!r} is no strategy. Choose from {', '.join(STRATEGIES)}.")
    named = STRATEGIES[strategy]
    return named.make(float(tau or named.default_tau * time_unit), _DEFAULT_RISK if risk is None else risk)
