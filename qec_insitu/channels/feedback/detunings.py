"""For any channel: the round length and the detuning that teach the most within a risk budget.

A candidate is a round length tau[candidate] with an offset[candidate, axis] from the estimated rotation. It is always
judged on both sides, at plus and at minus its offset. The search's sizes trade time against how near it comes to the
best.
"""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.belief import Belief, tracker_of
from qec_insitu.channels.estimate.bayes.tracker import Tracker
from qec_insitu.channels.estimate.optimize.objective import TINY
from qec_insitu.channels.model.channels import TURNS
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.physics import rotation_axes
from qec_insitu.channels.model.risk import risk
from qec_insitu.channels.model.settings import Settings
from qec_insitu.errors import InputError

_DRAWS = 48
_LADDER = 2 ** -np.arange(0, 20, 0.5)
"""Shares of the longest round, down to about a millionth, among which the longest safe one is sought."""
_LENGTH_FACTORS = np.geomspace(1.3, 0.3, 8)
"""The candidates, relative to that: from just short of the ladder's next rung, to where most risk is left to detune."""
_BISECTIONS = 10


class Detuning(NamedTuple):
    tau: float
    offset: Array
    """[axis]: what to add to the estimated rotation, or to take from it."""


def best_detunings(posterior: Belief, risk_budget: float, longest: float, rng: np.random.Generator) -> list[Detuning]:
    """For each axis, the round length and offset that are expected to shrink the rotation's variance most."""
    forecast = _Forecast(tracker_of(posterior), risk_budget, rng)
    axes = rotation_axes(posterior.channel)
    directions = np.eye(3)[axes] if axes else np.zeros((1, 3))
    lengths = np.minimum(forecast.longest_safe_round(longest) * _LENGTH_FACTORS, longest)

    tau = np.tile(lengths, len(directions))
    offset = forecast.largest_safe_offset(tau, np.repeat(directions, len(lengths), axis=0))
    score = np.where(forecast.is_safe(tau, offset), forecast.fall_in_variance(tau, offset), -1)
    by_direction = np.arange(len(tau)).reshape(len(directions), len(lengths))
    winners = [candidates[score[candidates].argmax()] for candidates in by_direction]
    return [Detuning(float(tau[winner]), offset[winner]) for winner in winners]


class _Forecast:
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
        """With no offset. Every shorter round must be safe too, since a whole turn is safe only by luck."""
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
