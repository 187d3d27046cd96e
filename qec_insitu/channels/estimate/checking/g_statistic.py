"""The G test of multinomial counts, made sound at small expected counts by simulation.

Tables are [row, outcome], and each row is a multinomial of its own. Arrays [test] hold each row's test, and last the
test of their sum.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from qec_insitu.arrays import Array

_AMPLE = 20
"""Expected counts from which the G statistic is taken to follow χ²."""

_MOST_REPLICATES = 10_000
"""Enough to resolve a p-value a tenth of the usual threshold."""
_BATCH = 500
_ENOUGH_AS_BAD = 50
"""Once so many replicates are as bad as the data, a p-value is known to a seventh of itself."""

# A replicate with the data's own counts must tie with them, whatever the rounding.
_RELATIVE_ROUNDING = 1e-9
_ABSOLUTE_ROUNDING = 1e-12
_HUGE = 1e300
"""Stands in for the infinite statistic of an impossible outcome."""


class PValues(NamedTuple):
    by_row: Array
    overall: float


def g_test(observed: Array, expected: Array, fitted: int, rng: np.random.Generator) -> PValues:
    """By χ² where counts are ample, and else by simulation. `fitted` parameters were estimated from these counts."""
    row_statistic = np.maximum(_deviance(observed, expected).sum(axis=1), 0)
    statistic = np.append(row_statistic, row_statistic.sum())
    row_freedom = _freedom(expected)
    # With no freedom left a model may still miss, since its parameters have bounds.
    freedom = np.maximum(np.append(row_freedom, row_freedom.sum() - fitted), 1)
    p_values = chdtrc(freedom, statistic)

    sparse_rows = np.asarray(((expected > 0) & (expected < _AMPLE)).any(axis=1))
    if sparse_rows.any():
        simulated = _simulated_p_values(observed, expected, statistic, sparse_rows, rng)
        # Beyond the simulation's reach, the bound takes over.
        sound = np.minimum(simulated, _tail_bound(statistic, freedom + fitted))
        p_values = np.where(np.append(sparse_rows, True), sound, p_values)
    return PValues(by_row=p_values[:-1], overall=float(p_values[-1]))


def sigmas_off(observed: Array, expected: Array, rounds: Array) -> Array:
    """How far each count is from its expectation, in standard deviations: a G test of it against all the others."""
    of_others = _deviance(rounds - observed, np.maximum(rounds - expected, 0))
    statistic = np.maximum(_deviance(observed, expected) + of_others, 0)
    return np.asarray(np.sign(observed - expected) * np.sqrt(statistic))


def _deviance(observed: Array, expected: Array) -> Array:
    """Each count's share of G: 2 (o ln(o/e) − o + e)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(observed > 0, observed / expected, 1)
        return np.asarray(2 * (xlogy(observed, ratio) - observed + expected))


def _freedom(expected: Array) -> Array:
    """[row]."""
    return np.asarray((expected > 0).sum(axis=1) - 1)


def _simulated_p_values(
    observed: Array, expected: Array, statistic: Array, sparse_rows: Array, rng: np.random.Generator
) -> Array:
    """[test], meaningful for the sparse rows and the sum. It stops once each of those is known to be large."""
    wanted = np.append(sparse_rows, True) & np.isfinite(statistic)
    threshold = statistic * (1 - _RELATIVE_ROUNDING) - _ABSOLUTE_ROUNDING
    as_bad = np.zeros(len(statistic))
    drawn = 0
    while drawn < _MOST_REPLICATES and (as_bad[wanted] < _ENOUGH_AS_BAD).any():
        as_bad += (_replicates(observed, expected, sparse_rows, rng) >= threshold).sum(axis=0)
        drawn += _BATCH
    return (as_bad + 1) / (drawn + 1)  # The data count as one more replicate.


def _replicates(observed: Array, expected: Array, sparse_rows: Array, rng: np.random.Generator) -> Array:
    """[replicate, test]: the statistics of a batch of data for which the model is right."""
    statistics = np.zeros((_BATCH, len(expected) + 1))
    # The ample rows enter only the sum, as one draw from χ².
    ample_freedom = _freedom(expected)[~sparse_rows].sum()
    statistics[:, -1] = 2 * rng.gamma(ample_freedom / 2, size=_BATCH)
    for row in np.flatnonzero(sparse_rows):
        possible = expected[row, expected[row] > 0]
        counts = rng.multinomial(observed[row].sum(), possible / possible.sum(), size=_BATCH)
        statistics[:, row] = _deviance(counts, possible).sum(axis=1)
    statistics[:, -1] = statistics.sum(axis=1)
    return statistics


def _tail_bound(statistic: Array, shape: Array) -> Array:
    """[test]: at any counts, the tail of G/2 is within Chernoff's bound for a gamma law of this shape."""
    half = np.minimum(statistic, _HUGE) / 2
    log_bound = np.minimum(shape - half + xlogy(shape, half / shape), 0)
    return np.where(half > shape, np.exp(log_bound), 1)
