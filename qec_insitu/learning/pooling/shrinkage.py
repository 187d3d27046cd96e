"""Shrinks ratios of seen to expected events toward 1, under a heavy-tailed prior whose spread is fitted to them."""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.learning.pooling.events import Events
from qec_insitu.parallel import spans

_SPREADS = np.geomspace(0.02, 2, 13)
"""The spreads of the log ratio that are tried: from a prior model that is right to 2%, to one that says little."""
_PLAUSIBLE = 2
"""A spread stays in question while its log evidence is within this of the best: about a 95% range."""
_SAMPLE = 1500
"""About so many ratios choose the spread. More would fix it finer than the steps between those tried."""
_PRIOR_NODES = 0.02 * np.sinh(np.linspace(-7, 7, 43))
"""Log ratios out to ±11, as dense near 0 as the narrowest prior needs."""
_DATA_NODES = np.linspace(-6, 6, 21)
"""Standard deviations around a count's own maximum of the likelihood."""
_BATCH = 2**13
"""Ratios integrated at a time, to bound the memory."""


class Ratios(NamedTuple):
    mean: Array
    variance: Array


class _Quadrature(NamedTuple):
    """Each is [ratio, node]."""

    log_ratio: Array
    mass: Array
    """The likelihood, times the node's weight in the trapezoid rule."""

    def times_prior(self, spread: float) -> Array:
        """The prior is Student's t with four degrees of freedom, centred so that the ratio's typical mean is 1."""
        u = 1 + ((self.log_ratio + spread**2 / 2) / spread) ** 2 / 4
        return np.asarray(self.mass * (1 / (u * u * np.sqrt(u) * spread)))


def shrink(events: Events) -> Ratios:
    """The posterior of each seen/expected."""
    spread = fitted_spread(events)
    batches = [_posterior(events[start:stop], spread) for start, stop in spans(0, len(events), _BATCH)]
    return Ratios(*map(np.concatenate, zip(*batches, strict=True)))


def fitted_spread(events: Events) -> float:
    """The top of the plausible range: where the data cannot fix the spread, too little pooling is the safer fault."""
    quadrature = _quadrature(events[:: len(events) // _SAMPLE + 1])
    log_evidence = np.array([np.log(quadrature.times_prior(spread).sum(axis=1)).sum() for spread in _SPREADS])
    return float(_SPREADS[log_evidence >= log_evidence.max() - _PLAUSIBLE][-1])


def _posterior(events: Events, spread: float) -> Ratios:
    quadrature = _quadrature(events)
    weights = quadrature.times_prior(spread)
    weights /= weights.sum(axis=1, keepdims=True)
    ratio = np.exp(quadrature.log_ratio)
    mean = (weights * ratio).sum(axis=1)
    return Ratios(mean, (weights * (ratio - mean[:, None]) ** 2).sum(axis=1))


def _quadrature(events: Events) -> _Quadrature:
    """Nodes that resolve both the prior and each row's likelihood."""
    seen = events.seen[:, None]
    expected = events.expected[:, None]
    count = np.maximum(np.maximum(events.variance[:, None], seen), 0)  # A Poisson count is its own variance.
    background = count - seen

    # The root of a Poisson count has a standard deviation of one half, whatever its mean.
    likely_counts = np.maximum(np.sqrt(count + 0.25) + _DATA_NODES / 2, 0) ** 2
    # Data of next to no exposure say nothing, and would put their nodes at absurd ratios.
    largest = np.where(seen > 0.5, np.inf, np.exp(_PRIOR_NODES[-1]))
    likely_ratios = np.clip((likely_counts - background) / expected, np.exp(_PRIOR_NODES[0]), largest)
    prior_nodes = np.broadcast_to(_PRIOR_NODES, (len(events), len(_PRIOR_NODES)))
    nodes = np.sort(np.hstack([prior_nodes, np.log(likely_ratios)]), axis=1)

    rate = np.exp(nodes) * expected + background
    log_likelihood = count * np.log(rate) - rate
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    return _Quadrature(nodes, likelihood * np.gradient(nodes, axis=1) + 1e-300)
