"""Empirical Bayes: pools the inversion's estimates across rounds and toward a prior model, as far as the data support.

A mechanism's ratio to the prior is drawn around its group's (the same error in other rounds). That is drawn around its
class's (errors of like weight and size), as adjusted by a regression on its neighbours, which may share a bad qubit or
gate with it. A class's is drawn around the whole device's. Each spread is fitted to the data.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, scrambled
from qec_insitu.dem.layout import Layout, shape_keys
from qec_insitu.dem.mechanisms import PADDING, Mechanisms
from qec_insitu.parallel import spans

_FEWEST_MEMBERS = 4
"""Of a group that is kept though the model misfits. Only larger ones save the likelihood much work."""
_NO_EXPOSURE = 1e-12
"""A share of the true one, which is small enough to say nothing."""
_LARGEST_DROP = 10
"""No round falls below its group's mean by more than this factor, so that it stays above zero."""

_OUTLIER_CHI2 = 4.0**2
"""The squared deviation at which a member leaves its group."""
_ROUND_SPREADS = np.array([0, 0.02, 0.04, 0.07, 0.1, 0.14, 0.2, 0.3, 0.5])
"""The relative spreads between rounds that are tried."""
_PASSES = 8
"""Each pass costs as much as the first, so a group loses at most this many members."""
_LEAST_VARIANCE = 0.25
"""Even a count of none is uncertain by half an event."""

_SITES = 4
"""A mechanism finds its neighbours through at most this many of its sites: all that a surface code's have."""
_KEYS = 6
"""The pairs among those."""
_TYPICAL_SPREAD = 0.3
"""A rough spread between neighbours. It only weights the regression on neighbours."""
_OUTLIER_SIGMAS = 5
"""A ratio counts as at most this far from 1, so that a lone outlier does not taint its neighbours."""
_RIDGE = 4
"""The precision of each coefficient's prior: until the data say otherwise, they are 0 ± ½."""
_LEAST_RATIO = 0.2
"""A linear prediction may fall below zero, and a prior must not."""

_SPREADS = np.geomspace(0.02, 2, 13)
"""The spreads of the log ratio that are tried: from a prior model that is right to 2%, to one that says little."""
_PLAUSIBLE = 2
"""A spread stays in question while its log evidence is within this of the best: about a 95% range."""
_SAMPLE = 1500
"""About this many ratios choose the spread. More would fix it finer than the steps between those tried."""
_PRIOR_NODES = 0.02 * np.sinh(np.linspace(-7, 7, 43))
"""Log ratios out to ±11, as dense near 0 as the narrowest prior needs."""
_DATA_NODES = np.linspace(-6, 6, 21)
"""Standard deviations around a count's own maximum of the likelihood."""
_BATCH = 2**13
"""Ratios integrated at a time, to bound the memory."""


@dataclass(frozen=True, eq=False)
class ErrorCounts:
    """Numbers of errors: half of shots × attenuation. An estimate of one is a Poisson count less a background."""

    seen: Array
    variance: Array
    """Of `seen`. What it has beyond `seen` is the background's."""
    expected: Array
    """By the prior model."""

    def summed_by(self, label: Array) -> ErrorCounts:
        return ErrorCounts(*(np.bincount(label, values) for values in (self.seen, self.variance, self.expected)))

    def expecting(self, factor: Array | float) -> ErrorCounts:
        """With the prior model scaled."""
        return replace(self, expected=self.expected * factor)

    def __getitem__(self, rows: Array | slice) -> ErrorCounts:
        return ErrorCounts(self.seen[rows], self.variance[rows], self.expected[rows])

    def __len__(self) -> int:
        return len(self.seen)


@dataclass(frozen=True, eq=False)
class UnpooledEstimates:
    """What pooling knows of each mechanism. Every array's first axis is the mechanism."""

    attenuation: Array
    variance: Array
    shots: Array
    """0 where the estimate is not to be used."""
    prior: Array
    """The attenuation in the prior model."""
    weight: Array
    """How many detectors it flips."""
    translation_key: Array
    neighbour_keys: Array

    @classmethod
    def joined(cls, parts: Sequence[UnpooledEstimates]) -> UnpooledEstimates:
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

    def without_small_groups(self) -> Pooled:
        """With their members set apart. Where a model misfits, so few cannot show whether they are alike."""
        is_apart = np.bincount(self.group)[self.group] < _FEWEST_MEMBERS
        group = _renumbered(np.where(is_apart, len(self.group) + np.arange(len(self.group)), self.group))
        return self._replace(group=group, group_stderr=np.where(is_apart, self.stderr, self.group_stderr))


