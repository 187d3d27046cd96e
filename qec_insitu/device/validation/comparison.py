"""Counts the same features in some shots and in samples of a model, and tests whether they differ."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots, chunk_shots, row_bytes
from qec_insitu.dem.mechanisms import PADDING
from qec_insitu.device.sampler import Sampler
from qec_insitu.device.validation.homogeneity import (
    Sizes,
    event_sigmas,
    histogram_sigmas,
    moment_sigmas,
    p_values_among,
)
from qec_insitu.learning.check import band_for
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.likelihood.windows import count_patterns, windows_of
from qec_insitu.learning.parity import count_parities
from qec_insitu.learning.subsets import SetTree

_SAMPLES_PER_SHOT = 4
"""The samples' own noise then widens every error by an eighth."""
_MOST_SPARE_BITS = 2**32
"""Beyond this size, there are only as many samples as shots."""
_WINDOW = 6
"""Detectors. The patterns of more would be too rare to test."""

_MOST_MISFITS = 1000
"""Of each kind, that are listed."""


@dataclass(frozen=True, eq=False)
class Features:
    """What shots are compared by, as counts of shots."""

    shots: int
    fired: Array
    """[detector]."""
    together: Array
    """[i, j − i − 1]: in which both fired, within a band."""
    patterns: scipy.sparse.csr_array
    """[window, pattern]."""
    by_events: Array
    """[number of detection events]."""

    @classmethod
    def of(cls, shots: Shots, windows: Array, workers: parallel.Workers) -> Features:
        counter = ShotCounter(workers)
        singles = SetTree.of_singles(shots.width)
        parities = count_parities(shots, singles, blocks=1, band=band_for(shots.width, thorough=False), counter=counter)
        by_events = np.zeros(shots.width + 1, np.int64)
        for chunk in shots.chunks():
            by_events += np.bincount(np.bitwise_count(chunk).sum(axis=1, dtype=np.int64), minlength=len(by_events))
        together = parities.together.astype(np.int64)
        return cls(shots.count, parities.odd, together, count_patterns(shots, windows, counter), by_events)

    @property
    def mean_events(self) -> float:
        return float(np.average(np.arange(len(self.by_events)), weights=self.by_events))

    @property
    def variance_of_events(self) -> float:
        return float(np.average((np.arange(len(self.by_events)) - self.mean_events) ** 2, weights=self.by_events))


class SampleComparison(NamedTuple):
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
        return _number_of_events(self.seen, self.sampled).sigmas[:2]


