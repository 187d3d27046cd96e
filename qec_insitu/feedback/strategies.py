"""Strategies: each picks a round's length and counter-rotation from the current estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qec_insitu.errors import InputError
from qec_insitu.estimate.bayes.belief import Belief
from qec_insitu.feedback.risk_budget import RiskBudget
from qec_insitu.model.settings import Rotation

PAPER_TAU = 0.718
PAPER_LONGEST_TAU = 100.0


class Strategy(Protocol):
    """What picks the controls in a closed loop."""

    def choose(self, posterior: Belief, rng: np.random.Generator) -> tuple[float, Rotation]:
        """The next round's tau and omega_c. `posterior.mean` and `posterior.sd` give the estimate by name."""


@dataclass(frozen=True)
class Simple:
    """The paper's strategies: a fixed or a random round length, with or without a counter-rotation."""

    tau: float
    random: bool
    cancel: bool

    def choose(self, posterior: Belief, rng: np.random.Generator) -> tuple[float, Rotation]:
        tau = self.tau * rng.random() if self.random else self.tau
        if not self.cancel:
            return tau, 0.0
        # Cancelling the mean exactly would leave the syndromes blind to the rotation.
        mean, sd = posterior._rotation
        return tau, mean - sd


STRATEGIES: dict[str, Callable[[float | None, float | None], Strategy]] = {
    "none": lambda tau, risk: Simple(tau or PAPER_TAU, random=False, cancel=False),
    "unitary": lambda tau, risk: Simple(tau or PAPER_TAU, random=False, cancel=True),
    "tau": lambda tau, risk: Simple(tau or PAPER_LONGEST_TAU, random=True, cancel=False),
    "unitary_tau": lambda tau, risk: Simple(tau or PAPER_LONGEST_TAU, random=True, cancel=True),
    "budget": lambda tau, risk: RiskBudget(0.0025 if risk is None else risk, tau or PAPER_LONGEST_TAU),
}


def as_strategy(strategy: Strategy | str, tau: float | None, risk: float | None) -> Strategy:
    """`tau` is the round's length, or for a strategy that varies it, the longest."""
    if risk is not None and strategy != "budget":
        raise InputError("only the strategy budget keeps to a risk.")
    if tau is not None and not (0 < tau < np.inf and isinstance(strategy, str)):
        raise InputError(f"tau must be above 0, and goes with a named strategy; it is {tau}.")
    if not isinstance(strategy, str):
        return strategy
    if strategy not in STRATEGIES:
        raise InputError(f"{strategy!r} is no strategy. Choose from {', '.join(STRATEGIES)}.")
    return STRATEGIES[strategy](tau and float(tau), risk)
