"""The levels of the pooling.

A mechanism's ratio to the prior is drawn around its group's (the same fault in other rounds), which is drawn around its
class's (faults of like weight and size) as adjusted by its kin, which is drawn around the whole device's. Each spread
is fitted to the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.learning.pooling.events import Events
from qec_insitu.learning.pooling.groups import Groups, member_variance, steady_groups
from qec_insitu.learning.pooling.kinship import hints_from_kin, predicted_ratios
from qec_insitu.learning.pooling.shrinkage import Ratios, shrink

_DEEPEST_DIP = 10
"""No round falls below its group's mean by more than this factor, so that it stays above zero."""


@dataclass(frozen=True, eq=False)
class PlainEstimates:
    """What pooling knows of each mechanism. Every array's first axis is the mechanism."""

    attenuation: Array
    variance: Array
    shots: Array
    """0 where the estimate is not to be used."""
    prior: Array
    """The attenuation in the prior model."""
    weight: Array
    translation_key: Array
    kinship_keys: Array

    @classmethod
    def joined(cls, parts: Sequence[PlainEstimates]) -> PlainEstimates:
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class Attenuations(NamedTuple):
    value: Array
    stderr: Array


class Pooled(NamedTuple):
    """Each is [mechanism]."""

    value: Array
    stderr: Array
    group: Array
    """Counted from 0."""
    group_stderr: Array
    """The part of its standard error that it shares with its group."""


def pool(plain: PlainEstimates) -> Pooled:
    """The posterior mean and standard deviation of each attenuation."""
    exposure = np.maximum(plain.shots, 1e-9) / 2
    events = Events(plain.attenuation * exposure, plain.variance * exposure**2, plain.prior * exposure)
    groups = steady_groups(events, plain.translation_key)
    first = np.unique(groups.label, return_index=True)[1]
    weight = plain.weight[first]
    ratios = _group_ratios(events.summed_by(groups.label), weight, plain.prior[first], plain.kinship_keys[first])
    mean, sd = _members(events, groups, ratios)
    group_sd = np.minimum(np.sqrt(ratios.variance[groups.label]) * events.expected, sd)
    return Pooled(mean / exposure, sd / exposure, groups.label, group_sd / exposure)


def _class_ratios(events: Events, weight: Array, prior: Array) -> tuple[Array, Array]:
    """[group]: its class's ratio to the prior, and the relative variance of that."""
    device = max(events.seen.sum(), 1) / events.expected.sum() if events.expected.sum() > 1e-6 else 1.0
    device_doubt = max(events.variance.sum(), 1) / max(events.seen.sum(), 1) ** 2
    octave = np.round(np.log2(prior))
    label = np.unique(weight + (weight.max() + 1) * octave, return_inverse=True)[1]
    classes = shrink(events.expecting(device).summed_by(label))
    doubt = classes.variance / classes.mean**2 + device_doubt
    return classes.mean[label] * device, doubt[label]


def _group_ratios(events: Events, weight: Array, prior: Array, kinship_keys: Array) -> Ratios:
    centre, centre_doubt = _class_ratios(events, weight, prior)
    hints = hints_from_kin(events.expecting(centre), kinship_keys)
    ratio = np.empty(len(events))
    variance = np.empty(len(events))
    for size in np.unique(weight):
        alike = weight == size
        centre[alike] *= predicted_ratios(events.expecting(centre)[alike], hints[alike])
        ratio[alike], variance[alike] = shrink(events.expecting(centre)[alike])
    # The less a group's own data say, the more it inherits of the doubt about its class.
    own_noise = np.maximum(np.maximum(events.variance, events.seen), 1)
    own_say = np.minimum(variance * (events.expected * centre) ** 2 / own_noise, 1)
    inherited = (1 - own_say) ** 2 * centre_doubt * ratio**2
    return Ratios(ratio * centre, (variance + inherited) * centre**2)


def _members(events: Events, groups: Groups, ratios: Ratios) -> tuple[Array, Array]:
    """[mechanism]: the mean and standard deviation of its events, between its group's and its own."""
    label = groups.label
    from_group = ratios.mean[label] * events.expected
    noise = member_variance(events, label)
    between_rounds = (groups.spread * from_group) ** 2
    alone = np.bincount(label)[label] == 1  # Its own data have had their say in its group's ratio.
    own_say = np.where(alone, 0, between_rounds / (between_rounds + noise))
    mean = np.maximum(from_group + own_say * (events.seen - from_group), from_group / _DEEPEST_DIP)
    variance = (1 - own_say**2) * ratios.variance[label] * events.expected**2 + own_say * noise
    return mean, np.sqrt(variance)
