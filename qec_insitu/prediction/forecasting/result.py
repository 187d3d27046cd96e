"""The result of a forecast."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qec_insitu.dem.operations import in_words
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.prediction.estimate import SPLITTING
from qec_insitu.prediction.forecasting.scaling import LARGEST_DISTANCE, Point, Scaling
from qec_insitu.report.numbers import with_interval
from qec_insitu.report.result import Panel, Result

_QUBITS_OF_CODES = (lambda d: 2 * d**2 - 1, lambda d: (2 * d - 1) ** 2, lambda d: 2 * d - 1)
"""Of the rotated and unrotated surface codes, and of the repetition code."""
_NEAR_THRESHOLD = 1.25
"""A Λ that may be larger than this may well be worth a larger code."""
_FURTHEST_DRAWN = 51
"""The curve reaches the target's distance, unless that is larger."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Forecast(Result):
    """The error per round against distance, with Λ and its budget. `to_frame()` has a row for each distance.

    Attributes:
        memories: Each one that was run, on each chip that was drawn: its `distance`, `basis`, `rounds` and `qubits`,
            its `rate` per shot and `error_per_round`, and the `decoder` and `method` that gave them.
        decoder: Its name.
        target: The error per round that a distance was sought for.
        scale: The factor on each source that was scaled.
        fits: False if the model failed its test against the shots that it was learned from.
        assumptions: What the forecast takes for granted, a sentence or two each.
    """

    _points: Sequence[Point] = field(kw_only=False)
    _scaling: Scaling = field(kw_only=False)
    memories: list[dict[str, Any]]
    decoder: str
    target: float
    scale: Mapping[str, float]
    fits: bool
    assumptions: tuple[str, ...]

    @property
    def distances(self) -> list[dict[str, Any]]:
        """Each `distance`, with its `qubits`, and its `error_per_round` in the mean over its memories.

        The 95% `interval` holds the model's uncertainty, the sampling noise and the luck of the qubits that were drawn.
        The error is NaN where the interval gives only a bound.
        """
        rows = []
        for point in self._points:
            own = [row for row in self.memories if row["distance"] == point.distance]
            about = {"distance": point.distance} | {
                name: max(row[name] for row in own) for name in ("qubits", "rounds")
            }
            interval = self._scaling.at(point.distance)[1:] if point.value > 0 else point.bounds
            method = " and ".join(sorted({row["method"] for row in own}))
            rows.append(about | {"error_per_round": point.value, "interval": interval, "method": method})
        return rows

    @property
    def lambda_(self) -> float:
        """Λ, the factor by which the error per round falls when the distance grows by two. In JSON it is `lambda`."""
        return self._scaling.suppression[0]

    @property
    def lambda_interval(self) -> tuple[float, float]:
        """95%."""
        return self._scaling.suppression[1]

    @property
    def above_threshold(self) -> bool:
        """Whether larger codes are seen to do worse, and not just because of bursts."""
        first, *larger = self.distances
        if self._is_on_floor:
            return False
        return self.lambda_interval[1] < 1 or (
            math.isnan(self.lambda_) and any(row["interval"][0] > first["interval"][1] for row in larger)
        )

    @property
    def budget(self) -> list[dict[str, Any]]:
        """Each `kind` of noise with its `share` of 1/Λ and the `stderr` from sampling, the largest first.

        `contribution` is that share times 1/Λ, and `lambda_if_halved` what halving that kind alone would give.
        """
        return self._scaling.budget()

    @property
    def floor(self) -> float:
        """The error per round from states of the whole chip, such as bursts, that no distance removes; or 0."""
        return self._scaling.floor

    @property
    def _is_on_floor(self) -> bool:
        """Whether the floor is most of the error at the largest distance."""
        return bool(self.floor) and 2 * self.floor > self._scaling.points[-1].value

    @cached_property
    def _for_target(self) -> list[int | None]:
        return self._scaling.distances_for(self.target)

    @property
    def distance_for_target(self) -> int | None:
        """The least odd distance that reaches the target, or None if none does."""
        return self._for_target[0]

    @property
    def qubits_for_target(self) -> int | None:
        """Of that code. It is None too if the circuits are of no family that is known."""
        counts = {row["distance"]: row["qubits"] for row in self.distances}
        if (distance := self.distance_for_target) is None:
            return None
        fitting = (formula for formula in _QUBITS_OF_CODES if all(formula(d) == n for d, n in counts.items()))
        return next((formula(distance) for formula in fitting), counts.get(distance))

    @property
    def finding(self) -> str:
        """Λ, and what the target takes. If the model did not fit its shots, that follows."""
        changed = f"With {listing(f'{name} × {factor:g}' for name, factor in self.scale.items())}: " * bool(self.scale)
        misfit = " The model did not fit its shots in every detail, so the device may lie outside these intervals."
        return f"{changed}{self._lambda_sentence()}{misfit * (not self.fits)}"

    def _lambda_sentence(self) -> str:
        if math.isnan(self.lambda_):
            if self.above_threshold:
                return "The device is above threshold: its larger codes do no better than guessing."
            return "There is no Λ, which takes an error per round at two distances."
        found = f"Λ is {with_interval(self.lambda_, self.lambda_interval, '#.3g')}, by the decoder {self.decoder}"
        goal = f"an error per round of {self.target:g}"
        distance, soonest, latest = self._for_target
        if self.above_threshold:
            return f"The device is above threshold, so larger codes do worse: {found}."
        if distance is not None:
            qubits = f", on {self.qubits_for_target:,} qubits" if self.qubits_for_target else ""
            span = f" ({soonest} to {latest})" if latest else f" ({soonest} or more, if any)"
            return f"{found}. Distance {distance}{span * (soonest != latest)} reaches {goal}{qubits}."
        if self.floor > self.target and (self._is_on_floor or self.lambda_interval[0] > 1):
            if soonest is not None:
                return (
                    f"{found}. Bursts may set a floor of {self.floor:.2g}, and then no distance reaches {goal}. "
                    f"The samples also allow that they fall slowly, and then it takes distance {soonest} or more."
                )
            return f"{found}. No distance reaches {goal}, since bursts set a floor of {self.floor:.2g}."
        low, high = self.lambda_interval
        if low < 1 and high > _NEAR_THRESHOLD:
            return f"The model does not show whether the device is below threshold: {found}."
        if low < 1:
            return f"The device is at its threshold, so larger codes gain little or nothing: {found}."
        return f"{found}. No distance up to {LARGEST_DISTANCE} reaches {goal}."

    @property
    def notes(self) -> tuple[str, ...]:
        """The budget, any floor or bound, and then the assumptions."""
        return (*self._notes_on_result(), *self.assumptions)

    def _notes_on_result(self) -> Iterator[str]:
        if budget := self.budget:
            shares = ", ".join(f"{in_words(row['kind'])} {row['share']:z.0%} ± {row['stderr']:.0%}" for row in budget)
            first = budget[0]
            yield f"The budget of 1/Λ, with the standard errors of the sampling: {shares}."
            yield f"Halving {in_words(first['kind'])} would make Λ about {first['lambda_if_halved']:#.3g}."
        elif not math.isnan(self.lambda_):
            yield "These samples do not show how Λ falls as the noise grows, so there is no budget."
        part, lambda_, _ = self._scaling.bursts
        if self.floor:
            yield f"The floor is {self.floor:.2g} per round: errors from chip-wide states that are not seen to fall."
        elif part and 1 < lambda_ < self.lambda_interval[0]:
            yield f"Chip-wide states cause {part:.2g} per round at the last distance. Their Λ is {lambda_:.2g}."
        if bounded := [point.distance for point in self._points if not point.value > 0]:
            yield (
                f"Distance {listing(bounded)} has only a bound, and no part in Λ: the decoder did no better than "
                "guessing, or no shot failed, or the populations of splitting did not agree."
            )
        if split := sorted({row["distance"] for row in self.memories if row["method"] == SPLITTING}):
            yield f"At distance {listing(split)} too few samples fail, so splitting took over from sampling."
        if (self.distance_for_target or 0) > self._points[-1].distance:
            yield f"Beyond distance {self._scaling.points[-1].distance}, Λ is taken to stay as it is."

    def _columns(self) -> Columns:
        columns = to_columns([row | dict(zip(("low", "high"), row["interval"], strict=True)) for row in self.distances])
        del columns["interval"]
        return columns

    def _brief(self) -> Columns:
        rows = []
        for row in self.distances:
            low, high = row["interval"]
            error = with_interval(row["error_per_round"], (low, high), ".2e")
            if math.isnan(row["error_per_round"]):
                error = f"{low:.2e} to {high:.2e}"
            rows.append(
                {name: row[name] for name in ("distance", "qubits", "rounds")} | {"error per round (95%)": error}
            )
        return to_columns(rows)

    def _panels(self) -> list[Panel]:
        from qec_insitu.prediction.forecasting.figures import forecast_panels

        curve = {}
        if not math.isnan(self.lambda_):
            first, last = self._scaling.points[0].distance, self._points[-1].distance
            wanted = self.distance_for_target or 2 * last + 1
            curve = {each: self._scaling.at(each) for each in range(first, max(last, min(wanted, _FURTHEST_DRAWN)) + 1)}
        target = self.target if self.distance_for_target in curve else None
        return forecast_panels(self.distances, curve, self.lambda_, target, self.floor, self.budget)

    def _fields(self) -> Mapping[str, Any]:
        of_target = {"target": self.target, "distance_interval": self._for_target[1:]}
        names = ["distances", "lambda_interval", "above_threshold", "budget", "floor", "distance_for_target"]
        names += ["qubits_for_target", "memories", "decoder", "scale", "fits", "assumptions"]
        return {"lambda": self.lambda_} | {name: getattr(self, name) for name in names} | of_target
