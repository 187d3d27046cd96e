"""Failure rates too low to sample, by multilevel splitting.

The noise is amplified until failures are common, and a population of failing shots is carried back down, a level at a
time. Dropping events at random makes a shot of one level into a shot of the next, and adding events undoes that, so

    Pr(fail below) = Pr(fail above) × E[1(it still fails) / Pr(it fails again once events are added)].

The number of tries until it fails again is an unbiased estimate of that inverse. Between levels, Metropolis moves
spread the population over the ways to fail. Each population's estimate is unbiased, however poorly they do so; but then
its mean lies in rare large values. So independent populations are compared at each level, and must agree.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from qec_insitu import parallel
from qec_insitu.arrays import Array, scrambled
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.decoding.decoders import DecoderSpec
from qec_insitu.device.sampler import Perturbations, Sampler
from qec_insitu.prediction.events import EventTypes, Noise
from qec_insitu.progress import progress

_SIZE = 200
"""The shots of a population. With fewer, Python's own work would show beside the decoder's."""
_COMMON = 0.02
"""The failure rate at the top level. There, finding a population costs about as much as five levels."""
_SEARCH_SHOTS = 1000
_SEARCH_STEP = 1.3
"""The noise grows by this factor until that many shots show that rate."""
_BATCH = 4096
_SURVIVAL = 0.55
"""The share of failures that should outlast a step down. The variance for given work is flat near it."""
_FIRST_STEP = 0.05
"""Of the way down. Later steps follow from the share that survived."""
_COPIES = 2
"""Of each shot, to drop events from."""
_SWEEPS = 2
_LAST_SWEEPS = 12
"""Of both kinds of move: at each level, and at the model's own, where the shots are scored after each."""
_ACCEPTANCE = 0.4
"""The share of a shot's events that a move touches is steered towards this."""

_FEWEST_POPULATIONS = 8
_ENOUGH_POPULATIONS = 12
"""The spread of fewer can be small by luck, so fewer are run only where the work allows no more."""
_MOST_SPREAD = 1.0
"""The populations' estimates may have this relative standard deviation. Beyond it their tail is too heavy to trust."""
_FEWEST_INDEPENDENT = 20
"""A population must be worth this many independent shots, or it has frozen around a few ancestors."""
_SKETCH = 64
"""Populations are compared by this many random sums of their events. That fixes a variance to 18%."""


class Split(NamedTuple):
    """What splitting found."""

    rate: float
    """NaN if the populations did not agree all the way down."""
    relative_stderr: float
    interval: tuple[float, float]
    """Without a rate, it reaches from 0 to the upper end at the last level where they did."""
    effects: Array
    """[(mean, stderr), perturbation]: over the shots that fail."""
    populations: int
    independent: float
    """How many independent shots a population was worth, at its worst level."""


class _Descent(NamedTuple):
    """One population's way down. The first arrays are [level], from the top."""

    heights: Array
    """1 at the top, and 0 at the model's own noise."""
    rate: Array
    events: Array
    """Their mean number in a shot."""
    sketch: Array
    """[level, sum]: of the mean number of each cause's events, with random signs."""
    effects: Array
    """[perturbation]."""
    decoded: int


@dataclass(frozen=True, eq=False)
class _Problem:
    """What a worker needs."""

    sampler: Sampler
    decoder: DecoderSpec
    perturbations: Perturbations
    factor: float = 1.0
    top_rate: float = 0.0
    heights: Sequence[float] | None = None
    """With None, a population chooses its own. That would bias it, so such a one only finds them for the others."""


def split(
    sampler: Sampler,
    decoder: DecoderSpec,
    perturbations: Perturbations,
    *,
    precision: float,
    most_decoded: float,
    seed: int,
    workers: parallel.Workers,
) -> Split | None:
    """Runs populations until the relative standard error is `precision`, or that many shots are decoded.

    It is None if no amplification makes failures common.
    """
    problem = _amplified(_Problem(sampler, decoder, perturbations), np.random.default_rng(parallel.chunk_seed(seed, 0)))
    if problem is None:
        return None
    pilot = _descend(problem, parallel.chunk_seed(seed, 1))
    problem = replace(problem, heights=pilot.heights.tolist())
    most = max(int(most_decoded / pilot.decoded), _FEWEST_POPULATIONS)
    tasks = ((problem, parallel.chunk_seed(seed, 2, number)) for number in range(most))
    descents = []
    with progress("splitting", most, "populations") as advance:
        for descent in parallel.run(_descend, tasks, workers):
            descents.append(descent)
            advance(1)
            if len(descents) >= _ENOUGH_POPULATIONS and _spread(descents)[-1] <= precision * len(descents) ** 0.5:
                break
    return _combined(descents)


