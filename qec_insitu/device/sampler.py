"""Samples a noise model.

An error of attenuation a happens a Poisson number of times, of mean a/2, which is odd with just its probability. So the
errors of many shots are one list of events, each in a shot at random, and the work grows with the events alone.
An *event* here is one occurrence of an error, and not a detection event. A hidden state's onsets are
events too. One turns it on, unless it is on already.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.compiled import kernel
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.dem.attenuation import probability
from qec_insitu.dem.chains import Chains
from qec_insitu.dem.faults import flip_matrix
from qec_insitu.dem.levels import ADDED, STATES, Levels
from qec_insitu.dem.likely_errors import certain_flips
from qec_insitu.dem.text import ErrorList
from qec_insitu.device.effects import Effects

_EVENTS_AT_ONCE = 2**19
"""Shots are sampled in batches of about this many events, which keeps their rows in the cache."""
_MOST_MEAN = 10.0
"""Of an error's events. It is then as likely as not to within 1e-9."""
_LARGEST_LOG_RATIO = 300
"""The square of a likelihood ratio must stay finite."""


class Events(NamedTuple):
    shot: Array
    cause: Array
    """[event]: the error that happened; or, numbered on from the errors, the chain that had an onset."""


class Batch(NamedTuple):
    dets: Array
    obs: Array | None
    """[shot, byte]."""
    events: Events | None = None
    sampler: Sampler | None = None
    """These two are None for an experiment's shots."""
    predictions: Sequence[Array] = ()
    """Any that came with an experiment's shots, each as [shot, byte]."""


