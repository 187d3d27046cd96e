"""The logical error of one round, from memories of several lengths."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from qec_insitu.arrays import Array
from qec_insitu.decoding.memories import Series
from qec_insitu.learning.check import FALSE_ALARM

_SATURATED_SIGMAS = 3
"""A run must be this far from guessing, or the logarithm of what is left means nothing."""


def per_round(rate: float, rounds: int, observables: int) -> tuple[float, float]:
    """The error per round that gives this rate per shot, as in sinter, and the derivative of one by the other.

    If each of k observables flips with probability q, then 1 − rate = (1 − q)^k, and 1 − 2q is a product over rounds.

    >>> [round(each, 4) for each in per_round(0.18, 2, 1)]
    [0.1, 0.625]
    """
    flip = -math.expm1(math.log1p(-rate) / observables) if rate < 1 else 1.0
    if flip >= 1 / 2:
        return 1 - 0.5**observables, math.inf
    own_flip = -math.expm1(math.log1p(-2 * flip) / rounds) / 2
    by_flip = (1 - 2 * own_flip) / (1 - 2 * flip) / rounds
    value = -math.expm1(observables * math.log1p(-own_flip)) + 0.0
    return value, by_flip * ((1 - own_flip) / (1 - flip)) ** (observables - 1)


def fitted_errors(series: Sequence[Series], results: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """A fit for each decoder, model and memory that was run for several lengths, from `Benchmark.results`."""
    return [
        _about(rows) | _fit(rows, observables)
        for rows, observables in _usable_rows(series, results)
        if len({row["rounds"] for row in rows}) > 1
    ]


def single_errors(series: Sequence[Series], results: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The same from each series' longest runs alone, whose ends count as rounds."""
    singles = []
    for rows, observables in _usable_rows(series, results):
        rounds = max(row["rounds"] for row in rows)
        longest = [row for row in rows if row["rounds"] == rounds]
        kept = sum(row["shots"] - row["discards"] for row in longest)
        rate = sum(row["errors"] for row in longest) / kept
        value, derivative = per_round(rate, rounds, observables)
        stderr = derivative * math.sqrt(max(rate, 1 / kept) * (1 - rate) / kept)
        singles.append(_about(longest) | {"value": value, "stderr": stderr})
    return singles


def fitted_rates(fit: Mapping[str, Any], rounds: Array) -> Array:
    """The logical errors per shot that a fit gives memories of these lengths."""
    k = fit["observables"]
    of_ends, of_round = (2 * (1 - fit[name]) ** (1 / k) - 1 for name in ("of_ends", "value"))
    return np.asarray(1 - ((1 + of_ends * of_round**rounds) / 2) ** k)


def _usable_rows(
    series: Sequence[Series], results: Sequence[dict[str, Any]]
) -> Iterator[tuple[list[dict[str, Any]], int]]:
    """Those of each series, decoder and model; and their number of observables."""
    observables = {each.name: each.memories[0].observables for each in series}
    alike: defaultdict[tuple[str, str, str], list[dict[str, Any]]] = defaultdict(list)
    for row in results:
        if _is_usable(row, observables[row["series"]]):
            alike[row["series"], row["decoder"], row["model"]].append(row)
    return ((rows, observables[name]) for (name, _, _), rows in alike.items())


def _about(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    longest = max(rows, key=lambda row: row["rounds"])
    about = {name: longest[name] for name in ("series", "decoder", "model", "distance", "basis", "patch")}
    stabilizers = max(row["stabilizers"] for row in rows)  # A moving code may have a few more in its last round.
    return about | {"stabilizers": stabilizers, "experiments": [row["experiment"] for row in rows]}


def _is_usable(row: dict[str, Any], observables: int) -> bool:
    guessing = 1 - 0.5**observables
    kept = max(row["shots"] - row["discards"], 1)
    return bool(row["rate"] < guessing - _SATURATED_SIGMAS * math.sqrt(guessing * (1 - guessing) / kept))


def _fit(rows: Sequence[dict[str, Any]], k: int) -> dict[str, Any]:
    """With k observables. ln(1 − 2q) is a line in the rounds, whose slope is free of the errors at the two ends."""
    rounds, rate = (np.array([row[name] for row in rows]) for name in ("rounds", "rate"))
    kept = np.array([row["shots"] - row["discards"] for row in rows])
    flip = -np.expm1(np.log1p(-rate) / k)
    flip_stderr = np.sqrt(np.maximum(rate, 1 / kept) * (1 - rate) / kept) * (1 - flip) / (1 - rate) / k
    log_fidelity = np.log1p(-2 * flip)
    stderr = 2 * flip_stderr / (1 - 2 * flip)
    line, covariance = np.polyfit(rounds, log_fidelity, 1, w=1 / stderr, cov="unscaled")

    chi2 = float((((log_fidelity - np.polyval(line, rounds)) / stderr) ** 2).sum())
    degrees_of_freedom = len(rows) - 2
    p_value = float(chdtrc(degrees_of_freedom, chi2)) if degrees_of_freedom else math.nan
    is_straight = not p_value < FALSE_ALARM
    # Where no line fits, its slope is as uncertain as the scatter shows.
    slope_stderr = math.sqrt(covariance[0, 0] * (1 if is_straight else chi2 / degrees_of_freedom))
    # A rising line means fewer errors in longer runs, which no probability gives, however straight it is.
    p_rising = float(ndtr(-line[0] / slope_stderr))
    if p_rising < FALSE_ALARM:
        p_value = float(np.fmin(p_value, p_rising))
    flip_per_round = -np.expm1(line[0]) / 2
    return {
        "value": -np.expm1(k * np.log1p(-flip_per_round)) + 0.0,  # The sum turns −0 into 0.
        "stderr": k * (1 - flip_per_round) ** (k - 1) * np.exp(line[0]) * slope_stderr / 2,
        "of_ends": -np.expm1(k * np.log1p(np.expm1(line[1]) / 2)) + 0.0,
        "observables": k,
        "fits": not p_value < FALSE_ALARM,
        "p_value": p_value,
    }
