"""Strategies: each picks a round's length and counter-rotation from the current estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import betaincinv

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.belief import Belief, Tracker, tracker_of
from qec_insitu.channels.estimate.optimize.objective import TINY
from qec_insitu.channels.estimate.optimize.priors import Normal
from qec_insitu.channels.model.channels import TURNS, Channel, is_like_bitflip, rotation_axes
from qec_insitu.channels.model.codes import PAULI_X, Code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.logicals import distance
from qec_insitu.channels.model.risk import risk
from qec_insitu.channels.model.settings import ABOUT_X, Rotation, Settings
from qec_insitu.errors import InputError

PAPER_TAU = 0.718
"""The paper's round length, at which its prior has a mean risk of 0.05."""
PAPER_LONGEST_TAU = 100.0
"""The paper's random round lengths are uniform up to this."""
OMEGA_PRIOR = Normal(1, 0.1)
GAMMA_PRIOR = Normal(0.01, 0.001)
"""The paper's priors, in its unit of time."""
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


# The strategy that learns the most within a risk budget: a probability of an uncorrectable error for each round.

# A search costs as much as many rounds, and the posterior changes ever more slowly. So the next one comes when the
# rounds have grown by a fraction 1/_SEARCH_AFTER_PART, and by _FEWEST_ROUNDS_PER_SEARCH at least.
_SEARCH_AFTER_PART = 8
_FEWEST_ROUNDS_PER_SEARCH = 20