def pool(unpooled: UnpooledEstimates) -> Pooled:
    """The posterior mean and standard deviation of each attenuation."""
    exposure = np.maximum(unpooled.shots, 1e-9) / 2
    counts = ErrorCounts(unpooled.attenuation * exposure, unpooled.variance * exposure**2, unpooled.prior * exposure)
    groups = steady_groups(counts, unpooled.translation_key)
    first = np.unique(groups.label, return_index=True)[1]
    weight = unpooled.weight[first]
    by_group = counts.summed_by(groups.label)
    is_lost = overdrawn(by_group.seen, by_group.variance + 1) > 0
    # Such a group keeps next to no exposure, and so gets what its class and its neighbours say.
    kept = np.where(is_lost, _NO_EXPOSURE, 1)
    trusted = ErrorCounts(by_group.seen * ~is_lost, by_group.variance * ~is_lost, by_group.expected * kept)
    ratios = _group_ratios(trusted, weight, unpooled.prior[first], unpooled.neighbour_keys[first])
    ratios = ratios._replace(variance=np.where(is_lost, np.maximum(ratios.variance, ratios.mean**2), ratios.variance))
    lost = is_lost[groups.label]
    counts = replace(counts, seen=np.where(lost, ratios.mean[groups.label] * counts.expected, counts.seen))
    mean, sd = _members(counts, groups, ratios)
    group_sd = np.minimum(np.sqrt(ratios.variance[groups.label]) * counts.expected, sd)
    return Pooled(mean / exposure, sd / exposure, groups.label, group_sd / exposure)


def overdrawn(estimate: Array, variance: Array) -> Array:
    """By how much an estimate is below zero, where that is beyond its noise. It is then wrong by at least as much.

    Where some shots are noisier than others, the inversion gives their correlation to the heavy mechanisms, and takes
    it from the light ones within them.
    """
    return np.where(estimate < -np.sqrt(_OUTLIER_CHI2 * variance), -estimate, 0)


def _class_ratios(counts: ErrorCounts, weight: Array, prior: Array) -> tuple[Array, Array]:
    """[group]: its class's ratio to the prior, and the relative variance of that."""
    device = max(counts.seen.sum(), 1) / counts.expected.sum() if counts.expected.sum() > 1e-6 else 1.0
    device_relative_variance = max(counts.variance.sum(), 1) / max(counts.seen.sum(), 1) ** 2
    octave = np.round(np.log2(prior))
    label = np.unique(weight + (weight.max() + 1) * octave, return_inverse=True)[1]
    classes = shrink(counts.expecting(device).summed_by(label))
    relative_variance = classes.variance / classes.mean**2 + device_relative_variance
    return classes.mean[label] * device, relative_variance[label]


def _group_ratios(counts: ErrorCounts, weight: Array, prior: Array, neighbour_keys: Array) -> Ratios:
    centre, centre_relative_variance = _class_ratios(counts, weight, prior)
    covariates = neighbour_covariates(counts.expecting(centre), neighbour_keys)
    ratio = np.empty(len(counts))
    variance = np.empty(len(counts))
    for size in np.unique(weight):
        alike = weight == size
        centre[alike] *= predicted_ratios(counts.expecting(centre)[alike], covariates[alike])
        ratio[alike], variance[alike] = shrink(counts.expecting(centre)[alike])
    # The less a group's own data say, the more it inherits of its class's variance.
    own_noise = np.maximum(np.maximum(counts.variance, counts.seen), 1)
    shrinkage_weight = np.minimum(variance * (counts.expected * centre) ** 2 / own_noise, 1)
    inherited = (1 - shrinkage_weight) ** 2 * centre_relative_variance * ratio**2
    return Ratios(ratio * centre, (variance + inherited) * centre**2)


