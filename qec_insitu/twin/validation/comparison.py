"""Sets an experiment's features beside those of samples of a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.mechanisms import PADDING
from qec_insitu.twin.validation.features import Features
from qec_insitu.twin.validation.homogeneity import (
    Sizes,
    event_sigmas,
    histogram_sigmas,
    moment_sigmas,
    p_values_among,
)

_MOST_MISFITS = 1000
"""Of each kind, that are listed."""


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


def verdict_on(seen: Features, sampled: Features, windows: Array, alpha: float) -> Verdict:
    sizes = Sizes(seen.shots, sampled.shots)
    candidates = [
        _detectors(seen, sampled, sizes),
        _pairs(seen, sampled, sizes),
        _patterns(seen, sampled, windows, sizes),
        number_of_events(seen, sampled),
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


def number_of_events(seen: Features, sampled: Features) -> Family:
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
