"""The error per round against distance, from that at a few: Λ, its budget, and the curve beyond them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.decoding.suppression import lambda_weights
from qec_insitu.prediction.estimate import model_stderr
from qec_insitu.report.numbers import Z95, log_interval

LARGEST_DISTANCE = 201
"""No target is sought beyond it."""
_CLEAR_SIGMAS = 3


class Point(NamedTuple):
    """The error per round at one distance. Errors and gradients are of its logarithm."""

    distance: int
    value: float
    """NaN if there are only `bounds`."""
    bounds: tuple[float, float]
    of_samples: float
    """Its standard error from sampling."""
    of_chips: float
    """And from the luck of the qubits that a chip is dealt."""
    by_kind: Array
    """[(value, stderr), kind]: the gradient by the logarithm of each kind of noise."""
    by_model: Array
    """[(value, stderr), direction]: the gradient along the model's uncertain directions, the same at each distance."""
    bursts: tuple[float, float]
    """The part of the value that states of the whole chip cause, and its standard error."""


class Bursts(NamedTuple):
    """The error per round that states of the whole chip cause."""

    part: float = 0.0
    """At the largest distance."""
    lambda_: float = 1.0
    """The Λ of that part alone. It is 1 unless the interval lies above 1."""
    lambda_interval: tuple[float, float] = (1.0, 1.0)
    """95%, and no lower than 1."""


@dataclass(frozen=True, eq=False)
class Scaling:
    """Any quantity here is a sum of weights[point] × ln(value), so one formula gives its standard error."""

    points: Sequence[Point]
    """Those that have a value, by rising distance."""
    kinds: Sequence[str]

    def stderr(self, weights: Array) -> float:
        apart = [math.hypot(point.of_samples, point.of_chips) for point in self.points]
        return math.hypot(
            *(weights * apart), model_stderr(weighted_sum(weights, [point.by_model for point in self.points]))
        )

    @cached_property
    def _lambda_weights(self) -> Array:
        return lambda_weights([point.distance for point in self.points])

    @cached_property
    def _logarithms(self) -> Array:
        return np.log([point.value for point in self.points])

    @property
    def suppression(self) -> tuple[float, tuple[float, float]]:
        """Λ and its interval, which are NaN with fewer than two distances."""
        if len(self.points) < 2:
            return math.nan, (math.nan, math.nan)
        value = math.exp(self._lambda_weights @ self._logarithms)
        return value, log_interval(value, self.stderr(self._lambda_weights))

    def budget(self) -> list[dict[str, Any]]:
        """Shares are ∂ ln(1/Λ) / ∂ ln(noise), over their sum n. So 1/Λ goes as (Σ share × factor on that kind)ⁿ.

        There is none unless Λ is seen to fall as the noise grows.
        """
        if len(self.points) < 2:
            return []
        gradient, stderr = weighted_sum(-self._lambda_weights, [point.by_kind for point in self.points])
        power = float(gradient.sum())
        if not power > _CLEAR_SIGMAS * math.hypot(*stderr):
            return []
        factor = self.suppression[0]
        rows = []
        for kind, share, own in zip(self.kinds, (gradient / power).tolist(), stderr.tolist(), strict=True):
            reach = math.sqrt((1 - 2 * share) * own**2 + share**2 * stderr @ stderr) / power
            if own:
                row = {"kind": kind, "share": share, "stderr": reach, "contribution": share / factor}
                rows.append(row | {"lambda_if_halved": factor / max(1 - share / 2, 1 / 2) ** power})
        return sorted(rows, key=lambda row: -row["share"])

    @property
    def bursts(self) -> Bursts:
        if len(self.points) < 2:
            return Bursts()
        smaller, larger = self.points[-2:]
        (before, before_stderr), (last, last_stderr) = smaller.bursts, larger.bursts
        if not last > _CLEAR_SIGMAS * last_stderr:
            return Bursts()
        margin = Z95 * math.hypot(before_stderr, last_stderr)
        steps = (larger.distance - smaller.distance) / 2
        low, lambda_, high = (max((before + shift) / last, 1.0) ** (1 / steps) for shift in (-margin, 0, margin))
        return Bursts(min(last, larger.value), lambda_ if low > 1 else 1.0, (low, high))

    @property
    def floor(self) -> float:
        """The error that no distance removes, or 0. Only a device that is otherwise below threshold has one."""
        bursts = self.bursts
        return bursts.part if bursts.lambda_ == 1 and self._falls_without_bursts() else 0.0

    def _falls_without_bursts(self) -> bool:
        return len(self.points) > 1 and bool(np.diff([each.value - each.bursts[0] for each in self.points[-2:]]) < 0)

    def at(self, distance: int) -> tuple[float, float, float]:
        """The value and its interval. Between points it is on their line, and beyond the last it falls by Λ."""
        distances = [point.distance for point in self.points]
        weights = np.array([np.interp(distance, distances, unit) for unit in np.eye(len(distances))])
        steps = (distance - np.clip(distance, distances[0], distances[-1])) / 2
        if steps:
            weights = weights - steps * self._lambda_weights
        value = math.exp(min(weights @ self._logarithms, 0))
        ends = np.array([value, *log_interval(value, self.stderr(weights))])
        if steps > 0 and self.suppression[0] > 1:
            ends = ends * (1 - self.bursts.part / self.points[-1].value) + self._bursts_beyond(steps)
        value, low, high = np.minimum(ends, 1).tolist()
        return value, low, high

    def _bursts_beyond(self, steps: float) -> Array:
        """Their (value, low, high), so many steps of two past the last point. They fall no faster than the total."""
        part, own_lambda, (own_low, own_high) = self.bursts
        total_lambda, (_, total_high) = self.suppression
        # The highest Λ gives the lowest error.
        lambdas = [min(own_lambda, total_lambda), min(own_high, total_high), min(own_low, total_lambda)]
        return part * np.array(lambdas) ** -steps

    def distances_for(self, target: float) -> list[int | None]:
        """The least odd one that reaches it: for the value, and for the two ends of its interval."""
        distances = [point.distance for point in self.points]
        if self.suppression[0] > 1:
            distances = list(range(3, LARGEST_DISTANCE + 1, 2))
        reaches = np.reshape([self.at(distance) for distance in distances], (-1, 3)) <= target
        return [distances[column.argmax()] if column.any() else None for column in reaches.T]


def weighted_sum(weights: Array, gradients: Sequence[Array] | Array) -> Array:
    """[(value, stderr), direction]: the weighted sum of independent estimates of that shape."""
    value, stderr = np.transpose(gradients, (1, 0, 2))
    return np.array([weights @ value, np.sqrt(weights**2 @ stderr**2)])
