"""What a fault's neighbours on the device say about it. Faults that share stabilizers may share a bad qubit or gate."""

import itertools
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, scrambled
from qec_insitu.dem.layout import Layout, shape_keys
from qec_insitu.dem.mechanisms import PADDING, Mechanisms
from qec_insitu.learning.pooling.events import Events

_SITES = 4
"""A mechanism finds its kin through at most so many of its sites: all that a surface code's have."""
_KEYS = 6
"""The pairs among those."""
_TYPICAL_SPREAD = 0.3
"""A rough spread between related faults. It only weights the regression on kin."""
_OUTLIER_SIGMAS = 5
"""A ratio counts as at most this far from 1, so that a lone fault does not taint its kin."""
_RIDGE = 4
"""The precision of each slope's prior: until the data say otherwise, slopes are 0 ± ½."""
_LEAST_RATIO = 0.2
"""A linear prediction may fall below zero, and a prior must not."""


class _Kind(IntEnum):
    SAME_SHAPE = 0
    SAME_SITES = 1
    TWO_SITES = 2
    ONE_SITE = 3


def kinship_keys(mechanisms: Mechanisms, layout: Layout) -> Array:
    """[mechanism, kind, key], with 0 for none. Mechanisms that share a key are kin of that kind."""
    sites = _distinct_sites(mechanisms.detectors, layout)
    keys = np.zeros((len(mechanisms), len(_Kind), _KEYS), np.uint64)
    keys[:, _Kind.SAME_SHAPE, 0] = shape_keys(mechanisms.detectors, layout)
    keys[:, _Kind.SAME_SITES, 0] = sites.sum(axis=1)
    chosen = sites[:, :_SITES]
    keys[:, _Kind.ONE_SITE, : chosen.shape[1]] = chosen
    for place, (first, second) in enumerate(itertools.combinations(chosen.T, 2)):
        keys[:, _Kind.TWO_SITES, place] = np.where(second > 0, first + second, 0)
    return keys


def _distinct_sites(detectors: Array, layout: Layout) -> Array:
    """[mechanism, place]: the hash of each of its sites once, and then zeros."""
    sites = np.sort(np.where(detectors != PADDING, scrambled(layout.site)[detectors], 0), axis=1)
    repeated = sites[:, 1:] == sites[:, :-1]
    sites[:, 1:][repeated] = 0
    return np.sort(sites, axis=1)[:, ::-1]


class _Excess(NamedTuple):
    value: Array
    """seen/expected − 1."""
    precision: Array
    """As evidence about its kin."""

    @classmethod
    def of(cls, events: Events) -> "_Excess":
        background = np.maximum(events.variance - events.seen, 0)
        variance = (background + events.expected) / events.expected**2 + _TYPICAL_SPREAD**2
        reach = _OUTLIER_SIGMAS * variance**0.5
        return cls(np.clip(events.seen / events.expected - 1, -reach, reach), 1 / variance)


def hints_from_kin(events: Events, keys: Array) -> Array:
    """[fault, kind]: by how much its kin exceed what is expected of them. Its own data are left out."""
    excess = _Excess.of(events)
    hints = np.zeros(keys.shape[:2])
    for kind in range(keys.shape[1]):
        total = _sum_over_kin(excess.precision * excess.value, keys[:, kind])
        precision = _sum_over_kin(excess.precision, keys[:, kind])
        hints[:, kind] = total / (precision + _TYPICAL_SPREAD**-2)
    return hints


def _sum_over_kin(values: Array, keys: Array) -> Array:
    """[fault]: the values of the others, once for each key that they share with it."""
    fault, place = np.nonzero(keys)
    family = np.unique(keys[fault, place], return_inverse=True)[1]
    others = np.bincount(family, values[fault])[family] - values[fault]
    return np.bincount(fault, others, len(keys))


def predicted_ratios(events: Events, hints: Array) -> Array:
    """[fault]: the ratio that its hints predict, by a regression that keeps only what they are seen to be worth."""
    excess = _Excess.of(events)
    weighted = hints.T * excess.precision
    slopes = np.linalg.solve(weighted @ hints + _RIDGE * np.eye(hints.shape[1]), weighted @ excess.value)
    return np.asarray(np.maximum(1 + hints @ slopes, _LEAST_RATIO))
