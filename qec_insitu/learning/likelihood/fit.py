"""Refines the pooled moments by the composite likelihood.

There is one parameter for each group of mechanisms that the moments pooled: one fault in its different rounds, and in
different experiments. It scales them all alike. A weak prior holds it near the moments, which settles what the windows
cannot see, such as a mechanism with more detectors than a window holds.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array, pack
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION, SMALLEST_ATTENUATION
from qec_insitu.dem.mechanisms import incidence
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.likelihood.composite import CompositeLikelihood, MergedWindows, WindowedShots
from qec_insitu.learning.likelihood.parameters import LikelihoodParameters
from qec_insitu.learning.likelihood.posterior import FisherInformation, Preconditioner, maximize
from qec_insitu.learning.likelihood.windows import window_size, windows_of
from qec_insitu.learning.moments import Moments
from qec_insitu.learning.pooling import Attenuations, Pooled

_INFLATION = 2.0
"""The prior's width, in standard errors of the moments. Those came from the same shots, so it must be wider."""
_ENOUGH_ERRORS = 50
"""With fewer errors per group, pooling has weighed each one already, and a wide prior would weigh it a second time."""
_LEAST_INFLATION = 0.1
"""Even where the windows can add nothing, the prior's tail lets them correct a gross error of the moments."""
_LARGEST_RELATIVE_ERROR = 1.0
"""One beyond this says only that the moments know next to nothing."""


def fit_likelihood(circuits: Sequence[Moments], start: Pooled, counter: ShotCounter, *, pooled: bool) -> Attenuations:
    """Every array runs through the mechanisms of each circuit in turn."""
    value = off_zero(start.value, start.stderr)
    members = np.bincount(start.group)
    mean = np.bincount(start.group, value) / members
    design = scipy.sparse.csr_array((value / mean[start.group], (np.arange(len(value)), start.group)))
    inflation = _prior_inflation(circuits, start) if pooled else _INFLATION
    relative_error = np.bincount(start.group, start.group_stderr) / members / mean
    width = inflation * np.clip(relative_error, np.finfo(float).eps, _LARGEST_RELATIVE_ERROR)
    prior = LikelihoodParameters.without_chains(mean, width)

    own_rows = np.split(np.arange(len(value)), np.cumsum([len(each.mechanisms) for each in circuits])[:-1])
    experiments = [
        _windowed(moments, design[rows], start.group[rows], mean)
        for moments, rows in zip(circuits, own_rows, strict=True)
    ]
    windows = MergedWindows(experiments, counter)
    with ThreadPoolExecutor(counter.threads) as threads:
        likelihood = CompositeLikelihood(windows, prior.chains, threads)
        mode = maximize(likelihood, prior, windows.counts, Preconditioner(width))
        draws = FisherInformation(likelihood, mode).error_draws(Preconditioner(width))
    fitted = design @ mode.base
    prior_share = np.minimum(np.mean((draws / width) ** 2, axis=0), 1)

    # The likelihood narrows what a group's members share. What each differs by stays as the moments found it.
    own_variance = np.maximum(start.stderr**2 - start.group_stderr**2, 0)
    narrowing = _variance_ratio(prior_share, inflation)[start.group]
    shared_variance = narrowing * (start.group_stderr * np.maximum(fitted / value, 1)) ** 2
    stderr = np.sqrt(own_variance + shared_variance)
    return Attenuations(np.clip(fitted, SMALLEST_ATTENUATION, LARGEST_ATTENUATION), stderr)


def off_zero(attenuation: Array, stderr: Array) -> Array:
    """Where a fit may begin. In its logarithm, an attenuation of next to nothing has no gradient."""
    return np.asarray(np.maximum(attenuation, np.minimum(stderr, attenuation.max()) / 4))


def _windowed(moments: Moments, design: scipy.sparse.csr_array, group: Array, group_mean: Array) -> WindowedShots:
    """The windows are chosen by the groups' mean attenuations, so that every round gets the same and they merge."""
    shots = moments.shots.mapped(partial(np.bitwise_xor, pack(moments.inversion.inverted)))
    detectors = moments.mechanisms.detectors
    flips = incidence(detectors, shots.width)
    windows = windows_of(flips, group_mean[group], moments.layout.time, window_size(shots.width))
    return WindowedShots(shots, moments.layout.position, windows, detectors, design, group)


def _prior_inflation(circuits: Sequence[Moments], start: Pooled) -> float:
    """The prior widens only as far as the windows can tell more than the moments did, or it would undo the pooling.

    No estimate is better than a count of the errors themselves. At low noise, errors seldom overlap, and the moments
    are as good as that. The prior has its full width once the moments' variance is twice a count's.
    """
    exposure = np.concatenate([np.full(len(each.mechanisms), each.shots.count / 2) for each in circuits])
    errors = start.value @ exposure
    variance = np.concatenate([each.inversion.variance for each in circuits]) @ exposure**2
    excess_variance = np.clip(variance / errors - 1, 0, 1)
    sufficiency = min(errors / (start.group.max() + 1) / _ENOUGH_ERRORS, 1)
    return float(max(_INFLATION * excess_variance * np.sqrt(sufficiency), _LEAST_INFLATION))


def _variance_ratio(prior_share: Array, inflation: float) -> Array:
    """An estimate's variance over that of the moments, from its posterior variance over its prior's.

    It mixes the likelihood's own estimate with the moments'. The two come from the same shots, so their errors go
    together, and the posterior's variance alone would be too small.
    """
    return np.asarray(inflation**2 * prior_share * (1 - prior_share) + prior_share * (2 - prior_share))
