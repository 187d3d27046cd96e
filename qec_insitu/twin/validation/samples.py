"""Counts the same features in some shots and in samples of a model."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots, chunk_shots, row_bytes
from qec_insitu.dem.faults import flip_matrix
from qec_insitu.dem.text import ErrorList
from qec_insitu.learning.likelihood.windows import windows_of
from qec_insitu.twin.model import NoiseModel, sampler_of
from qec_insitu.twin.validation.comparison import number_of_events
from qec_insitu.twin.validation.features import Features

_SAMPLES_PER_SHOT = 4
"""The samples' own noise then widens every error by an eighth."""
_MOST_SPARE_BITS = 2**32
"""Beyond this size, there are only as many samples as shots."""
_WINDOW = 6
"""Detectors. The patterns of more would be too rare to test."""


class Compared(NamedTuple):
    seen: Features
    sampled: Features
    windows: Array

    @property
    def events(self) -> dict[str, float]:
        return {
            "mean": self.seen.mean_events,
            "variance": self.seen.variance_of_events,
            "model_mean": self.sampled.mean_events,
            "model_variance": self.sampled.variance_of_events,
        }

    @property
    def relative_misfit(self) -> float:
        """Of that mean and that variance, in quadrature."""
        pairs = ((self.events[name], self.events[f"model_{name}"]) for name in ("mean", "variance"))
        return math.hypot(*((seen - sampled) / max(seen, sampled) for seen, sampled in pairs if seen or sampled))

    @property
    def event_sigmas(self) -> Array:
        """How far apart those means are, and those variances."""
        return number_of_events(self.seen, self.sampled).sigmas[:2]


def compared_with_samples(shots: Shots, model: NoiseModel, *, seed: int, workers: parallel.Workers) -> Compared:
    sampler = sampler_of(model)
    errors = ErrorList.of(model.dem)
    by_detector = scipy.sparse.csr_array(
        flip_matrix(errors.targets, shots.width, sampler.observables)[:, : shots.width].T
    )
    windows = windows_of(by_detector, errors.probabilities, np.arange(shots.width), _WINDOW)
    count = max(min(_SAMPLES_PER_SHOT * shots.count, _MOST_SPARE_BITS // shots.width), shots.count)
    spans = parallel.spans(0, count, chunk_shots(shots.width))
    # The shots may be samples with this very seed, so ours are seeded by their number too.
    rows = (sampler.rows(stop - start, parallel.chunk_seed(seed, count, start, 0)) for start, stop in spans)
    samples = Shots.spooled((chunk[:, : row_bytes(shots.width)] for chunk in rows), shots.width)
    return Compared(Features.of(shots, windows, workers), Features.of(samples, windows, workers), windows)
