"""Reasons to distrust a fit of records: a prior that excludes the data, or a twirl that biases it."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.channels.estimate.optimize.objective import TINY
from qec_insitu.channels.estimate.optimize.priors import extent_of
from qec_insitu.channels.estimate.optimize.solution import Solution
from qec_insitu.channels.estimate.results.fit import Fit
from qec_insitu.errors import listing, warn

_BEYOND_SIGMAS = 3
_PARTICLES_ASKED = 200
_LOST_GAP = 8
"""In log-likelihood, plus one for each parameter. A typical particle is only a half for each below the maximum."""
_NOTABLE_BIAS = 1
"""Standard errors."""


def beyond_priors(space: ChannelSpace, fit: Fit) -> list[str]:
    """The parameters whose estimate is clearly outside the prior that the user stated."""
    outside = []
    for (name, estimate), prior in zip(fit.parameters.items(), space.stated_priors, strict=True):
        if prior is None:
            continue
        extent = extent_of(prior)
        distance = max(extent.low - estimate.value, estimate.value - extent.high)
        if distance > _BEYOND_SIGMAS * np.nan_to_num(estimate.stderr):
            outside.append(name)
    return outside


def warn_if_particles_missed(objective: CountsObjective, points: Array, best_height: float) -> None:
    """Warns if no particle comes near the maximum of the likelihood."""
    space = objective.space
    asked = points[:: len(points) // _PARTICLES_ASKED + 1]
    gap = best_height - objective.log_likelihood(asked).max()
    if gap > _LOST_GAP + len(space.names):
        priors = listing(f"{name}={prior}" for name, prior in space.prior_texts().items())
        warn(
            f"the prior excludes the data, or the particles lost them: {space.channel.name} fits better by {gap:,.1f} "
            f"in log-likelihood outside the posterior. The priors are {priors}."
        )


def warn_of_twirl_bias(objective: CountsObjective, solution: Solution) -> None:
    """Names the parameter that the twirl biases most. Failing that, warns if the data could tell the twirl at all."""
    space = objective.space
    if objective.likelihood.twirl_is_checkable:
        bias = _twirl_bias(objective, solution)
        stderr = np.sqrt(np.diag(solution.covariance) + TINY)
        sigmas = np.where(solution.undetermined, 0, abs(bias) / stderr)
        worst = sigmas.argmax()
        if sigmas[worst] > _NOTABLE_BIAS:
            warn(
                f"the Pauli twirl biases {space.names[worst]} by about {bias[worst]:+.2g}, which is "
                f"{sigmas[worst]:.1f} standard errors, if the rotation is coherent. --exact keeps the coherences."
            )
            return
    counts = objective.counts
    objective.likelihood.warn_of_twirl(space.physics_at(solution.point), counts.settings, counts.per_setting)


def _twirl_bias(objective: CountsObjective, solution: Solution) -> Array:
    """[parameter]: how far a twirled fit would move if the data came from the whole channel, by one Newton step."""
    counts = objective.counts
    points = solution.point[None]
    (twirl_error,) = objective.likelihood.twirl_error(objective.space.physics(points), counts.settings)
    surplus_counts = (twirl_error * counts.per_setting[:, None]).ravel()
    (slope,) = next(objective.cell_slopes(points)).slope
    return np.asarray(solution.covariance @ (slope @ surplus_counts))
