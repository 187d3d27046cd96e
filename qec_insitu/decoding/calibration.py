"""Pruning drops more of the unlikely class than of the likely one, so a pruned sum is too sure of itself.

Samples of the model show by how much. A logistic regression of their errors on the sum's own log odds corrects it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import stim
from scipy.special import expit, logit

from qec_insitu import parallel
from qec_insitu.arrays import Array, sum_by
from qec_insitu.decoding.chunks import Contender
from qec_insitu.files.snapshots import Snapshot

_ENOUGH_ERRORS = 1500
"""So many errors fix their rate to about 2%."""
_FEWEST_SAMPLES = 1000
"""Otherwise there are no more samples than shots to decode, so calibration at most doubles the work."""

_LOG_ODDS = np.linspace(-24, 6, 121)
"""Samples are counted by their log odds of being wrong, in these bins. The first has those that had no rival at all."""

# The coefficients are an offset, a slope, and the log odds of a shot whose rivals were all pruned.
_PRIOR_MEAN = np.array([0.0, 1.0, -15.0])
_PRIOR_SD = np.array([0.5, 0.2, 4.0])
"""With few errors among the samples, the sum's own odds stand."""
_NEWTON_STEPS = 50
_LONGEST_STEP = 1.0
"""In prior standard deviations. A logistic likelihood is so flat in its tails that a full step would overshoot."""


@dataclass(frozen=True)
class Calibration:
    coefficients: Array

    @classmethod
    def of(
        cls, contender: Contender, shots: int, seed: int, workers: parallel.Workers, snapshot: Snapshot
    ) -> Calibration:
        """For decoding so many shots. The snapshot keeps its counts, for a run that is stopped."""
        counts = np.zeros((len(_LOG_ODDS), 2), np.int64)  # [bin, whether it was wrong]
        samples = max(shots, _FEWEST_SAMPLES)
        done = snapshot.restore(lambda saved: np.copyto(counts, saved[0]))
        if done < samples:
            for doubt, wrong in _decoded_samples(contender, done, samples, seed, workers):
                counts += sum_by(_bin_of(doubt), np.eye(2, dtype=np.int64)[wrong.astype(int)], len(counts))
                if counts[:, 1].sum() >= _ENOUGH_ERRORS:
                    break
                snapshot.save_if_due(int(counts.sum()), [counts], is_last=False)
            snapshot.save(samples, [counts])
        return cls(_regression(_features(_LOG_ODDS), counts[:, 1], counts.sum(axis=1)))

    def __call__(self, doubt: Array) -> Array:
        """The chance of being wrong, from the sum's own."""
        return np.asarray(expit(_features(_log_odds(doubt)) @ self.coefficients))


def _decoded_samples(
    contender: Contender, done: int, samples: int, seed: int, workers: parallel.Workers
) -> Iterator[tuple[Array, Array]]:
    """For each chunk after the first `done` samples: each one's chance of being wrong, and whether it was."""
    dem = stim.DetectorErrorModel(contender.model)
    outcomes = []

    def chunks() -> Iterator[Array]:
        sampler = dem.compile_sampler(seed=parallel.chunk_seed(seed))
        for start, stop in parallel.spans(0, samples, contender.chunk_shots(dem.num_detectors)):
            dets, obs, _ = sampler.sample(stop - start, bit_packed=True)  # A sampler cannot skip.
            if start >= done:
                outcomes.append(obs)
                yield dets

    for decoded in contender.decode_chunks(chunks(), workers):
        yield decoded.doubt, decoded.failed(outcomes.pop(0))


def _log_odds(doubt: Array) -> Array:
    return np.asarray(np.clip(logit(doubt), _LOG_ODDS[0], _LOG_ODDS[-1]))


def _bin_of(doubt: Array) -> Array:
    return np.rint(np.interp(_log_odds(doubt), _LOG_ODDS, np.arange(len(_LOG_ODDS)))).astype(int)


def _features(log_odds: Array) -> Array:
    """[shot, coefficient]."""
    has_rival = log_odds > _LOG_ODDS[0]
    return np.column_stack([has_rival, has_rival * log_odds, ~has_rival])


def _regression(features: Array, wrong: Array, total: Array) -> Array:
    """The likeliest coefficients under their prior, by Newton's method."""
    coefficients = _PRIOR_MEAN.copy()
    for _ in range(_NEWTON_STEPS):
        chance = expit(features @ coefficients)
        gradient = (wrong - total * chance) @ features - (coefficients - _PRIOR_MEAN) / _PRIOR_SD**2
        information = (features.T * (total * chance * (1 - chance))) @ features + np.diag(_PRIOR_SD**-2)
        step = np.linalg.solve(information, gradient)
        coefficients += step / max(abs(step / _PRIOR_SD).max() / _LONGEST_STEP, 1)
    return coefficients