def _amplified(problem: _Problem, rng: np.random.Generator) -> _Problem | None:
    if not problem.sampler.cause_mean.any():
        return None
    population = _Population(problem, rng)
    before = None
    for factor in (_SEARCH_STEP**step for step in itertools.count()):
        amplification = population.types.amplification(factor)
        if before is not None and np.array_equal(amplification, before) and factor > 1 / population.types.mean.mean():
            return None  # Every error is as likely as not.
        noise = Noise(population.types, population.types.mean * np.exp(amplification))
        if (rate := population.fails(population.types.rows(noise.sample(_SEARCH_SHOTS, rng))).mean()) >= _COMMON:
            return replace(problem, factor=factor, top_rate=float(rate))
        before = amplification
    raise AssertionError


def _descend(problem: _Problem, seed: int) -> _Descent:
    population = _Population(problem, np.random.default_rng(seed))
    types = population.types
    amplification = types.amplification(problem.factor)
    above = Noise(types, types.mean * np.exp(amplification))
    heights, rates = [1.0], [population.start(above, math.ceil(_SIZE / problem.top_rate))]
    summaries = [population.summary()]
    step = _FIRST_STEP
    while heights[-1]:
        heights.append(max(heights[-1] - step, 0) if problem.heights is None else problem.heights[len(heights)])
        below = Noise(types, types.mean * np.exp(heights[-1] * amplification))
        survival, ratio = population.step_down(above, below)
        for _ in range(_SWEEPS):
            population.sweep(below)
        rates.append(rates[-1] * ratio)
        summaries.append(population.summary())
        step *= np.clip(math.log(_SURVIVAL) / math.log(np.clip(survival, 1e-9, 1 - 1e-9)), 0.5, 2) if ratio else 1
        above = below
    effects = np.mean([population.scored(above) for _ in range(_LAST_SWEEPS)], axis=0)
    events, sketch = map(np.array, zip(*summaries, strict=True))
    return _Descent(np.array(heights), np.array(rates), events, sketch, effects, population.decoded)