class RiskBudget:
    """Detunes to either side of the estimate in turn, by what the risk allows.

    `bitflip` has a closed form. Any other channel gets a search for the most expected information, repeated as the
    posterior narrows.
    """

    def __init__(self, risk: float, longest: float) -> None:
        if not 0 < risk < 0.5:
            raise InputError(f"risk must be between 0 and 0.5, not {risk}.")
        self.risk = risk
        self._longest = longest
        self._round = 0
        self._channel: Channel | None = None
        self._has_closed_form = False
        self._flip_probability = 0.0  # It depends on the code, which comes with the first round.
        self._detunings: list[_Detuning] = []
        self._next_search = 0

    def choose(self, posterior: Belief, rng: np.random.Generator) -> tuple[float, Rotation]:
        self._round += 1
        side = 1.0 if self._round % 2 else -1.0
        if posterior.channel is not self._channel:  # Looked at once, since a round has no time for it.
            self._channel = posterior.channel
            self._has_closed_form = is_like_bitflip(posterior.channel)
        if self._has_closed_form:
            return self._closed_form(tracker_of(posterior), side)
        if self._round > self._next_search:
            self._detunings = best_detunings(posterior, self.risk, self._longest, rng)
            self._next_search = self._round + max(self._round // _SEARCH_AFTER_PART, _FEWEST_ROUNDS_PER_SEARCH)
        # Each axis in turn gets two rounds, one to each side.
        detuning = self._detunings[self._round // 2 % len(self._detunings)]
        rotation, _ = tracker_of(posterior).rotation_and_sd()
        return detuning.tau, rotation + side * detuning.offset

    def _closed_form(self, tracker: Tracker, side: float) -> tuple[float, Rotation]:
        """P ≈ 2γτ + (δτ)²/4 for a detuning δ. The posterior's variance adds to δ², and the offset gets the rest."""
        if not self._flip_probability:
            self._flip_probability = _flip_probability_at(tracker.code, self.risk)
        rotation, sd = tracker.rotation_and_sd()
        gamma = tracker.flip_rate()
        if isinstance(rotation, float):
            variance = sd * sd
            tau = self._round_length(gamma, variance)
        else:
            variance = sd[:, 0] ** 2  # [qubit]
            tau = self._round_length(float(np.mean(gamma)), float(np.mean(variance)))
        allowed_square = 4 * (self._flip_probability - 2 * gamma * tau) / tau**2
        if isinstance(rotation, float):
            return tau, rotation + side * math.sqrt(max(allowed_square - variance, 0.0))
        offset = np.sqrt(np.maximum(allowed_square - variance, 0))
        return tau, rotation + side * offset[:, None] * ABOUT_X

    def _round_length(self, gamma: float, variance: float) -> float:
        """The shortest of three lengths, each written as P/τ so that a rate of zero does no harm."""
        probability = self._flip_probability
        most_informative = 3 * gamma  # At a fixed P, the information on ω peaks at τ = P/3γ.
        # While the posterior is wide, its width alone may use up the risk budget.
        with_no_offset = gamma + math.sqrt(gamma * gamma + variance * probability / 4)
        return probability / max(most_informative, with_no_offset, probability / self._longest)


@lru_cache
def _flip_probability_at(code: Code, risk: float) -> float:
    """The flip probability that gives this risk. A binomial's tail is an incomplete beta function."""
    fatal_flips = min((distance(code, (PAULI_X,)) + 1) // 2, code.qubits)
    return float(betaincinv(fatal_flips, code.qubits - fatal_flips + 1, risk))


# For any channel: the round length and the detuning that teach the most within a risk budget.
#
# A candidate is a round length tau[candidate] with an offset[candidate, axis] from the estimated rotation. It is always
# judged on both sides, at plus and at minus its offset. The search's sizes trade time against how near it comes to the
# best.

_DRAWS = 48
_LADDER = 2 ** -np.arange(0, 20, 0.5)
"""Shares of the longest round, down to about a millionth, among which the longest safe one is sought."""
_LENGTH_FACTORS = np.geomspace(1.3, 0.3, 8)
"""The candidates, relative to that: from just short of the ladder's next rung, to where most risk is left to detune."""
_BISECTIONS = 10


class _Detuning(NamedTuple):
    tau: float
    offset: Array
    """[axis]: what to add to the estimated rotation, or to take from it."""


def best_detunings(posterior: Belief, risk_budget: float, longest: float, rng: np.random.Generator) -> list[_Detuning]:
    """For each axis, the round length and offset that are expected to shrink the rotation's variance most."""
    model = _DetuningModel(tracker_of(posterior), risk_budget, rng)
    axes = rotation_axes(posterior.channel)
    directions = np.eye(3)[axes] if axes else np.zeros((1, 3))
    lengths = np.minimum(model.longest_safe_round(longest) * _LENGTH_FACTORS, longest)

    tau = np.tile(lengths, len(directions))
    offset = model.largest_safe_offset(tau, np.repeat(directions, len(lengths), axis=0))
    score = np.where(model.is_safe(tau, offset), model.fall_in_variance(tau, offset), -1)
    by_direction = np.arange(len(tau)).reshape(len(directions), len(lengths))
    winners = [candidates[score[candidates].argmax()] for candidates in by_direction]
    return [_Detuning(float(tau[winner]), offset[winner]) for winner in winners]


class _DetuningModel:
    """What candidates would risk and teach, averaged over some draws from the posterior."""

    def __init__(self, tracker: Tracker, risk_budget: float, rng: np.random.Generator) -> None:
        self._code = tracker.code
        self._space = tracker.space
        self._risk_budget = risk_budget
        draws = tracker.draw(_DRAWS, rng)
        # So few draws have a mean of their own, and the offsets are applied to the posterior's.
        centred = draws - draws.mean(axis=0) + tracker.moments().mean
        self._points = np.clip(centred, self._space.low, self._space.high)
        self._physics = self._space.physics(self._points)
        self._rotation = self._physics[..., TURNS].mean(axis=0)

    def is_safe(self, tau: Array, offset: Array) -> Array:
        """[candidate]: whether its mean risk is within the risk budget."""
        risks = risk(self._code, self._physics, self._both_sides(tau, offset))
        return np.asarray(risks.reshape(-1, len(tau)).mean(axis=0) <= self._risk_budget)

    def longest_safe_round(self, longest: float) -> float:
        """With no offset. Every shorter round must be safe too, since a whole turn is safe only at its exact angle."""
        ladder = longest * _LADDER
        safe = self.is_safe(ladder, np.zeros((len(ladder), 3)))
        safe_from_here_down = np.logical_and.accumulate(safe[::-1])[::-1]
        if not safe_from_here_down.any():
            raise InputError(
                f"no round is short enough to keep the risk under {self._risk_budget:g}, at the current estimate."
            )
        return float(ladder[safe_from_here_down][0])

    def largest_safe_offset(self, tau: Array, direction: Array) -> Array:
        """[candidate, axis], by bisection up to a quarter turn, where a flip is as likely as not."""
        safe_size = np.zeros(len(tau))
        unsafe_size = np.pi / 2 / tau
        for _ in range(_BISECTIONS):
            middle = (safe_size + unsafe_size) / 2
            safe = self.is_safe(tau, middle[:, None] * direction)
            safe_size = np.where(safe, middle, safe_size)
            unsafe_size = np.where(safe, unsafe_size, middle)
        return np.asarray(safe_size[:, None] * direction)

    def fall_in_variance(self, tau: Array, offset: Array) -> Array:
        """[candidate]. A round shrinks a parameter's variance by about Σ_s Cov(parameter, Pr(s))² / Pr(s)."""
        wanted = self._wanted_parameters()
        deviations = wanted - wanted.mean(axis=0)
        settings = self._both_sides(tau, offset)
        fall = np.zeros(len(settings))
        for _, window in Likelihood(self._code, self._space.channel).windows:
            table = window.table(self._physics, settings)
            covariance = np.einsum("pk,psc->ksc", deviations, table) / len(deviations)
            fall += (covariance**2 / np.maximum(table.mean(axis=0), TINY)).sum(axis=(0, 2))
        return np.asarray(fall.reshape(2, -1).sum(axis=0))

    def _wanted_parameters(self) -> Array:
        """[draw, parameter]: the rotation rates, or if there are none, all parameters in units of their spread."""
        if self._space.is_rotation.any():
            return self._points[:, self._space.is_rotation]
        return np.asarray(self._points / np.maximum(self._points.std(axis=0), TINY))

    def _both_sides(self, tau: Array, offset: Array) -> Settings:
        """Every candidate at plus its offset, and then every one at minus it."""
        offsets = np.concatenate([offset, -offset])
        settings = Settings(np.tile(tau, 2), self._rotation + offsets[:, None])
        return settings.acting_on(self._space.channel, self._code.qubits)
