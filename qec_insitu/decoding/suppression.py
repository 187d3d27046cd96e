"""Λ, the factor by which the error per round falls when the distance grows by two."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.decoding.memories import Series
from qec_insitu.report.numbers import Z95, log_interval


def lambda_weights(distances: Sequence[int]) -> Array:
    """[distance]: ln Λ is these times ln(error per round), by least squares on ε = A Λ^(−(d + 1)/2).

    >>> lambda_weights([3, 5]).tolist()
    [1.0, -1.0]
    """
    steps = (np.array(distances) - np.mean(distances)) / 2
    return np.asarray(-steps / (steps @ steps))


def why_no_lambda(series: Sequence[Series]) -> str | None:
    """If these memories cannot be compared with one another."""
    sizes = {(each.memories[0].distance, min(one.stabilizers for one in each.memories)) for each in series}
    known = [distance for distance, _ in sizes if distance is not None]
    if any(each.device for each in series):
        return "the same memory ran at very different detection rates, as on different devices"
    if len(set(known)) < len(known):
        return "codes of one distance have different numbers of stabilizers"
    return None


def measured_suppression(
    fits: Sequence[Mapping[str, Any]], singles: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """For each decoder and model that has errors at two distances or more.

    `fits` are errors per round from several lengths, and `singles` those from one. The second include the errors at a
    memory's two ends, so they are used only where the first do not reach two distances, and never with them.
    """
    rows = []
    for entry in dict.fromkeys((row["decoder"], row["model"]) for row in singles):
        for is_fitted, values in ((True, fits), (False, singles)):
            means = _means([row for row in values if (row["decoder"], row["model"]) == entry and row["distance"]])
            if len(means) > 1:
                rows.append({"decoder": entry[0], "model": entry[1], **_fitted(means), "from_fits": is_fitted})
                break
    return rows


def _means(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """At each distance, over the patches of each basis and then over the bases. A mean that could be 0 is left out."""
    by_distance: defaultdict[int, defaultdict[str, list[Mapping[str, Any]]]] = defaultdict(lambda: defaultdict(list))
    for row in sorted(rows, key=lambda row: row["distance"]):
        by_distance[row["distance"]][row["basis"]].append(row)
    everywhere = [
        basis for basis in {row["basis"] for row in rows} if all(basis in each for each in by_distance.values())
    ]
    means = []
    for distance, by_basis in by_distance.items():
        bases = [patches for basis, patches in by_basis.items() if basis in everywhere or not everywhere]
        weighted = [(1 / len(bases) / len(patches), row) for patches in bases for row in patches]
        value = sum(weight * row["value"] for weight, row in weighted)
        stderr = math.hypot(*(weight * row["stderr"] for weight, row in weighted))
        if value > Z95 * stderr:
            mean = {"distance": distance, "error_per_round": value, "stderr": stderr}
            names = [row["series"] for _, row in weighted]
            means.append(mean | {"interval": log_interval(value, stderr / value), "series": names})
    return means


def _fitted(means: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    weights = lambda_weights([mean["distance"] for mean in means])
    value, stderr = (np.array([mean[name] for mean in means]) for name in ("error_per_round", "stderr"))
    factor = math.exp(weights @ np.log(value))
    interval = log_interval(factor, math.hypot(*(weights * stderr / value)))
    return {"lambda": factor, "lambda_interval": interval, "distances": list(means)}