class Perturbations(NamedTuple):
    """Changes of the noise, whose effect on the rate of failures can be read off the shots that fail."""

    directions: scipy.sparse.csr_array
    """[cause, direction]: small relative changes of the causes' means."""
    factors: Array
    """[cause]: one finite change of them."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.directions.shape[1]) + 1

    def sums(self, events: Events, chosen: Array, mean: Array) -> Array:
        """[(sum, sum of squares), perturbation]: over the chosen shots, of each score and of the likelihood ratio.

        A shot's score is the gradient of its log probability. If a cause has a Poisson number n of events, then that by
        the logarithm of its mean is n − E[n]. So ∂ ln Pr(fail) / ∂ ln(mean) is the mean score of the shots that fail.
        Likewise the factors multiply Pr(fail) by those shots' mean of Π factorⁿ exp((1 − factor) E[n]).
        """
        kept, shots = chosen[events.shot], chosen.sum()
        places = (np.cumsum(chosen) - 1)[events.shot[kept]], events.cause[kept]
        counts = scipy.sparse.csr_array((np.ones(len(places[0])), places), (shots, len(mean)))
        counted = counts @ self.directions
        total, expected = counted.sum(axis=0), mean @ self.directions
        squares = counted.power(2).sum(axis=0) - 2 * expected * total + shots * expected**2
        log_ratio = counts @ np.log(np.maximum(self.factors, 1e-300)) + mean @ (1 - self.factors)
        ratio = np.exp(np.minimum(log_ratio, _LARGEST_LOG_RATIO))
        return np.array([np.append(total - shots * expected, ratio.sum()), np.append(squares, ratio @ ratio)])


@dataclass(frozen=True, eq=False)
class Sampler:
    """Plain arrays, so that it travels to workers."""

    detectors: int
    observables: int
    certain: Array
    """[byte]: of a row of detectors and then observables, each packed by itself."""
    mean: Array
    """[error of the model]: its mean number of events per shot."""
    flips: scipy.sparse.csr_array
    """[error, bit of a row]: those of the model, and then those of the effects."""
    chains: Chains
    when_on: scipy.sparse.csr_array
    """[(round, chain), error]: the mean events that a chain adds while it is on."""

    @classmethod
    def of(cls, dem: stim.DetectorErrorModel, chains: Chains | None = None, effects: Effects | None = None) -> Sampler:
        """Chains need their `effects`."""
        errors = ErrorList.of(dem)
        flips = flip_matrix(errors.targets, dem.num_detectors, dem.num_observables)
        with np.errstate(divide="ignore"):
            attenuation = -np.log1p(-2 * np.minimum(errors.probabilities, 1 - errors.probabilities))
        sampler = cls.of_flips(flips, attenuation, dem.num_detectors, chains, effects)
        return replace(sampler, certain=np.concatenate(certain_flips(errors, dem)))

    @classmethod
    def of_flips(
        cls,
        flips: scipy.sparse.csr_array,
        attenuation: Array,
        width: int,
        chains: Chains | None = None,
        effects: Effects | None = None,
    ) -> Sampler:
        """From flips[error, bit], whose first `width` bits are detectors and the rest observables."""
        errors, observables = flips.shape[0], flips.shape[1] - width
        chains = Chains.none() if chains is None else chains
        when_on = scipy.sparse.csr_array((0, errors))
        if effects is not None:
            flips = scipy.sparse.vstack([flips, effects.flips], format="csr")
            cause, error = chains.errors(effects)
            places = (effects.round[error] * len(chains) + chains.chain[cause], errors + error)
            shape = (effects.rounds * len(chains), flips.shape[0])
            when_on = scipy.sparse.csr_array((np.minimum(chains.attenuation[cause] / 2, _MOST_MEAN), places), shape)
        in_row = np.where(flips.indices < width, flips.indices, flips.indices + 8 * row_bytes(width) - width)
        flips = scipy.sparse.csr_array((flips.data, in_row, flips.indptr), (flips.shape[0], flips.shape[1] + 8))
        nothing = np.zeros(row_bytes(width) + row_bytes(observables), np.uint8)
        return cls(width, observables, nothing, np.minimum(attenuation / 2, _MOST_MEAN), flips, chains, when_on)

    def with_levels(self, levels: Levels) -> Sampler:
        """In place of any chains. Each state is one that lasts the shot's single round, and causes every error."""
        start = np.array(levels.shares)
        chains = replace(Chains.none(), rate=np.zeros(STATES), stay=np.ones(STATES), start=start)
        quiet = np.minimum(levels.quiet * self.mean, _MOST_MEAN)
        when_on = scipy.sparse.csr_array(np.minimum(np.outer(ADDED, quiet), _MOST_MEAN))
        return replace(self, mean=quiet, flips=self.flips[: len(quiet)], chains=chains, when_on=when_on)

    @property
    def rounds(self) -> int:
        """Of the chains. With none, it is 0."""
        return int(self.when_on.shape[0] // max(len(self.chains), 1))

    @property
    def batch_shots(self) -> int:
        return int(np.clip(_EVENTS_AT_ONCE / (self.mean.sum() + 1), 256, 2**16))

    @property
    def cause_mean(self) -> Array:
        """[cause]: its mean number of events."""
        onsets = onset_mean(self.chains.start) + (self.rounds - 1) * onset_mean(self.chains.rate)
        return np.append(self.mean, onsets)

    @property
    def mean_of_flips(self) -> Array:
        """[row of `flips`]: its mean number of events, those that chains add included."""
        on = self.chains.on_probability(self.rounds).T.ravel()
        mean = np.asarray(on @ self.when_on)
        mean[: len(self.mean)] += self.mean
        return mean

    def detection_events(self) -> Array:
        """[cause]: the mean number that it would give a shot, if none of them cancelled."""
        fired = np.diff(self.flips[:, : self.detectors].indptr)
        when_on = scipy.sparse.csr_array(self.when_on, copy=True)
        when_on.data = probability(2 * when_on.data)
        by_slot = (when_on @ fired).reshape(self.rounds, len(self.chains))
        of_chains = (self.chains.on_probability(self.rounds) * by_slot.T).sum(axis=1)
        return np.append(probability(2 * self.mean) * fired[: len(self.mean)], of_chains)

    def scaled(self, factors: Array) -> Sampler:
        """With each cause's mean number of events times factors[cause]."""
        of_errors, of_chains = np.split(factors, [len(self.mean)])
        rate, start = (scaled_onset(each, of_chains) for each in (self.chains.rate, self.chains.start))
        mean = np.minimum(self.mean * of_errors, _MOST_MEAN)
        return replace(self, mean=mean, chains=replace(self.chains, rate=rate, start=start))

    def rows_with(self, shots: int, errors: Events) -> Array:
        """[shot, byte]: as `rows` gives them, if just these errors happen. Each is a row of `flips`."""
        rows = np.tile(self.certain, (shots, 1))
        _flip(rows, *errors, self.flips.indptr, self.flips.indices)
        return rows

    def rows(self, shots: int, seed: int) -> Array:
        """[shot, byte]: the packed detection events, then the packed observable flips."""
        rng = np.random.default_rng(seed)
        size = self.batch_shots
        batches = (self.batch(min(size, shots - start), rng) for start in range(0, shots, size))
        return np.vstack([np.hstack([batch.dets, cast(Array, batch.obs)]) for batch in batches])

    def batch(self, shots: int, rng: np.random.Generator) -> Batch:
        error = np.repeat(np.arange(len(self.mean)), rng.poisson(shots * self.mean))
        errors = Events(rng.integers(shots, size=len(error)), error)
        rows = self.rows_with(shots, errors)

        chains = self.chains
        events = [errors]
        on = np.zeros(0, np.int64)  # Each is chain × shots + shot, in order.
        for round_ in range(self.rounds):
            onsets = _onsets(chains.rate if round_ else chains.start, shots, rng)
            turning_on = np.setdiff1d(np.unique(onsets), on, assume_unique=True)
            on = np.sort(np.append(on[rng.random(len(on)) < chains.stay[on // shots]], turning_on))
            events.append(Events(onsets % shots, len(self.mean) + onsets // shots))
            _flip(rows, *self._caused(round_, on, shots, rng), self.flips.indptr, self.flips.indices)
        split = row_bytes(self.detectors)
        return Batch(rows[:, :split], rows[:, split:], Events(*map(np.concatenate, zip(*events, strict=True))), self)

    def _caused(self, round_: int, on: Array, shots: int, rng: np.random.Generator) -> Events:
        count = len(self.chains)
        first_on = np.searchsorted(on, shots * np.arange(count + 1))
        added = scipy.sparse.coo_array(self.when_on[round_ * count : (round_ + 1) * count])
        shots_on = np.diff(first_on)[added.row]
        entry = np.repeat(np.arange(added.nnz), rng.poisson(shots_on * added.data))
        picked = first_on[added.row][entry] + (rng.random(len(entry)) * shots_on[entry]).astype(np.int64)
        return Events((on % shots)[picked], added.col[entry].astype(np.int64))


def onset_mean(rate: Array) -> Array:
    """The mean number of onsets in a round, −ln(1 − rate), for which there is any with that probability."""
    return np.asarray(-np.log1p(-np.minimum(rate, 1 - 1e-9)))


def scaled_onset(rate: Array, factor: Array) -> Array:
    """The probability of any onset, if there are this many times as many."""
    return np.where(factor == 1, rate, -np.expm1(-factor * onset_mean(rate)))


def _onsets(probabilities: Array, shots: int, rng: np.random.Generator) -> Array:
    """chain × shots + shot, for each onset in one round."""
    chain = np.repeat(np.arange(len(probabilities)), rng.poisson(shots * onset_mean(probabilities)))
    return np.asarray(chain * shots + rng.integers(shots, size=len(chain)))


@kernel
def _flip(rows: Array, shot: Array, error: Array, first_bit: Array, bit: Array) -> None:
    for event in range(len(shot)):
        for place in range(first_bit[error[event]], first_bit[error[event] + 1]):
            rows[shot[event], bit[place] >> 3] ^= 1 << (bit[place] & 7)
