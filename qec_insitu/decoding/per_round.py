"""The logical error of one round, from memories of several lengths."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from qec_insitu.learning.check import FALSE_ALARM

_ANOTHER_DEVICE = 1.5
"""Runs whose detection rates are this many times apart, with none between them, are not of one device.

Leakage that builds up raises the rate of a long run by far less.
"""
_SATURATED_SIGMAS = 3
"""A run must be this far from guessing, or the logarithm of what is left means nothing."""


class Memory(NamedTuple):
    """What tells whether two experiments are one memory at different lengths."""

    name: str
    rounds: int
    stabilizers: int
    patch: int
    """Equal for memories that differ only in their length."""
    observables: int
    detection_rate: float
    """Of a detector in the middle rounds; NaN if there are none."""


class _Series(NamedTuple):
    """What the results of one memory at different lengths have in common."""

    decoder: str
    model: str
    observables: int
    patch: int
    device: int


def fit_series(memories: Sequence[Memory], results: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """A fit for each decoder, model and memory that was run for several lengths, from `Benchmark.results`."""
    by_series: defaultdict[_Series, list[dict[str, Any]]] = defaultdict(list)
    for memory in memories:
        device = _device_of(memory, [other for other in memories if other.patch == memory.patch])
        for row in results:
            if row["experiment"] == memory.name:
                by_series[_Series(row["decoder"], row["model"], memory.observables, memory.patch, device)].append(row)
    fits = []
    for series, rows in by_series.items():
        usable = [row for row in rows if _is_usable(row, series.observables)]
        fits += [_fit(series, part) for part in _by_folder(usable) if _has_several_lengths(part)]
    place = {memory.name: index for index, memory in enumerate(memories)}
    return sorted(fits, key=lambda fit: place[fit["experiments"][0]])


def _has_several_lengths(rows: Sequence[dict[str, Any]]) -> bool:
    return len({row["rounds"] for row in rows}) > 1


def _by_folder(rows: list[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    """Folders that each hold several lengths are series of their own, however alike their circuits are."""
    inside: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
    for row in rows:
        inside[row["experiment"].rpartition("/")[0]].append(row)
    return list(inside.values()) if all(map(_has_several_lengths, inside.values())) else [rows]


def _shared_path(names: Sequence[str]) -> str:
    """Nothing, if the names share no folder.

    >>> _shared_path(["d3/X/r10", "d3/X/r30"]), _shared_path(["r10/X", "r30/X"]), _shared_path(["a", "b"])
    ('d3/X', '*/X', '')
    """
    levels = itertools.zip_longest(*(name.split("/") for name in names))
    return "/".join(level[0] if len(set(level)) == 1 else "*" for level in levels).rstrip("*/")


def _device_of(memory: Memory, same_patch: Sequence[Memory]) -> int:
    """The number of wide gaps in the detection rates below its own. A run of one round has no rate, and counts as 0."""
    rates = np.sort([other.detection_rate for other in same_patch if not math.isnan(other.detection_rate)])
    above_a_gap = rates[1:][rates[1:] > _ANOTHER_DEVICE * rates[:-1]]
    return int((above_a_gap <= memory.detection_rate).sum())


def _is_usable(row: dict[str, Any], observables: int) -> bool:
    guessing = 1 - 0.5**observables
    kept = max(row["shots"] - row["discards"], 1)
    return bool(row["rate"] < guessing - _SATURATED_SIGMAS * math.sqrt(guessing * (1 - guessing) / kept))


def _fit(series: _Series, rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """If each of k observables flips with probability q, then 1 − rate = (1 − q)^k.

    ln(1 − 2q) is a line in the rounds, whose slope is free of the errors at a memory's two ends.
    """
    k = series.observables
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
    names = [row["experiment"] for row in rows]
    stabilizers = max(row["stabilizers"] for row in rows)  # A moving code may have a few more in its last round.
    return {
        "series": _shared_path(names) or f"{stabilizers} stabilizers",
        "decoder": series.decoder,
        "model": series.model,
        "stabilizers": stabilizers,
        "value": -np.expm1(k * np.log1p(-flip_per_round)) + 0.0,  # The sum turns −0 into 0.
        "stderr": k * (1 - flip_per_round) ** (k - 1) * np.exp(line[0]) * slope_stderr / 2,
        "experiments": names,
        "fits": not p_value < FALSE_ALARM,
        "p_value": p_value,
    }
