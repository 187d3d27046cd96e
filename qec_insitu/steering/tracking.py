"""All that is known of the controls, and how a batch changes it. Offsets are in units of the user's scales.

Each control is tracked as if it were alone. Where controls of one gate do much the same, they would all correct one
error and overshoot together. So each group also has a *stiffness*: how much more its slopes have changed after its
moves than the curvatures foretold. Its moves are that much shorter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.steering.controls import Controls
from qec_insitu.steering.curvature import Curvature
from qec_insitu.steering.drift import Drift
from qec_insitu.steering.evidence import Evidence, Measured, Offsets, Statistic, evidence_of
from qec_insitu.steering.levels import Levels
from qec_insitu.steering.response import Batch, Response

_CLEAR = 4.5
"""Standard errors at which something counts as seen. Among a thousand gates, chance gives one in 150 epochs."""
_SUDDEN = 0.25
"""A group's error has changed suddenly only if it is this share above or below its running mean."""
_OVERDRIVEN = 4.0
"""A probe that has added this many times its group's error says little of anything but the curvature."""
_GROWTH, _RETREAT = 1.5, 4
"""Factors on a probe that did no harm, and on one that may have, which give the next one's reach."""
_FIRST_REACH, _LEAST_REACH = 0.5, 1e-3
_MOVE_IN_REACHES = 2
"""No value moves much further than it has been probed."""
_ANCHOR_MEMORY = 20
_RETURN = 4
"""Epochs."""

_SMALL, _TINY = 0.2, 0.005
"""Shares of the curvature that the scale gives. Below the first it must not be vague, and below the second be clear."""
_KEPT_OF_SLOPES = 0.9
_KEPT_OF_STIFFNESS = 0.97
"""In each epoch, of the weights of those running means."""
_SURELY = 2
"""Standard errors that are taken off a stiffness."""
_LARGEST_GAIN = 0.3
"""The share of a group's error that the moves of one epoch may set out to remove. No more than all of it can go."""


