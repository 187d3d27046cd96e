"""An error of probability p has the attenuation a = −ln|1 − 2p|. Those of independent errors add."""

import numpy as np

from qec_insitu.arrays import Array

LARGEST_PROBABILITY = 0.499
"""At one half the attenuation is infinite, so probabilities are capped just below that."""
CERTAIN = 1 - 1e-9
"""The probability of a flip that always happens. At exactly 1 its weight is infinite, which PyMatching refuses."""
SMALLEST_ATTENUATION = 1e-12
"""Above zero, since decoders drop an error that cannot occur."""


def attenuation(probability: Array) -> Array:
    return -np.log1p(-2 * np.minimum(np.minimum(probability, 1 - probability), LARGEST_PROBABILITY))


def probability(attenuation: Array) -> Array:
    return -np.expm1(-attenuation) / 2


LARGEST_ATTENUATION = float(attenuation(np.array(LARGEST_PROBABILITY)))


def counting_variance(attenuation: Array, shots: float) -> Array:
    """The least variance of an estimate: that of a Poisson count of a·shots/2 errors, and of at least one."""
    return np.asarray(2 * np.maximum(attenuation, 2 / shots) / shots)
