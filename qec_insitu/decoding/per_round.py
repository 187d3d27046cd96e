"""The logical error of one round, from memories of several lengths."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qec_insitu.decoding.tally import Tally


class _Series(NamedTuple):
    """What the results of one memory at different lengths have in common."""

    decoder: str
    model: str
    stabilizers: int
    patch: int


def fit_series(tallies: Sequence[Tally]) -> list[dict[str, Any]]:
    """A fit for each decoder, model and memory that was run for several lengths."""
    by_series: defaultdict[_Series, list[dict[str, Any]]] = defaultdict(list)
    for tally in tallies:
        for row in tally.results():
            by_series[_Series(row["decoder"], row["model"], tally.stabilizers, tally.patch)].append(row)
    fits = []
    for series, rows in by_series.items():
        usable = [row for row in rows if row["rate"] < 0.5]
        if len({row["rounds"] for row in usable}) > 1:
            fits.append(_fit(series, usable))
    return fits


def _fit(series: _Series, rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """ln(1 − 2·rate) is a line in the rounds. Its slope is free of the errors at a memory's two ends."""
    rounds, rate, shots = (np.array([row[name] for row in rows]) for name in ("rounds", "rate", "shots"))
    spread = 2 * np.sqrt(np.maximum(rate, 1 / shots) * (1 - rate) / shots) / (1 - 2 * rate)
    (slope, _), covariance = np.polyfit(rounds, np.log1p(-2 * rate), 1, w=1 / spread, cov="unscaled")
    return {
        "decoder": series.decoder,
        "model": series.model,
        "stabilizers": series.stabilizers,
        "value": -np.expm1(slope) / 2,
        "stderr": np.exp(slope) * covariance[0, 0] ** 0.5 / 2,
        "experiments": [row["experiment"] for row in rows],
    }
