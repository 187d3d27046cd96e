"""Whether the device has become worse for a reason that no control mends.

It watches *signals*: each detector's attenuation, which shows any trouble at all; their mean, which shows a small rise
everywhere; and each group's amount, which shows one bad gate among many good ones. A signal is *worse* if in nearly all
recent epochs it was well above its own best, after allowing for exploring and for the misses of steered controls.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import attenuation, counting_variance, probability
from qec_insitu.dem.operations import ChipOperation
from qec_insitu.errors import listing
from qec_insitu.steering.controls import Controls
from qec_insitu.steering.levels import Levels
from qec_insitu.steering.response import Batch, Response

_MEMORY = 8
"""Epochs."""
_RISE_OF_DETECTOR, _RISE_OF_MEAN, _RISE_OF_GROUP = 1.15, 1.1, 2.0
_ALLOWANCE = 1.5
"""A factor on what the controls explain, which is only an estimate."""
_STANDARD_ERRORS = 2.5
"""Are added to a best, since the least of many noisy means is too low."""
_BEYOND_TIES = 10
"""A group must also rise by this many of an epoch's standard errors. The fit trades a faint gate against its ties."""
_DETECTORS_OF_AN_ERROR = 4
"""At most, commonly. So the mean is known as if there were that many times fewer."""
_BEGINS, _ENDS = 0.85, 0.4
"""Shares of the recent epochs. The first takes 15 epochs in a row, which gives the controls time to mend it."""
_ALIKE = 0.9
"""Operations are suspects if they match the rise at least this well, beside the one that matches it best."""
_WIDESPREAD = 0.25
"""A trouble is all over the chip if the median detector has risen by this share of the largest rise."""


class Health(NamedTuple):
    """Each array is [signal]: the detectors, their mean, and then the groups."""

    recent: Array
    """Its running mean."""
    best: Array
    """The least that this has surely been."""
    above: Array
    """The share of the recent epochs in which it was well above that."""
    is_worse: Array

    @classmethod
    def start(cls, response: Response) -> Health:
        nothing = np.zeros(response.detectors + 1 + len(response.events))
        return cls(nothing, nothing + np.inf, nothing, nothing > 0)

    def after(
        self, response: Response, batch: Batch, levels: Levels, *, explored: Array, missed: Array, epochs: int
    ) -> Health:
        """With the epoch that makes this many, and the amounts explored[group] and missed[group] in it."""
        detectors, span = response.detectors, min(epochs, _MEMORY)
        now = np.append(_with_mean(attenuation(batch.fired)), levels.amounts(response))
        explained = np.append(_with_mean(response.members @ (response.effect @ (explored + missed))), missed)
        recent = self.recent + (now - self.recent) / span

        variance = counting_variance(recent[: detectors + 1], span * batch.shots.sum())
        variance[-1] /= max(detectors / _DETECTORS_OF_AN_ERROR, 1)
        information = batch.shots.sum() * response.information(1 / levels.variance(response))
        stderr = np.sqrt(np.append(variance, 1 / np.maximum(information, 1)))
        best = np.minimum(self.best, recent + _STANDARD_ERRORS * stderr)

        rise = np.repeat([_RISE_OF_DETECTOR, _RISE_OF_MEAN, _RISE_OF_GROUP], [detectors, 1, len(missed)])
        limit = np.maximum(rise * best, best + _BEYOND_TIES * stderr * (np.arange(len(best)) > detectors))
        above = self.above + ((now - _ALLOWANCE * explained > limit) - self.above) / _MEMORY
        return Health(recent, best, above, above > np.where(self.is_worse, _ENDS, _BEGINS))

    def trouble(self, response: Response, controls: Controls) -> str | None:
        """In words, if there is any."""
        if not self.is_worse.any():
            return None
        return f"the device has become worse, and no control mends it. {self._where(response, controls)}."

    def _where(self, response: Response, controls: Controls) -> str:
        mean = response.detectors
        factor = np.append(
            probability(self.recent[: mean + 1]) / probability(self.best[: mean + 1]),
            self.recent[mean + 1 :] / self.best[mean + 1 :],
        )
        worst_first = [each for each in np.argsort(-factor).tolist() if self.is_worse[each]]
        detectors = [each for each in worst_first if each < mean]
        groups = [each - mean - 1 for each in worst_first if each > mean]
        is_widespread = np.median(factor[:mean] - 1) > _WIDESPREAD * (factor[:mean].max() - 1)
        if (is_widespread and factor[mean] > _RISE_OF_MEAN) or not (detectors or groups):
            return f"There are {factor[mean] - 1:.0%} more detection events than at its best, all over the chip"
        if detectors:
            return (
                f"Up to {factor[detectors[0]]:.1f} times as many events as before come from "
                f"{listing((f'D{each}' for each in detectors), 4)}, which looks most like "
                f"{listing(self._suspects(response), 3)}"
            )
        gates = dict(zip(response.group.tolist(), controls.gates(), strict=True))
        named = listing((gates[each] for each in groups), 3)
        return f"The error is at least {factor[mean + 1 + groups[-1]]:.1f} times what it was for {named}"

    def _suspects(self, response: Response) -> list[ChipOperation]:
        """The operations whose errors would best give the detectors' rise, by the cosine; those usually worst first."""
        rise = np.maximum(self.recent - self.best, 0)[: response.detectors]
        reach = response.members @ response.design
        match = rise @ reach / np.sqrt(np.maximum((reach**2).sum(axis=0), np.finfo(float).tiny))
        alike = [
            number
            for number in np.argsort(-response.typical * reach.sum(axis=0))
            if match[number] >= _ALIKE * match.max()
        ]
        return list(dict.fromkeys(response.operations.components[number].operation for number in alike))


def _with_mean(values: Array) -> Array:
    return np.append(values, values.mean())
