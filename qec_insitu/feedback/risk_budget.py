"""The strategy that learns the most for a given risk per round."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import betaincinv

from qec_insitu.arrays import Array
from qec_insitu.errors import InputError
from qec_insitu.estimate.bayes.belief import Belief
from qec_insitu.model.channels import TURNS, BitFlip
from qec_insitu.model.codes import Code
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.logicals import distance
from qec_insitu.model.physics import rotation_axes
from qec_insitu.model.risk import risk
from qec_insitu.model.settings import Rotation, Settings

_DRAWS = 48


class RiskBudget:
    """Detunes to either side of the estimate in turn, by what the risk allows.

    `bitflip` has a closed form. Any other channel gets a search for the most expected information, repeated as the
    posterior narrows.
    """

    def __init__(self, risk: float, longest: float) -> None:
        if not 0 < risk < 0.5:
            raise InputError(f"risk must be between 0 and 0.5, not {risk}.")
        self.risk, self._longest = risk, longest
        self._round = self._next_plan = 0
        self._chance = 0.0
        self._plan: list[tuple[float, Array]] = []

    def choose(self, posterior: Belief, rng: np.random.Generator) -> tuple[float, Rotation]:
        self._round += 1
        side = 1.0 if self._round % 2 else -1.0
        if isinstance(posterior.channel, BitFlip):
            return self._closed_form(posterior, side)
        if self._round > self._next_plan:
            self._plan = best_detunings(posterior, self.risk, self._longest, rng)
            self._next_plan = self._round + max(self._round // 8, 20)
        tau, detuning = self._plan[self._round // 2 % len(self._plan)]
        return tau, posterior._rotation[0] + side * detuning

    def _closed_form(self, posterior: Belief, side: float) -> tuple[float, Rotation]:
        """P ≈ 2γτ + (δτ)²/4 for a detuning δ. At a fixed P, the information on ω peaks at τ = P/3γ."""
        chance = self._chance = self._chance or _chance_at(posterior.code, self.risk)
        (mean, sd), gamma = posterior._rotation, posterior._rate
        apart = not isinstance(mean, float)
        rate, doubt = (float(np.mean(gamma)), float(np.mean(sd[:, 0] ** 2))) if apart else (gamma, sd * sd)
        # While the posterior is wide, its width alone may use up the budget: the round is then shorter.
        tau = chance / max(3 * rate, rate + math.sqrt(rate * rate + doubt * chance / 4), chance / self._longest)
        spare = 4 * (chance - 2 * gamma * tau) / tau**2
        if not apart:
            return tau, mean + side * math.sqrt(max(spare - doubt, 0.0))
        return tau, mean + side * np.sqrt(np.maximum(spare - sd[:, 0] ** 2, 0))[:, None] * np.eye(3)[0]


@lru_cache
def _chance_at(code: Code, risk: float) -> float:
    """The flip probability that gives this risk. A binomial's tail is an incomplete beta function."""
    fatal = min((distance(code, (1,)) + 1) // 2, code.qubits)
    return float(betaincinv(fatal, code.qubits - fatal + 1, risk))


def best_detunings(
    posterior: Belief, budget: float, longest: float, rng: np.random.Generator
) -> list[tuple[float, Array]]:
    """For each axis, the round length and detuning that are expected to shrink the rotation's variance most."""
    space, code = posterior._space, posterior.code
    points = posterior._draw(_DRAWS, rng)
    points = np.clip(points - points.mean(axis=0) + posterior._moments[0], space.low, space.high)
    physics = space.physics(points)
    centre = physics[..., TURNS].mean(axis=0)

    def settings(tau: Array, detuning: Array) -> Settings:
        both = np.concatenate([detuning, -detuning])
        return Settings(np.tile(tau, 2), centre + both[:, None]).acting_on(space.channel, code.qubits)

    def within(tau: Array, detuning: Array) -> Array:
        return np.asarray(risk(code, physics, settings(tau, detuning)).reshape(-1, len(tau)).mean(axis=0) <= budget)

    ladder = longest * 2 ** -np.arange(0, 20, 0.5)
    allowed = np.logical_and.accumulate(within(ladder, np.zeros((len(ladder), 3)))[::-1])[::-1]
    if not allowed.any():
        raise InputError(f"no round is short enough to keep the risk under {budget:g}, at the current estimate.")
    axes = np.eye(3)[rotation_axes(space.channel)] if rotation_axes(space.channel) else np.zeros((1, 3))
    lengths = np.minimum(ladder[allowed][0] * np.geomspace(1.3, 0.3, 8), longest)
    tau, direction = np.tile(lengths, len(axes)), np.repeat(axes, len(lengths), axis=0)
    low, high = np.zeros(len(tau)), np.pi / 2 / tau
    for _ in range(10):
        middle = (low + high) / 2
        fits = within(tau, middle[:, None] * direction)
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    detuning = low[:, None] * direction

    # A round shrinks a parameter's variance by about Σ_s Cov(parameter, Pr(s))² / Pr(s).
    wanted = points[:, space.turns] if space.turns.any() else points / np.maximum(points.std(axis=0), 1e-300)
    gain = np.zeros(2 * len(tau))
    for _, part in Likelihood(code, space.channel).windows:
        table = part.table(physics, settings(tau, detuning))
        covariance = np.einsum("pk,psc->ksc", wanted - wanted.mean(axis=0), table) / len(points)
        gain += (covariance**2 / np.maximum(table.mean(axis=0), 1e-300)).sum(axis=(0, 2))
    score = np.where(within(tau, detuning), gain.reshape(2, -1).sum(axis=0), -1).reshape(len(axes), -1)
    return [(float(tau[i]), detuning[i]) for i in score.argmax(axis=1) + len(lengths) * np.arange(len(axes))]