def compared_with_samples(shots: Shots, sampler: Sampler, *, seed: int, workers: parallel.Workers) -> SampleComparison:
    by_detector = scipy.sparse.csr_array(sampler.flips[:, : shots.width].T)
    windows = windows_of(by_detector, sampler.mean_of_flips, np.arange(shots.width), _WINDOW)
    count = max(min(_SAMPLES_PER_SHOT * shots.count, _MOST_SPARE_BITS // shots.width), shots.count)
    spans = parallel.spans(0, count, chunk_shots(shots.width))
    # The shots may be samples with this very seed, so ours are seeded by their number too.
    rows = (sampler.rows(stop - start, parallel.chunk_seed(seed, count, start, 0)) for start, stop in spans)
    samples = Shots.spooled((chunk[:, : row_bytes(shots.width)] for chunk in rows), shots.width)
    return SampleComparison(Features.of(shots, windows, workers), Features.of(samples, windows, workers), windows)


class Family(NamedTuple):
    """Tests of one kind."""

    name: str
    sigmas: Array
    """[test]: NaN where the counts are too few."""
    describe: Callable[[int], dict[str, Any]]
    """For a test: its `detectors`, and the value that was `observed` and the one `expected`."""


class Verdict(NamedTuple):
    p_value: float
    families: list[dict[str, Any]]
    misfits: list[dict[str, Any]]


def verdict_on(compared: SampleComparison, alpha: float) -> Verdict:
    seen, sampled, windows = compared
    sizes = Sizes(seen.shots, sampled.shots)
    candidates = [
        _detectors(seen, sampled, sizes),
        _pairs(seen, sampled, sizes),
        _patterns(seen, sampled, windows, sizes),
        _number_of_events(seen, sampled),
    ]
    families = [family for family in candidates if not np.isnan(family.sigmas).all()]
    rows: list[dict[str, Any]] = []
    misfits: list[dict[str, Any]] = []
    for family in families:
        p_values = p_values_among(family.sigmas, len(families))
        failing = np.flatnonzero(p_values < alpha)
        tests = int(np.count_nonzero(~np.isnan(family.sigmas)))
        rows.append({"kind": family.name, "tests": tests, "failed": len(failing), "p_value": float(p_values.min())})
        worst_first = failing[np.argsort(-abs(family.sigmas[failing]), kind="stable")][:_MOST_MISFITS]
        misfits += [
            {"kind": family.name, **family.describe(test), "sigmas": float(family.sigmas[test])}
            for test in worst_first.tolist()
        ]
    return Verdict(min((row["p_value"] for row in rows), default=1.0), rows, misfits)


def _detectors(seen: Features, sampled: Features, sizes: Sizes) -> Family:
    def describe(detector: int) -> dict[str, Any]:
        return _row([detector], seen.fired[detector] / seen.shots, sampled.fired[detector] / sampled.shots)

    return Family("detector", event_sigmas(seen.fired, sampled.fired, sizes), describe)


def _pairs(seen: Features, sampled: Features, sizes: Sizes) -> Family:
    def describe(test: int) -> dict[str, Any]:
        first, offset = divmod(test, seen.together.shape[1])
        rates = [each.together[first, offset] / each.shots for each in (seen, sampled)]
        return _row([first, first + offset + 1], *rates)

    return Family("pair", event_sigmas(seen.together.ravel(), sampled.together.ravel(), sizes), describe)


def _patterns(seen: Features, sampled: Features, windows: Array, sizes: Sizes) -> Family:
    """These catch what no pair shows, such as a missing error on three detectors whose pairs all have errors."""

    def describe(window: int) -> dict[str, Any]:
        return _row(sorted(windows[window][windows[window] != PADDING].tolist()), np.nan, np.nan)

    by_window = zip(seen.patterns.toarray(), sampled.patterns.toarray(), strict=True)
    # Only the patterns in which a window's own detector fired, so that overlapping windows do not repeat each other.
    folded = ([np.append(counts[1::2], counts[::2].sum()) for counts in both] for both in by_window)
    return Family("window", np.array([histogram_sigmas(ours, theirs, sizes) for ours, theirs in folded]), describe)


def _number_of_events(seen: Features, sampled: Features) -> Family:
    """Its mean and its variance, which show small errors that are everywhere, and its whole distribution."""
    sizes = Sizes(seen.shots, sampled.shots)
    events = np.arange(len(seen.by_events))
    centre = np.average(events, weights=seen.by_events + sampled.by_events)
    sigmas = [
        moment_sigmas(events, seen.by_events, sampled.by_events, sizes),
        moment_sigmas((events - centre) ** 2, seen.by_events, sampled.by_events, sizes),
        histogram_sigmas(seen.by_events, sampled.by_events, sizes),
    ]
    rows = [
        _row([], seen.mean_events, sampled.mean_events) | {"kind": "mean number of events"},
        _row([], seen.variance_of_events, sampled.variance_of_events) | {"kind": "variance of the number of events"},
        _row([], np.nan, np.nan) | {"kind": "distribution of the number of events"},
    ]
    return Family("number of events", np.array(sigmas), rows.__getitem__)


def _row(detectors: list[int], observed: float, expected: float) -> dict[str, Any]:
    return {"detectors": detectors, "observed": float(observed), "expected": float(expected)}