class Tracking(NamedTuple):
    """The arrays are [control]."""

    values: Array
    """In the laboratory's units."""
    levels: Levels
    curvature: Curvature
    drift: Drift
    recent: Measured
    """A running mean of the measured slopes, which assumes nothing of the drift."""
    reach: Array
    """The furthest that its next probe may go. It grows only as probes are run and do no harm."""
    anchor: Array
    """A slow mean of its offset from the start, while its effect was clear. It goes back there if that is lost."""
    stiffness: Measured
    """[group]."""
    last_move: Array
    """Times the curvature."""

    @classmethod
    def start(cls, response: Response, values: Array, levels: Levels) -> Tracking:
        """All the priors are relative to these levels."""
        amount, count = levels.amounts(response)[response.group], len(values)
        curvature = Curvature.unknown(response.kind, amount)
        drift = Drift.unknown(response.kind, curvature.value * amount / response.siblings)
        return cls(
            values,
            levels,
            curvature,
            drift,
            recent=Measured.nothing(count),
            reach=np.full(count, _FIRST_REACH),
            anchor=np.zeros(count),
            stiffness=Measured.nothing(len(response.events)),
            last_move=np.zeros(count),
        )

    @property
    def is_new(self) -> bool:
        """Whether it has seen nothing of the device."""
        return not self.levels.shots.any()

    def amounts(self, response: Response) -> Array:
        """Its group's error."""
        return np.asarray(self.levels.amounts(response)[response.group])

    @property
    def stderr(self) -> Array:
        """Of its optimum."""
        return np.asarray(np.sqrt(self.drift.variance) / self.curvature.value)

    def is_faint(self, response: Response) -> Array:
        """Whether it may have no effect: its curvature is small, and neither that nor a slope is clear."""
        ratio = self.curvature.value / self.amounts(response)
        is_flat = (ratio < _TINY) | ((ratio < _SMALL) & (self.curvature.spread >= 1))
        return np.asarray(is_flat & (np.maximum(self.curvature.measured.score, abs(self.recent.score)) < _CLEAR))

    def is_pinned(self, controls: Controls) -> Array:
        """Whether it is at a bound, and its slope points beyond."""
        return np.asarray(np.where(self.drift.slope > 0, self.values <= controls.low, self.values >= controls.high))

    def missed(self, response: Response, controls: Controls) -> Array:
        """[group]: the amount that is expected to come from its steered controls' distances to their optima."""
        counts = (self.recent.precision > 0) & ~self.is_faint(response) & ~self.is_pinned(controls)
        missed = response.by_group(counts * (self.drift.slope**2 + self.drift.variance) / self.curvature.value)
        return np.asarray(np.minimum(missed, self.levels.amounts(response)))

    def after(
        self, response: Response, controls: Controls, settings: Array, batch: Batch
    ) -> tuple[Tracking, Array, Array]:
        """With the next epoch's values. Also gives the amount[group] of exploring, and which controls varied."""
        offsets, amount = Offsets.of(settings, self.values, controls.scale), self.amounts(response)
        statistic = Statistic(response, ~batch.hidden / self.levels.variance(response))
        evidence = evidence_of(response, batch, statistic, offsets, self.drift.slope, self.curvature.value)
        curvature = self.curvature.after(evidence.curvature, amount, response.kind)
        is_overdriven = curvature.value * evidence.span**2 > _OVERDRIVEN * amount
        slope = evidence.slope_at(curvature.value, curvature.value * curvature.spread)
        slope = Measured(slope.value, slope.precision * ~is_overdriven)

        explored = offsets.added(response, batch, self.drift.slope, curvature.value) @ batch.share
        exploring = response.effect @ explored
        is_spoiled = response.effect @ response.by_group(is_overdriven) > 0
        rise = _sudden_rise(response, self.levels, batch, exploring, is_spoiled, statistic, evidence)
        levels = self.levels.after(response, batch, exploring, response.effect @ abs(rise) > 0, is_spoiled)

        is_measured = statistic.information[response.group] > 0
        tracking = self._replace(
            levels=levels,
            curvature=curvature,
            drift=self._drift_after(response, slope, curvature.value, rise),
            recent=self.recent.joined(slope, _KEPT_OF_SLOPES),
            reach=self._reach_after(evidence.span, np.sqrt(amount / curvature.value), is_overdriven | ~is_measured),
            stiffness=self.stiffness.joined(self._stiffness_seen(response, slope), _KEPT_OF_STIFFNESS),
        )
        return tracking.moved(response, controls, is_measured), explored, evidence.span > 0

    def _drift_after(self, response: Response, slope: Measured, curvature: Array, rise: Array) -> Drift:
        amount, per_amount = self.amounts(response), curvature / response.siblings
        # Any of a group's controls may have jumped, by as much as explains a sudden rise[group].
        jump = per_amount * np.clip(rise[response.group], 0, amount)
        # A curvature that proves over twice as high makes the slope that much less certain.
        steepening = self.drift.variance * np.maximum(curvature / self.curvature.value - 2, 0)
        return self.drift.shifted(0 * amount, jump + steepening).after(slope, response.kind, per_amount * amount)

    def _reach_after(self, span: Array, doubling: Array, is_harmed: Array) -> Array:
        """After probes of this span. It is never more than the change that doubles the group's error."""
        reach = np.where(is_harmed & (span > 0), self.reach / _RETREAT, np.maximum(self.reach, _GROWTH * span))
        return np.asarray(np.maximum(np.minimum(reach, doubling), _LEAST_REACH))

    def _stiffness(self, response: Response) -> Array:
        """What it surely is at the least."""
        return np.asarray(np.maximum(self.stiffness.value - _SURELY * self.stiffness.stderr, 1)[response.group])

    def _stiffness_seen(self, response: Response, slope: Measured) -> Measured:
        """[group]: by least squares of the surprises in the slopes on the last moves."""
        change = slope.value - self.drift.slope + self._stiffness(response) * self.last_move
        weight = slope.blurred(np.sqrt(np.minimum(self.drift.variance, self.last_move**2))).precision * self.last_move
        precision = response.by_group(weight * self.last_move)
        return Measured(response.by_group(weight * change) / np.where(precision > 0, precision, 1), precision)

    def moved(self, response: Response, controls: Controls, is_measured: Array) -> Tracking:
        """Towards the optima that are expected in the next epoch. One that is not seen goes back to its anchor."""
        stiffness, is_lost = self._stiffness(response), self.is_faint(response) | ~is_measured
        curvature = self.curvature.value
        place, low, high = map(controls.in_scales, (self.values, controls.low, controls.high))
        wanted = np.clip(-self.drift.slope / (stiffness * curvature), low - place, high - place) * ~is_lost
        gain = response.by_group(stiffness * curvature * wanted**2)[response.group]
        most = _LARGEST_GAIN * self.amounts(response)
        furthest = _MOVE_IN_REACHES * self.reach
        wanted = np.clip(wanted * np.sqrt(most / np.maximum(gain, most)), -furthest, furthest)
        wanted += is_lost * (self.anchor - place) / _RETURN
        is_clear = ~is_lost & (self.curvature.spread < 1)
        step = np.clip(wanted * controls.scale, -controls.step, controls.step)
        values = np.clip(self.values + step, controls.low, controls.high)
        move = curvature * (values - self.values) / controls.scale
        return self._replace(
            values=values,
            drift=self.drift.shifted(stiffness * move, (self.curvature.spread * move) ** 2),
            recent=self.recent._replace(value=self.recent.value + stiffness * move),
            anchor=self.anchor + is_clear * (place - self.anchor) / _ANCHOR_MEMORY,
            last_move=move,
        )


def _sudden_rise(
    response: Response,
    levels: Levels,
    batch: Batch,
    exploring: Array,
    is_spoiled: Array,
    statistic: Statistic,
    evidence: Evidence,
) -> Array:
    """[group]: its amount less its running mean, where the two clearly differ, and otherwise 0."""
    rise = statistic(((batch.mean - exploring - levels.mean) * (levels.shots > 0) * ~is_spoiled)[:, None])[:, 0]
    behind = max(np.median(levels.effective_shots), 1)
    is_clear = rise**2 > _CLEAR**2 * evidence.variance * (1 / batch.shots.sum() + 1 / behind)
    return np.asarray(rise * (is_clear & (abs(rise) > _SUDDEN * levels.amounts(response))))