def _members(counts: ErrorCounts, groups: Groups, ratios: Ratios) -> tuple[Array, Array]:
    """[mechanism]: the mean and standard deviation of its counts, between its group's and its own."""
    label = groups.label
    from_group = ratios.mean[label] * counts.expected
    noise = member_variance(counts, label)
    between_rounds = (groups.spread * from_group) ** 2
    alone = np.bincount(label)[label] == 1  # Its own data are in its group's ratio already.
    shrinkage_weight = np.where(alone, 0, between_rounds / (between_rounds + noise))
    mean = np.maximum(from_group + shrinkage_weight * (counts.seen - from_group), from_group / _LARGEST_DROP)
    variance = (1 - shrinkage_weight**2) * ratios.variance[label] * counts.expected**2 + shrinkage_weight * noise
    return mean, np.sqrt(variance)


class Groups(NamedTuple):
    label: Array
    """[mechanism]: its group, counted from 0."""
    spread: float
    """Of a member around its group's mean, relative to that mean."""


def steady_groups(counts: ErrorCounts, keys: Array) -> Groups:
    """Groups by `keys`, fits the spread between rounds, and sets apart each member that is far beyond it."""
    label = _renumbered(keys)
    spread = 0.0
    for _ in range(_PASSES):
        share = _share_of_group(counts, label)
        accompanied = np.flatnonzero(share < 1 - 1e-6)
        if not accompanied.size:
            break
        mean = (np.bincount(label, counts.seen)[label] * share)[accompanied]
        # A member is part of its group's mean, which hides its own share of its deviation.
        squares = (counts.seen[accompanied] - mean) ** 2 / (1 - share[accompanied])
        spread, variance = _likeliest_spread(squares, mean, member_variance(counts, label)[accompanied])

        surprise = np.zeros(len(counts))
        surprise[accompanied] = np.where(squares / variance > _OUTLIER_CHI2, squares, 0)
        # A large outlier drags its group's mean along, so only the member furthest from it leaves at each pass.
        leaving = _greatest_of_each_group(surprise, label)
        if not leaving.size:
            break
        label[leaving] = label.max() + 1 + np.arange(len(leaving))
        label = _renumbered(label)
    return Groups(label, spread)


def member_variance(counts: ErrorCounts, label: Array) -> Array:
    """A count's own variance is low just when the count is, so the group's is used, unless its own is far greater."""
    from_group = np.bincount(label, counts.variance)[label] * _share_of_group(counts, label)
    own = np.maximum(counts.variance, counts.seen)
    return np.asarray(np.maximum(np.maximum(from_group, own / 2), _LEAST_VARIANCE))


def _share_of_group(counts: ErrorCounts, label: Array) -> Array:
    return np.asarray(counts.expected / np.bincount(label, counts.expected)[label])


def _likeliest_spread(squares: Array, mean: Array, noise: Array) -> tuple[float, Array]:
    """By a normal likelihood in which outliers count no more than `_OUTLIER_CHI2`. Also gives each one's variance."""
    variances = noise + (_ROUND_SPREADS[:, None] * np.maximum(mean, 0)) ** 2
    deviance = (np.minimum(squares / variances, _OUTLIER_CHI2) + np.log(variances)).sum(axis=1)
    best = deviance.argmin()
    return float(_ROUND_SPREADS[best]), variances[best]


def _greatest_of_each_group(values: Array, label: Array) -> Array:
    """Where each group's greatest value stands, if that is above 0."""
    greatest = np.zeros(len(values))
    np.maximum.at(greatest, label, values)
    return np.flatnonzero((values > 0) & (values == greatest[label]))


def _renumbered(keys: Array) -> Array:
    return np.asarray(np.unique(keys, return_inverse=True)[1])


class _Kind(IntEnum):
    SAME_SHAPE = 0
    SAME_SITES = 1
    TWO_SITES = 2
    ONE_SITE = 3


def neighbour_keys(mechanisms: Mechanisms, layout: Layout) -> Array:
    """[mechanism, kind, key], with 0 for none. Mechanisms that share a key are neighbours of that kind."""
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
    """As evidence about its neighbours."""

    @classmethod
    def of(cls, counts: ErrorCounts) -> _Excess:
        background = np.maximum(counts.variance - counts.seen, 0)
        variance = (background + counts.expected) / counts.expected**2 + _TYPICAL_SPREAD**2
        reach = _OUTLIER_SIGMAS * variance**0.5
        return cls(np.clip(counts.seen / counts.expected - 1, -reach, reach), 1 / variance)


