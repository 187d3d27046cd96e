"""Belief propagation on a detector error model, for many shots at once on the vector units."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.compiled import vector_kernel

# Odds stay well within single precision.
_LEAST_ODDS = np.float32(1e-30)
_MOST_ODDS = np.float32(1e30)


@vector_kernel
def propagate(odds: Array, start: Array, member: Array, order: Array, signs: Array, sweeps: int, trust: float) -> Array:
    """[mechanism, lane]: posterior probabilities, averaged over the sweeps.

    Detector d is flipped by member[start[d]:start[d + 1]], and signs[d, lane] is −1 where it fired. Detectors speak
    in `order`, each seeing what the earlier ones said. Messages are odds, so no logarithm is needed; `trust` below 1
    softens them, since short loops make the detectors repeat each other.
    """
    one = np.float32(1)
    lanes = signs.shape[1]
    belief = np.empty((len(odds), lanes), np.float32)
    mean = np.zeros((len(odds), lanes), np.float32)
    message = np.ones((len(member), lanes), np.float32)
    product = np.empty(lanes, np.float32)
    bias = np.empty((np.max(start[1:] - start[:-1]), lanes), np.float32)
    before = np.empty_like(bias)
    for m in range(len(odds)):
        belief[m] = odds[m]
    for _ in range(sweeps):
        for detector in order:
            first = start[detector]
            degree = start[detector + 1] - first
            # Forward: take back what this detector last said, and multiply up the biases 1 − 2p of earlier members.
            for lane in range(lanes):
                product[lane] = signs[detector, lane] * np.float32(trust)
            for k in range(degree):
                own = belief[member[first + k]]
                said = message[first + k]
                t = bias[k]
                earlier = before[k]
                for lane in range(lanes):
                    own[lane] /= said[lane]
                    t[lane] = (one - own[lane]) / (one + own[lane])
                    earlier[lane] = product[lane]
                    product[lane] *= t[lane]
            # Backward: join those with the biases of later members, for each one's new message.
            product[:] = one
            for k in range(degree - 1, -1, -1):
                own = belief[member[first + k]]
                said = message[first + k]
                t = bias[k]
                earlier = before[k]
                for lane in range(lanes):
                    others = earlier[lane] * product[lane]
                    product[lane] *= t[lane]
                    said[lane] = (one - others) / (one + others)
                    own[lane] = min(max(own[lane] * said[lane], _LEAST_ODDS), _MOST_ODDS)
        for m in range(len(odds)):
            for lane in range(lanes):
                mean[m, lane] += belief[m, lane] / (one + belief[m, lane])
    return mean / np.float32(sweeps)
