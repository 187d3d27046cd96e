"""Pruning drops more of the unlikely class than of the likely one, so a pruned sum is too sure of itself.

Samples of the model show by how much. A logistic regression of their errors on the sum's own log odds corrects it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.decoding.collector import Job, Sampled, collect
from qec_insitu.decoding.decoders import DecoderSpec
from qec_insitu.decoding.postselection import ERRORS, LOG_ODDS, SHOTS, log_odds
from qec_insitu.files.journal import Journal
from qec_insitu.twin.sampler import Sampler

_ENOUGH_ERRORS = 1500
"""So many errors fix their rate to about 2%."""
_FEWEST_SAMPLES = 1000
"""Otherwise there are no more samples than shots to decode, so calibration at most doubles the work."""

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
        cls, decoder: DecoderSpec, sampler: Sampler, shots: int, workers: parallel.Workers, journal: Journal
    ) -> Calibration:
        """For decoding this many shots."""
        samples = Sampled(sampler, max(shots, _FEWEST_SAMPLES), parallel.chunk_seed(journal.seed))
        ((counts,),) = collect([Job(samples, [decoder])], "calibrating", workers, journal, _ENOUGH_ERRORS)
        by_bin = counts["by_failure_probability"]
        return cls(_regression(_features(LOG_ODDS), by_bin[:, ERRORS], by_bin[:, SHOTS]))

    def __call__(self, failure_probability: Array) -> Array:
        """The true one, from the sum's own."""
        return np.asarray(expit(_features(log_odds(failure_probability)) @ self.coefficients))


def _features(odds: Array) -> Array:
    """[shot, coefficient]. The lowest log odds are those of a shot that had no rival at all."""
    has_rival = odds > LOG_ODDS[-1]
    return np.column_stack([has_rival, has_rival * odds, ~has_rival])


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