def neighbour_covariates(counts: ErrorCounts, keys: Array) -> Array:
    """[group, kind]: by how much its neighbours exceed what is expected of them. Its own data are left out."""
    excess = _Excess.of(counts)
    covariates = np.zeros(keys.shape[:2])
    for kind in range(keys.shape[1]):
        total = _sum_over_neighbours(excess.precision * excess.value, keys[:, kind])
        precision = _sum_over_neighbours(excess.precision, keys[:, kind])
        covariates[:, kind] = total / (precision + _TYPICAL_SPREAD**-2)
    return covariates


def _sum_over_neighbours(values: Array, keys: Array) -> Array:
    """[group]: the values of the others, once for each key that they share with it."""
    group, place = np.nonzero(keys)
    shared_key = np.unique(keys[group, place], return_inverse=True)[1]
    others = np.bincount(shared_key, values[group])[shared_key] - values[group]
    return np.bincount(group, others, len(keys))


def predicted_ratios(counts: ErrorCounts, covariates: Array) -> Array:
    """[group]: the ratio that its covariates predict, by ridge regression."""
    excess = _Excess.of(counts)
    weighted = covariates.T * excess.precision
    coefficients = np.linalg.solve(
        weighted @ covariates + _RIDGE * np.eye(covariates.shape[1]), weighted @ excess.value
    )
    return np.asarray(np.maximum(1 + covariates @ coefficients, _LEAST_RATIO))


class Ratios(NamedTuple):
    mean: Array
    variance: Array


class _Quadrature(NamedTuple):
    """Each is [ratio, node]."""

    log_ratio: Array
    weight: Array
    """The likelihood, times the node's weight in the trapezoid rule."""

    def times_prior(self, spread: float) -> Array:
        """The prior is Student's t with four degrees of freedom, centred so that the ratio's typical mean is 1."""
        u = 1 + ((self.log_ratio + spread**2 / 2) / spread) ** 2 / 4
        return np.asarray(self.weight * (1 / (u * u * np.sqrt(u) * spread)))


def shrink(counts: ErrorCounts) -> Ratios:
    """The posterior of each seen/expected, under a heavy-tailed prior around 1 whose spread is fitted to them all."""
    spread = fitted_spread(counts)
    batches = [_posterior(counts[start:stop], spread) for start, stop in spans(0, len(counts), _BATCH)]
    return Ratios(*map(np.concatenate, zip(*batches, strict=True)))


def fitted_spread(counts: ErrorCounts) -> float:
    """The top of the plausible range: where the data cannot fix the spread, too little pooling is the safer mistake."""
    quadrature = _quadrature(counts[:: len(counts) // _SAMPLE + 1])
    log_evidence = np.array([np.log(quadrature.times_prior(spread).sum(axis=1)).sum() for spread in _SPREADS])
    return float(_SPREADS[log_evidence >= log_evidence.max() - _PLAUSIBLE][-1])


def _posterior(counts: ErrorCounts, spread: float) -> Ratios:
    quadrature = _quadrature(counts)
    weights = quadrature.times_prior(spread)
    weights /= weights.sum(axis=1, keepdims=True)
    ratio = np.exp(quadrature.log_ratio)
    mean = (weights * ratio).sum(axis=1)
    return Ratios(mean, (weights * (ratio - mean[:, None]) ** 2).sum(axis=1))


def _quadrature(counts: ErrorCounts) -> _Quadrature:
    """Nodes that resolve both the prior and each row's likelihood."""
    seen = counts.seen[:, None]
    expected = counts.expected[:, None]
    count = np.maximum(np.maximum(counts.variance[:, None], seen), 0)  # A Poisson count is its own variance.
    background = count - seen

    # The root of a Poisson count has a standard deviation of one half, whatever its mean.
    likely_counts = np.maximum(np.sqrt(count + 0.25) + _DATA_NODES / 2, 0) ** 2
    # Data of next to no exposure say nothing, and would put their nodes at absurd ratios.
    largest = np.where(seen > 0.5, np.inf, np.exp(_PRIOR_NODES[-1]))
    likely_ratios = np.clip((likely_counts - background) / expected, np.exp(_PRIOR_NODES[0]), largest)
    prior_nodes = np.broadcast_to(_PRIOR_NODES, (len(counts), len(_PRIOR_NODES)))
    nodes = np.sort(np.hstack([prior_nodes, np.log(likely_ratios)]), axis=1)

    rate = np.exp(nodes) * expected + background
    log_likelihood = count * np.log(rate) - rate
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    return _Quadrature(nodes, likelihood * np.gradient(nodes, axis=1) + 1e-300)