class _Population:
    """Shots that fail. If none outlasts a step it stays empty, and its estimate is 0."""

    def __init__(self, problem: _Problem, rng: np.random.Generator) -> None:
        self.types = EventTypes(problem.sampler)
        self.decoded = 0
        self._problem = problem
        self._rng = rng
        self._shares = {Noise.resampled: 0.1, Noise.shifted: 0.1}

    def fails(self, rows: Array) -> Array:
        self.decoded += len(rows)
        dets, obs = np.split(rows, [row_bytes(self._problem.sampler.detectors)], axis=1)
        return self._problem.decoder.compiled.decode(dets).failed(obs)

    def start(self, noise: Noise, shots: int) -> float:
        """Keeps the failures among this many samples, and gives their rate."""
        self._shots = noise.sample(0, self._rng)
        for start, stop in parallel.spans(0, shots, _BATCH):
            samples = noise.sample(stop - start, self._rng)
            self._shots = self._shots.plus(samples.taken(np.flatnonzero(self.fails(self.types.rows(samples)))))
        self._rows = self.types.rows(self._shots)
        return self._shots.count / shots

    def step_down(self, above: Noise, below: Noise) -> tuple[float, float]:
        """Gives the share that survived, and the estimate of Pr(fail below) / Pr(fail above)."""
        if not self._shots.count:
            return 0, 0
        parent = np.repeat(np.arange(self._shots.count), _COPIES)
        thinned = below.thinned(self._shots.taken(parent), above, self._rng)
        rows = self.types.rows(thinned)
        survivors = np.flatnonzero(self._still_fail(rows, self._rows[parent]))
        tries = np.zeros(len(parent))
        extra = Noise(self.types, np.maximum(above.mean - below.mean, 0))
        trying = survivors
        while len(trying):
            tries[trying] += 1
            raised = above.topped_up(thinned.taken(trying), extra, self._rng)
            trying = trying[~self._still_fail(self.types.rows(raised), rows[trying])]
        chosen = _systematic(tries, self._rng) if len(survivors) else survivors
        self._shots, self._rows = thinned.taken(chosen), rows[chosen]
        return len(survivors) / len(parent), float(tries.mean())

    def sweep(self, noise: Noise) -> None:
        for move, share in self._shares.items() if self._shots.count else ():
            moved = move(noise, self._shots, share, self._rng)
            rows = self.types.rows(moved)
            is_accepted = self._still_fail(rows, self._rows)
            self._shots = self._shots.where(is_accepted, moved)
            self._rows[is_accepted] = rows[is_accepted]
            self._shares[move] = min(share * math.exp(is_accepted.mean() - _ACCEPTANCE), 1)

    def scored(self, noise: Noise) -> Array:
        """[perturbation]: the population's mean, after another sweep."""
        self.sweep(noise)
        every = np.ones(self._shots.count, bool)
        total = self._problem.perturbations.sums(self.types.causes(self._shots), every, self.types.cause_mean)[0]
        return np.asarray(total / max(self._shots.count, 1))

    def summary(self) -> tuple[float, Array]:
        causes = self.types.causes(self._shots).cause
        sum_, sign = np.divmod((scrambled(causes) % np.uint64(2 * _SKETCH)).astype(int), 2)
        count = max(self._shots.count, 1)
        return len(causes) / count, np.bincount(sum_, 2 * sign - 1, _SKETCH) / count

    def _still_fail(self, rows: Array, failing: Array) -> Array:
        """Those that equal their failing rows need no decoding."""
        is_new = (rows != failing).any(axis=1)
        fails = ~is_new
        fails[is_new] = self.fails(rows[is_new])
        return np.asarray(fails)


def _systematic(weights: Array, rng: np.random.Generator) -> Array:
    """A population's worth of indices, each as often as its weight says, to within one."""
    return np.searchsorted(np.cumsum(weights), (np.arange(_SIZE) + rng.random()) * weights.sum() / _SIZE, "right")


def _spread(descents: Sequence[_Descent]) -> Array:
    """[level]: the relative standard deviation of the populations' estimates."""
    rate = np.array([each.rate for each in descents])
    mean = rate.mean(axis=0)
    return np.where(mean > 0, (rate / np.where(mean > 0, mean, 1)).std(axis=0, ddof=1), np.inf)


def _combined(descents: Sequence[_Descent]) -> Split:
    """The events of n independent shots have means that vary, in all, by the mean number of events over n."""
    count = len(descents)
    rate, spread = np.mean([each.rate for each in descents], axis=0), _spread(descents)
    variance = np.var([each.sketch for each in descents], axis=0, ddof=1).sum(axis=1)
    independent = np.mean([each.events for each in descents], axis=0) / np.maximum(variance, 1e-300)
    agrees = np.logical_and.accumulate(
        (spread <= _MOST_SPREAD) & ((independent >= _FEWEST_INDEPENDENT) | (variance == 0))
    )
    last = max(int(agrees.sum()) - 1, 0)
    stderr = float(spread[last]) / count**0.5
    reach = math.exp(stdtrit(count - 1, 0.975) * stderr)
    effects = np.array([each.effects for each in descents])
    if not agrees[-1]:
        unknown = np.full((2, effects.shape[1]), np.nan)
        return Split(math.nan, math.nan, (0.0, float(rate[last] * reach)), unknown, count, float(independent.min()))
    weights = np.array([each.rate[-1] for each in descents]) / rate[-1] / count
    mean = weights @ effects
    effects = np.array([mean, np.sqrt(weights**2 @ (effects - mean) ** 2 * count / (count - 1))])
    value = float(rate[-1])
    return Split(value, stderr, (value / reach, value * reach), effects, count, float(independent.min()))
