"""Tests of whether two sets of shots come from one distribution. Each gives standard deviations."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri_exp, xlog1py, xlogy

from qec_insitu.arrays import Array

_FEWEST_EVENTS = 8
"""An event that is rarer in both sets together is not tested. It could never reach significance among many tests."""
_WORTH_EXACT = 2.5
_MOST_EXACT = 500
"""The worst this many scores beyond that many standard deviations are worked out exactly."""
_AMPLE = 10
"""Outcomes that the smaller set expects less often are pooled, so that χ² holds far into its tail."""
_LEAST_P = 1e-300


class Sizes(NamedTuple):
    """The numbers of shots."""

    seen: int
    sampled: int


def event_sigmas(seen: Array, sampled: Array, sizes: Sizes) -> Array:
    """For counts of shots in which some event happened: how far apart they are, or NaN if it is too rare to say."""
    from scipy.stats import hypergeom  # It takes half a second to load, and `load_model` imports this module.

    total = seen + sampled
    everything = sum(sizes)
    margins = _log_likelihoods(seen, sizes.seen) + _log_likelihoods(sampled, sizes.sampled)
    statistic = 2 * (margins - _log_likelihoods(total, everything))
    sigmas = np.sign(seen - total * (sizes.seen / everything)) * np.sqrt(np.maximum(statistic, 0))
    sigmas = np.where(np.minimum(total, everything - total) < _FEWEST_EVENTS, np.nan, sigmas)

    # The G statistic overstates the far tail of small counts. Fisher's exact test, with mid-p, does not.
    worst = np.flatnonzero(abs(sigmas) > _WORTH_EXACT)
    worst = worst[np.argsort(-abs(sigmas[worst]), kind="stable")[:_MOST_EXACT]]
    law = hypergeom(everything, total[worst], sizes.seen)
    beyond = np.where(sigmas[worst] > 0, law.sf(seen[worst]), law.cdf(seen[worst] - 1)) + law.pmf(seen[worst]) / 2
    exact = -np.sign(sigmas[worst]) * ndtri_exp(np.log(np.maximum(beyond, _LEAST_P)))
    sigmas[worst] = np.where(beyond > _LEAST_P, exact, sigmas[worst])
    return sigmas


def _log_likelihoods(counts: Array, shots: int) -> Array:
    """Of each count, at its own rate. Where there are more counts than values, each value is worked out once."""
    has_repeats = len(counts) > counts.max(initial=0)
    values = np.arange(counts.max(initial=0) + 1) if has_repeats else counts
    found = xlogy(values, values / shots) + xlog1py(shots - values, -values / shots)
    return np.asarray(found[counts] if has_repeats else found)


def histogram_sigmas(seen: Array, sampled: Array, sizes: Sizes) -> float:
    """Pearson's test of two histograms, as the two-sided standard deviations with its p-value. NaN if it has none."""
    share = sizes.seen / sum(sizes)
    is_ample = (seen + sampled) * min(share, 1 - share) >= _AMPLE
    seen, sampled = (np.append(counts[is_ample], counts[~is_ample].sum()) for counts in (seen, sampled))
    total = seen + sampled
    tested = total * min(share, 1 - share) >= _AMPLE
    if tested.sum() < 2:
        return np.nan
    statistic = ((seen - total * share)[tested] ** 2 / (total[tested] * share * (1 - share))).sum()
    p_value = chdtrc(tested.sum() - 1, statistic)
    return float(-ndtri_exp(np.log(p_value / 2)) if p_value > _LEAST_P else np.sqrt(statistic - tested.sum()))


def moment_sigmas(values: Array, seen: Array, sampled: Array, sizes: Sizes) -> float:
    """How far apart the means of values[outcome] are, under two histograms."""
    both = seen + sampled
    variance = np.average((values - np.average(values, weights=both)) ** 2, weights=both)
    if not variance or both.sum() - both.max() < _AMPLE * sum(sizes) / min(sizes):
        return np.nan
    difference = np.average(values, weights=seen) - np.average(values, weights=sampled)
    return float(difference / np.sqrt(variance * (1 / sizes.seen + 1 / sizes.sampled)))


def p_values_among(sigmas: Array, families: int = 1) -> Array:
    """[test]: the probability that any test of this many such families does as badly, by Šidák's correction."""
    tests = np.count_nonzero(~np.isnan(sigmas)) * families
    alone = np.minimum(2 * ndtr(-abs(np.nan_to_num(sigmas))), 1 - 1e-16)
    return np.asarray(-np.expm1(max(tests, 1) * np.log1p(-alone)))
