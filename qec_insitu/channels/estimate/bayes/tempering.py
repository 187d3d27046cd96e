"""How much of a likelihood the particles can take in at once, without leaving all the weight on a few."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.counts_objective import ImpossibleData

HEALTHY_SHARE = 0.5
"""The share of effective particles that a step keeps, and below which particles are renewed. A larger one gives a more
accurate evidence, in more steps."""

_LOG_RANGE = 60
"""A step is sought down to exp(−60) of what is left, far less than one round among the most that records can hold."""
_BISECTIONS = 16
"""They fix the step to a thousandth of itself."""


def effective_share(log_weights: Array) -> float:
    """The effective sample size, (Σw)²/Σw², over the number of particles.

    >>> effective_share(np.array([0, 0, -np.inf, -np.inf]))
    0.5
    """
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def tempering_step(log_weights: Array, log_likelihoods: Array, most: float) -> float:
    """The largest power of the likelihood, up to `most`, that keeps `HEALTHY_SHARE` of the effective particles."""
    # Particles for which the data are impossible are lost at any power, so they do not count.
    survivors = np.where(np.isfinite(log_likelihoods), log_weights, -np.inf)
    least_share = HEALTHY_SHARE * effective_share(survivors)

    def is_gentle(power: float) -> bool:
        return effective_share(log_weights + power * log_likelihoods) >= least_share

    if is_gentle(most):
        return most
    log_gentle = np.log(most) - _LOG_RANGE
    log_harsh = np.log(most)
    for _ in range(_BISECTIONS):
        middle = (log_gentle + log_harsh) / 2
        if is_gentle(np.exp(middle)):
            log_gentle = middle
        else:
            log_harsh = middle
    return float(np.exp(log_gentle))


def check_some_survive(log_weights: Array) -> None:
    """Refuses data that leave no particle any weight."""
    if not np.isfinite(log_weights).any():
        raise ImpossibleData("the data are impossible everywhere in the prior. Widen it, or choose another channel.")
