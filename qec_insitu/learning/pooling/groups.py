"""Groups of mechanisms that are one fault in different rounds, and how far their members differ."""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.learning.pooling.events import Events

_APART = 4.0**2
"""The squared deviation at which a member leaves its group."""
_SPREADS = np.array([0, 0.02, 0.04, 0.07, 0.1, 0.14, 0.2, 0.3, 0.5])
"""The relative spreads between rounds that are tried."""
_PASSES = 8
"""Each pass costs as much as the first, so a group loses at most this many members."""
_LEAST_VARIANCE = 0.25
"""Even a count of none is uncertain by half an event."""


class Groups(NamedTuple):
    label: Array
    """[mechanism]: its group, counted from 0."""
    spread: float
    """Of a member around its group's mean, relative to that mean."""


def steady_groups(events: Events, keys: Array) -> Groups:
    """Groups by `keys`, fits the spread between rounds, and sets apart each member that is far beyond it."""
    label = _renumbered(keys)
    spread = 0.0
    for _ in range(_PASSES):
        share = _share_of_group(events, label)
        accompanied = np.flatnonzero(share < 1 - 1e-6)
        if not accompanied.size:
            break
        mean = (np.bincount(label, events.seen)[label] * share)[accompanied]
        # A member is part of its group's mean, which hides its own share of its deviation.
        squares = (events.seen[accompanied] - mean) ** 2 / (1 - share[accompanied])
        spread, variance = _likeliest_spread(squares, mean, member_variance(events, label)[accompanied])

        surprise = np.zeros(len(events))
        surprise[accompanied] = np.where(squares / variance > _APART, squares, 0)
        # A large fault drags its group's mean along, so only the member furthest from it leaves at each pass.
        leaving = _greatest_of_each_group(surprise, label)
        if not leaving.size:
            break
        label[leaving] = label.max() + 1 + np.arange(len(leaving))
        label = _renumbered(label)
    return Groups(label, spread)


def member_variance(events: Events, label: Array) -> Array:
    """A count's own variance is low just when the count is, so the group's is used, unless its own is far greater."""
    from_group = np.bincount(label, events.variance)[label] * _share_of_group(events, label)
    own = np.maximum(events.variance, events.seen)
    return np.asarray(np.maximum(np.maximum(from_group, own / 2), _LEAST_VARIANCE))


def _share_of_group(events: Events, label: Array) -> Array:
    return np.asarray(events.expected / np.bincount(label, events.expected)[label])


def _likeliest_spread(squares: Array, mean: Array, noise: Array) -> tuple[float, Array]:
    """By a normal likelihood in which outliers count no more than `_APART`. Also gives each member's variance."""
    variances = noise + (_SPREADS[:, None] * np.maximum(mean, 0)) ** 2
    deviance = (np.minimum(squares / variances, _APART) + np.log(variances)).sum(axis=1)
    best = deviance.argmin()
    return float(_SPREADS[best]), variances[best]


def _greatest_of_each_group(values: Array, label: Array) -> Array:
    """Where each group's greatest value stands, if that is above 0."""
    greatest = np.zeros(len(values))
    np.maximum.at(greatest, label, values)
    return np.flatnonzero((values > 0) & (values == greatest[label]))


def _renumbered(keys: Array) -> Array:
    return np.asarray(np.unique(keys, return_inverse=True)[1])
