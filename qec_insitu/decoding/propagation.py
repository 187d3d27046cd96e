"""Belief propagation on a detector error model, for many shots at once on the vector units."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.compiled import vector_kernel

# Odds stay well within single precision.
_LEAST_ODDS = np.float32(1e-30)
_MOST_ODDS = np.float32(1e30)


class Tanner(NamedTuple):
    """Which mechanisms flip which detectors. An edge is one such pair."""

    odds: Array
    """[mechanism]."""
    start: Array
    """[detector + 1]: its first edge."""
    member: Array
    """[edge]: its mechanism."""
    order: Array
    """In which the detectors send messages. In a scattered one, no direction in space or time is favoured."""

    @classmethod
    def of(cls, flips: Any, odds: Array) -> "Tanner":
        """From flips[detector, mechanism], with compressed rows."""
        order = np.random.default_rng(0).permutation(flips.shape[0])
        return cls(odds.astype(np.float32), flips.indptr.astype(np.int64), flips.indices.astype(np.int64), order)


class Beliefs(NamedTuple):
    """What propagation finds for a batch of shots, with a lane for each."""

    probability: Array
    """[mechanism, lane]: its probability, averaged over the iterations."""
    odds: Array
    """[mechanism, lane]: after the last iteration."""
    message: Array
    """[edge, lane]: the last one."""

    @classmethod
    def empty(cls, tanner: Tanner, lanes: int) -> "Beliefs":
        rows = len(tanner.odds), len(tanner.odds), len(tanner.member)
        return cls(*(np.empty((count, lanes), np.float32) for count in rows))


def propagate(
    tanner: Tanner, batches: Iterable[Array], iterations: int, trust: float
) -> Iterator[tuple[Array, Beliefs]]:
    """Each batch fired[shot, detector] in turn, with its beliefs, which the next batch overwrites.

    Were the arrays freed between batches, their pages would go back to the system, which is slow to give them again.
    """
    beliefs = Beliefs.empty(tanner, lanes=0)
    for fired in batches:
        if beliefs.probability.shape[1] != len(fired):
            beliefs = Beliefs.empty(tanner, len(fired))
        _iterate(tanner, signs_of(fired), iterations, trust, beliefs)
        yield fired, beliefs


def signs_of(fired: Array) -> Array:
    """[detector, lane], from fired[shot, detector]: −1 where it fired, and 1 elsewhere."""
    return np.ascontiguousarray(1 - 2 * fired.T.astype(np.float32))


@vector_kernel
def _iterate(tanner: Tanner, signs: Array, iterations: int, trust: float, out: Beliefs) -> None:
    """Fills `out`. Detectors send their messages in turn, each seeing what the earlier ones sent.

    Messages are odds, so no logarithm is needed; `trust` below 1 softens them, since short loops make the detectors
    repeat each other.
    """
    odds, start, member, order = tanner
    mean, belief, message = out
    one = np.float32(1)
    lanes = signs.shape[1]
    mean.fill(0)
    message.fill(1)
    product = np.empty(lanes, np.float32)
    bias = np.empty((np.max(start[1:] - start[:-1]), lanes), np.float32)
    before = np.empty_like(bias)
    for m in range(len(odds)):
        belief[m] = odds[m]
    for _ in range(iterations):
        for detector in order:
            first = start[detector]
            degree = start[detector + 1] - first
            # Forward: take back what this detector last sent, and multiply up the biases 1 − 2p of earlier members.
            for lane in range(lanes):
                product[lane] = signs[detector, lane] * np.float32(trust)
            for k in range(degree):
                own = belief[member[first + k]]
                its_message = message[first + k]
                t = bias[k]
                earlier = before[k]
                for lane in range(lanes):
                    own[lane] /= its_message[lane]
                    t[lane] = (one - own[lane]) / (one + own[lane])
                    earlier[lane] = product[lane]
                    product[lane] *= t[lane]
            # Backward: join those with the biases of later members, for each one's new message.
            product[:] = one
            for k in range(degree - 1, -1, -1):
                own = belief[member[first + k]]
                its_message = message[first + k]
                t = bias[k]
                earlier = before[k]
                for lane in range(lanes):
                    others = earlier[lane] * product[lane]
                    product[lane] *= t[lane]
                    its_message[lane] = (one - others) / (one + others)
                    own[lane] = min(max(own[lane] * its_message[lane], _LEAST_ODDS), _MOST_ODDS)
        for m in range(len(odds)):
            for lane in range(lanes):
                mean[m, lane] += belief[m, lane] / (one + belief[m, lane])
    mean /= np.float32(iterations)
