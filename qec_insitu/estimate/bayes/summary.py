"""A weighted sample of a posterior, as a result."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.estimate.bayes.particles import modes
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.results.fit import Fit, cancelling, estimates


def summarize(space: ChannelSpace, points: Array, weights: Array, log_evidence: float, method: str, rounds: int) -> Fit:
    mean = weights @ points
    covariance = (points - mean).T * weights @ (points - mean)
    even = points[np.searchsorted(np.cumsum(weights)[:-1], (np.arange(len(points)) + 0.5) / len(points))]
    groups = sorted(modes(even), key=len, reverse=True)
    peaks = [
        dict(zip(space.names, even[g].mean(axis=0).tolist(), strict=True), weight=len(g) / len(even)) for g in groups
    ]
    split = f"The posterior has {len(groups)} modes, and the values are means over them all."
    return Fit(
        method=method,
        rounds=rounds,
        parameters=estimates(space.names, mean, covariance),
        identifiable=True,
        alternatives=peaks if len(peaks) > 1 else (),
        priors=space.described(space.priors),
        log_evidence=log_evidence,
        controls=cancelling(space, even[groups[0]].mean(axis=0)),
        _covariance=covariance,
        _bounds=(space.low, space.high),
        _remarks=((split,) if len(groups) > 1 else ()),
        _samples=(points, weights),
    )
