"""Samples a noise model.

An error of attenuation a happens a Poisson number of times, of mean a/2, which is odd with just its probability. So the
errors of many shots are one list of events, each in a shot at random, and the work grows with the events alone.
An *event* here is one occurrence of an error, and not a detection event.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.compiled import kernel
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.dem.chains import Chains
from qec_insitu.dem.faults import flip_matrix
from qec_insitu.dem.likely_errors import without_likely_errors
from qec_insitu.dem.text import ErrorList
from qec_insitu.device.effects import Effects

_EVENTS_AT_ONCE = 2**19
"""Shots are sampled in batches of about this many events, which keeps their rows in the cache."""
_MOST_MEAN = 10.0
"""Of an error's events. It is then as likely as not to within 1e-9."""


class Events(NamedTuple):
    shot: Array
    cause: Array
    """[event]: the error that happened; or, numbered on from the errors, the chain that turned on or began so."""


class Batch(NamedTuple):
    dets: Array
    obs: Array | None
    """[shot, byte]."""
    events: Events | None = None
    sampler: Sampler | None = None
    """These two are None for an experiment's shots."""

    def score(self, chosen: Array, directions: scipy.sparse.csr_array) -> Array:
        """[2, direction]: the sums over the chosen shots of the score, and of its square.

        A shot's score is the gradient of its log probability. If a cause has a Poisson number n of events, then that by
        the logarithm of its rate is n − E[n]. So ∂ ln Pr(fail) / ∂ ln(rate) is the mean score of the shots that fail.
        """
        assert self.events is not None
        assert self.sampler is not None
        mean, weight = self.sampler.causes()
        kept = chosen[self.events.shot]
        places = (np.cumsum(chosen) - 1)[self.events.shot[kept]], self.events.cause[kept]
        counted = scipy.sparse.csr_array((weight[places[1]], places), (chosen.sum(), len(mean))) @ directions
        total, expected = counted.sum(axis=0), (mean * weight) @ directions
        squares = counted.power(2).sum(axis=0) - 2 * expected * total + chosen.sum() * expected**2
        return np.array([total - chosen.sum() * expected, squares])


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
        width = dem.num_detectors
        chains = Chains.none() if chains is None else chains
        certain, _ = without_likely_errors(dem)
        errors = ErrorList.of(dem)
        flips = flip_matrix(errors.targets, width, dem.num_observables)
        when_on = scipy.sparse.csr_array((0, len(errors)))
        if effects is not None:
            flips = scipy.sparse.vstack([flips, effects.flips], format="csr")
            cause, error = chains.errors(effects)
            places = (effects.round[error] * len(chains) + chains.chain[cause], len(errors) + error)
            shape = (effects.rounds * len(chains), flips.shape[0])
            when_on = scipy.sparse.csr_array((np.minimum(chains.attenuation[cause] / 2, _MOST_MEAN), places), shape)
        in_row = np.where(flips.indices < width, flips.indices, flips.indices + 8 * row_bytes(width) - width)
        flips = scipy.sparse.csr_array((flips.data, in_row, flips.indptr), (flips.shape[0], flips.shape[1] + 8))
        with np.errstate(divide="ignore"):
            mean = np.minimum(
                -np.log1p(-2 * np.minimum(errors.probabilities, 1 - errors.probabilities)) / 2, _MOST_MEAN
            )
        return cls(width, dem.num_observables, np.concatenate(certain), mean, flips, chains, when_on)

    @property
    def rounds(self) -> int:
        """Of the chains. With none, it is 0."""
        return int(self.when_on.shape[0] // max(len(self.chains), 1))

    @property
    def batch_shots(self) -> int:
        return int(np.clip(_EVENTS_AT_ONCE / (self.mean.sum() + 1), 256, 2**16))

    def causes(self) -> tuple[Array, Array]:
        """[cause]: its mean number of events, and the weight of each in its score.

        A chain that begins on cannot begin so twice, which makes its events rarer than a Poisson count.
        """
        onsets = self.chains.mean_onsets(self.rounds) if self.rounds else np.zeros(0)
        return np.append(self.mean, onsets), np.append(
            np.ones(len(self.mean)), 1 / np.maximum(1 - self.chains.start, 1e-9)
        )

    def scaled(self, factors: Array) -> Sampler:
        """With each cause's rate times factors[cause]."""
        of_errors, of_chains = np.split(factors, [len(self.mean)])
        return replace(self, mean=self.mean * of_errors, chains=self.chains.scaled(of_chains))

    def rows(self, shots: int, seed: int) -> Array:
        """[shot, byte]: the packed detection events, then the packed observable flips."""
        rng = np.random.default_rng(seed)
        size = self.batch_shots
        batches = (self.batch(min(size, shots - start), rng) for start in range(0, shots, size))
        return np.vstack([np.hstack([batch.dets, cast(Array, batch.obs)]) for batch in batches])

    def batch(self, shots: int, rng: np.random.Generator) -> Batch:
        rows = np.tile(self.certain, (shots, 1))
        error = np.repeat(np.arange(len(self.mean)), rng.poisson(shots * self.mean))
        errors = Events(rng.integers(shots, size=len(error)), error)
        _flip(rows, *errors, self.flips.indptr, self.flips.indices)

        chains = self.chains
        events = [errors]
        on = np.zeros(0, np.int64)  # Each is chain × shots + shot, in order.
        for round_ in range(self.rounds):
            turning_on = np.setdiff1d(
                _picked(chains.rate if round_ else chains.start, shots, rng), on, assume_unique=True
            )
            on = np.sort(np.append(on[rng.random(len(on)) < chains.stay[on // shots]], turning_on))
            events.append(Events(turning_on % shots, len(self.mean) + turning_on // shots))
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


def _picked(probabilities: Array, shots: int, rng: np.random.Generator) -> Array:
    """chain × shots + shot, for each with its chain's probability p: those with any event, at a mean of −ln(1 − p)."""
    mean = -np.log1p(-np.minimum(probabilities, 1 - 1e-9))
    chain = np.repeat(np.arange(len(probabilities)), rng.poisson(shots * mean))
    return np.unique(chain * shots + rng.integers(shots, size=len(chain)))


@kernel
def _flip(rows: Array, shot: Array, error: Array, first_bit: Array, bit: Array) -> None:
    for event in range(len(shot)):
        for place in range(first_bit[error[event]], first_bit[error[event] + 1]):
            rows[shot[event], bit[place] >> 3] ^= 1 << (bit[place] & 7)
