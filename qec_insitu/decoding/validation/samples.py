"""Counts the same features in some shots and in samples of a model."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots, chunk_shots
from qec_insitu.decoding.sums.faults import Faults
from qec_insitu.decoding.validation.comparison import number_of_events
from qec_insitu.decoding.validation.features import Features
from qec_insitu.learning.likelihood.windows import windows_of

DetectionSampler: TypeAlias = Callable[[int, int], Array]
"""From a number of shots and a seed to their packed detection events."""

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
    def event_sigmas(self) -> Array:
        """How far apart those means are, and those variances."""
        return number_of_events(self.seen, self.sampled).sigmas[:2]


def sampler_of_model(dem: stim.DetectorErrorModel) -> DetectionSampler:
    return lambda shots, seed: dem.compile_sampler(seed=seed).sample(shots, bit_packed=True)[0]


def compared_with_samples(
    shots: Shots, dem: stim.DetectorErrorModel, sample: DetectionSampler, *, seed: int, workers: parallel.Workers
) -> Compared:
    """`dem` is the model or one near it, and only says which detectors are neighbours."""
    faults = Faults.of(dem)
    windows = windows_of(faults.by_detector, faults.probability, np.arange(shots.width), _WINDOW)
    count = max(min(_SAMPLES_PER_SHOT * shots.count, _MOST_SPARE_BITS // shots.width), shots.count)
    spans = parallel.spans(0, count, chunk_shots(shots.width))
    # The shots may be samples with this very seed, so ours are seeded by their number too.
    samples = Shots.spooled(
        (sample(stop - start, parallel.chunk_seed(seed, count, start, 0)) for start, stop in spans), shots.width
    )
    return Compared(Features.of(shots, windows, workers), Features.of(samples, windows, workers), windows)
