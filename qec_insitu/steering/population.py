"""Empirical Bayes: the controls of a kind share a prior over some hypotheses, which is learned from all of them.

The hypotheses stand in a row, in which neighbours are alike. Expectation-maximization alone would pile the prior on a
few of them, so each step also smooths it.
"""

import numpy as np
from scipy.ndimage import convolve1d

from qec_insitu.arrays import Array
from qec_insitu.compiled import vector_kernel

_STEPS = 3
"""In each epoch. They start where the last epoch's ended."""
_OF_BASE = 1.0
"""The prior that holds before any shots counts as much as this many controls."""
_OF_ALL_KINDS = 10.0
"""And that of all the kinds together as this many, so that a kind with faint gates follows the others."""
_SMOOTHING, _LARGEST_LEAK = 1.0, 0.1
"""A step moves this many controls' worth to either neighbour, since a large population needs little smoothing."""


def learned_prior(prior: Array, likelihood: Array, kind: Array, base: Array) -> Array:
    """[kind, hypothesis]: nearer to the one that makes likelihood[control, hypothesis] likeliest."""
    leak = min(_SMOOTHING / len(kind), _LARGEST_LEAK)
    for _ in range(_STEPS):
        counts = np.zeros_like(prior)
        _add_posteriors(prior, likelihood, kind, counts)
        counts = convolve1d(counts, [leak, 1 - 2 * leak, leak], axis=1, mode="reflect")
        of_all = (counts.sum(axis=0) + _OF_BASE * base) / (len(kind) + _OF_BASE)
        prior = counts + _OF_ALL_KINDS * of_all
        prior /= prior.sum(axis=1, keepdims=True)
    return prior


def posterior_means(prior: Array, likelihood: Array, kind: Array, *functions: Array) -> Array:
    """[function, control], of some functions[hypothesis]."""
    weighted = prior[:, None, :] * np.array([np.ones(prior.shape[1]), *functions])
    sums = likelihood @ weighted.reshape(-1, prior.shape[1]).T
    total, *others = sums.reshape(len(kind), *weighted.shape[:2])[np.arange(len(kind)), kind].T
    return np.asarray(others / total)


@vector_kernel
def _add_posteriors(prior: Array, likelihood: Array, kind: Array, counts: Array) -> None:
    for control in range(len(kind)):
        weight, own, count = prior[kind[control]], likelihood[control], counts[kind[control]]
        total = 0.0
        for each in range(len(own)):
            total += weight[each] * own[each]
        for each in range(len(own)):
            count[each] += weight[each] * own[each] / total
