"""Could readout error explain the records instead? A fit that was told of none asks this, and says what it finds.

A misread bit looks like an error that fires one stabilizer alone, so a channel may absorb it and still fit.
"""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.checking.goodness import goodness
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.climbing import climb
from qec_insitu.channels.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.channels.estimate.optimize.objective import TINY
from qec_insitu.channels.estimate.optimize.solution import Solution
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.readout import has_readout, with_readout
from qec_insitu.channels.records.counts import Counts
from qec_insitu.errors import listing, warn

_SIGNIFICANT_SIGMAS = 3.5
"""Perfectly read records pass it twice in 10,000 fits."""
CLEAR_GAIN = _SIGNIFICANT_SIGMAS**2 / 2
"""The same, in log-likelihood."""
_CONFOUNDED = 3
"""A parameter cannot be told from readout error if allowing for that would widen its error by this factor."""
_STARTS = (0.0, 0.01)
"""A climb from 0 alone would not leave a point at which some syndrome is impossible."""
_ROUNDING = 1e-9
"""The share of the information on the readout that finite differences may leave where there is none."""


class MisreadFit(NamedTuple):
    """The best that a channel does with readout error, near its best without."""

    readout: float
    height: float
    fits: bool


def may_be_misread(objective: CountsObjective) -> bool:
    """Whether readout error can be added to the channel."""
    channel = objective.space.channel
    return not has_readout(channel) and "readout" not in channel.parameters


def fit_misread(objective: CountsObjective, point: Array, counts: Counts) -> MisreadFit:
    """Climbs from the point. `counts` has all the settings, even those that the channel cannot tell apart."""
    extended = _with_readout(objective, counts)
    climbs = climb(extended, np.array([[*point, start] for start in _STARTS]))
    best = climbs.best_end
    validation = goodness(extended.likelihood, extended.space.physics_at(best), counts, fitted=len(point))
    return MisreadFit(readout=float(best[-1]), height=climbs.best_height, fits=validation.agrees)


def readout_remarks(objective: CountsObjective, solution: Solution, counts: Counts) -> tuple[str, ...]:
    """Says which estimates readout error would pass for. Warns if it explains the records better."""
    if not may_be_misread(objective):
        return ()
    slopes = _with_readout(objective, counts).slopes(np.array([[*solution.point, 0.0]]))
    (gradient,) = slopes.gradient
    (information,) = slopes.information

    # The other parameters absorb part of a readout error. Only the information that is left can show it.
    scale = objective.space.scale
    inverse = np.linalg.pinv(information[:-1, :-1] * np.outer(scale, scale), hermitian=True) * np.outer(scale, scale)
    bias = inverse @ information[:-1, -1]
    left = max(information[-1, -1] - information[-1, :-1] @ bias, _ROUNDING * information[-1, -1], TINY)
    sigmas = (gradient[-1] - bias @ gradient[:-1]) / np.sqrt(left)
    if sigmas > _SIGNIFICANT_SIGMAS:
        _warn_if_better(fit_misread(objective, solution.point, counts), solution)

    widening = abs(bias) / np.sqrt(left * np.diag(solution.covariance) + TINY)
    confounded = np.array(objective.space.names)[(widening > _CONFOUNDED) & ~solution.undetermined]
    if not len(confounded):
        return ()
    return (
        f"These records cannot tell readout error from {listing(confounded)}. The values assume that every syndrome "
        "was read correctly; if you know the readout error, pass it as --readout.",
    )


def _warn_if_better(misread: MisreadFit, solution: Solution) -> None:
    gain = misread.height - solution.height
    if gain > CLEAR_GAIN and misread.fits:
        warn(
            f"a readout error of {misread.readout:.2g} explains these records better, by {gain:,.1f} in "
            "log-likelihood, and would bias these values. --readout fit allows for it."
        )


def _with_readout(objective: CountsObjective, counts: Counts) -> CountsObjective:
    """Its last parameter is the readout error.

    It needs the counts afresh: the objective's own have merged syndromes that readout error would tell apart.
    """
    code = objective.likelihood.code
    channel = with_readout(objective.space.channel, "fit", estimable=True)
    felt = counts.acting_on(channel, code.qubits)
    space = ChannelSpace(channel, code.qubits, felt.settings, per_qubit=objective.space.per_qubit)
    return CountsObjective(Likelihood(code, channel, objective.likelihood.exact), space, felt)
