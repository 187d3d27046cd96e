"""What may be wrong with a fit of records: undetermined parameters, readout error, the priors, or the Pauli twirl."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.design import choose_settings
from qec_insitu.channels.estimate.optimize.objective import TINY, CountsObjective, finite_differences
from qec_insitu.channels.estimate.optimize.priors import priors_in_words
from qec_insitu.channels.estimate.optimize.search import maximize_locally
from qec_insitu.channels.estimate.optimize.solution import MleSolution, generic_point
from qec_insitu.channels.estimate.optimize.space import ChannelSpace
from qec_insitu.channels.estimate.validation import goodness
from qec_insitu.channels.model.channels import RATES
from qec_insitu.channels.model.codes import error_syndromes
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.qubit import pauli_errors
from qec_insitu.channels.model.readout import has_readout, with_readout
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.records.counts import Counts
from qec_insitu.errors import listing, warn
from qec_insitu.files.columns import to_rows

# Where records leave parameters undetermined: what they do show, and which settings would show the rest.

_MOST_SETTINGS = 20
"""At most this many are examined, since a feedback loop leaves a setting for every round."""
_MOST_HIDDEN_NAMED = 6

_STEADY = 1e-4
"""A probability that changes by less over a whole scale along the hidden directions stays the same along them."""
_USELESS_STDERR = 0.25
"""With such an error, a probability's 95% interval is as wide as its whole range."""

_MOST_DECAY = 1 / 8
"""The γτ of a suggested round, so that twice its length still leaves exp(−4γτ) = 1/e of a qubit's state."""
_ENDLESS = 1e100


class Diagnosis(NamedTuple):
    """What a `Fit` says of the parameters that are left open."""

    identifiable: bool
    known: Sequence[Mapping[str, Any]]
    suggested: Sequence[Mapping[str, float]]
    remarks: tuple[str, ...]


def diagnose(objective: CountsObjective, solution: MleSolution) -> Diagnosis:
    if not solution.undetermined.any():
        return Diagnosis(identifiable=True, known=[], suggested=[], remarks=())
    space = objective.space
    settings = objective.counts.settings[:_MOST_SETTINGS]
    known = _known_error_probabilities(objective, solution, settings)
    tau = _informative_length(objective, solution.point)
    design = choose_settings(objective.likelihood, space, solution.point, tau, have=settings)
    suggested = to_rows(design.settings.columns()) if len(design.settings) else []
    remarks = []
    if design.hidden:
        remarks.append(f"With this code, no control can reveal {'; '.join(design.hidden[:_MOST_HIDDEN_NAMED])}.")
    elif not suggested:
        remarks.append(f"More rounds are needed to determine {listing(np.array(space.names)[solution.undetermined])}.")
    return Diagnosis(identifiable=False, known=known, suggested=suggested, remarks=tuple(remarks))


def _known_error_probabilities(
    objective: CountsObjective, solution: MleSolution, settings: Settings
) -> list[dict[str, Any]]:
    """The error probability P at each setting, where it stays the same along every hidden direction."""
    space = objective.space
    points = np.array([solution.point, generic_point(space, solution.point)])
    linearized = finite_differences(partial(_error_probability, objective, settings), points, space)
    probability, _ = linearized.value
    jacobian, generic_jacobian = linearized.jacobian  # Each is [parameter, setting].
    stderr = np.sqrt(np.einsum("ks,kl,ls->s", jacobian, solution.covariance, jacobian))
    change_along_hidden = abs(solution.hidden.T @ (generic_jacobian * space.scale[:, None])).sum(axis=0)
    is_known = (change_along_hidden < _STEADY) & (stderr < _USELESS_STDERR)
    return [
        {"setting": settings.label(index), "P": probability[index], "stderr": stderr[index]}
        for index in np.flatnonzero(is_known).tolist()
    ]


def _error_probability(objective: CountsObjective, settings: Settings, points: Array) -> Array:
    """[point, setting]: the mean probability of a qubit's error that a stabilizer can see."""
    errors = pauli_errors(objective.space.physics(points), settings)
    visible = error_syndromes(objective.likelihood.code).any(axis=2)  # [qubit, Pauli]
    return np.asarray((errors * visible).sum(axis=3).mean(axis=2))


def _informative_length(objective: CountsObjective, point: Array) -> float:
    """The shortest round so far, or less: rounds so long that everything has decayed would show nothing."""
    lengths = objective.counts.settings.tau
    shortest = float(lengths[lengths > 0].min(initial=np.inf))
    fastest_decay = objective.space.physics_at(point)[:, RATES].sum(axis=1).max()
    tau = min(shortest, _MOST_DECAY / max(fastest_decay, TINY))
    return tau if tau < _ENDLESS else 1.0


# Could readout error explain the records instead? A fit that was told of none asks this, and says what it finds.
#
# A misread bit looks like an error that fires one stabilizer alone, so a channel may absorb it and still fit.

_SIGNIFICANT_SIGMAS = 3.5
"""Perfectly read records pass it twice in 10,000 fits."""
CLEAR_GAIN = _SIGNIFICANT_SIGMAS**2 / 2
"""The same, in log-likelihood."""
_CONFOUNDED = 3
"""A parameter cannot be told from readout error if allowing for that would widen its error by this factor."""
_STARTS = (0.0, 0.01)
"""A search from 0 alone would not leave a point at which some syndrome is impossible."""
_ROUNDING = 1e-9
"""The share of the information on the readout that finite differences may leave where there is none."""


class MisreadFit(NamedTuple):
    """The best that a channel does with readout error, near its best without."""

    readout: float
    log_likelihood: float
    fits: bool


def may_be_misread(objective: CountsObjective) -> bool:
    """Whether readout error can be added to the channel."""
    channel = objective.space.channel
    return not has_readout(channel) and "readout" not in channel.parameters


def fit_misread(objective: CountsObjective, point: Array, counts: Counts) -> MisreadFit:
    """Maximizes from the point. `counts` has all the settings, even those that the channel cannot tell apart."""
    extended = _with_readout(objective, counts)
    maxima = maximize_locally(extended, np.array([[*point, start] for start in _STARTS]))
    best = maxima.best_point
    validation = goodness(extended.likelihood, extended.space.physics_at(best), counts, fitted=len(point))
    return MisreadFit(readout=float(best[-1]), log_likelihood=maxima.best_log_likelihood, fits=validation.agrees)


def readout_remarks(objective: CountsObjective, solution: MleSolution, counts: Counts) -> tuple[str, ...]:
    """Says which estimates readout error would pass for. Warns if it explains the records better."""
    if not may_be_misread(objective):
        return ()
    derivatives = _with_readout(objective, counts).derivatives(np.array([[*solution.point, 0.0]]))
    (gradient,) = derivatives.gradient
    (information,) = derivatives.information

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


def _warn_if_better(misread: MisreadFit, solution: MleSolution) -> None:
    gain = misread.log_likelihood - solution.log_likelihood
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


# A prior that excludes the data, and a twirl that biases the fit.

_PARTICLES_ASKED = 200
_LOST_GAP = 8
"""In log-likelihood, plus one for each parameter. A typical particle is only a half for each below the maximum."""
_NOTABLE_BIAS = 1
"""Standard errors."""


def warn_if_particles_missed(objective: CountsObjective, points: Array, best_log_likelihood: float) -> None:
    """Warns if no particle comes near the maximum of the likelihood."""
    space = objective.space
    asked = points[:: len(points) // _PARTICLES_ASKED + 1]
    gap = best_log_likelihood - objective.log_likelihood(asked).max()
    if gap > _LOST_GAP + len(space.names):
        priors = priors_in_words(space.prior_texts())
        warn(
            f"the prior excludes the data, or the particles lost them: {space.channel.name} fits better by {gap:,.1f} "
            f"in log-likelihood outside the posterior. The priors are {priors}."
        )


def warn_of_twirl_bias(objective: CountsObjective, solution: MleSolution) -> None:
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


def _twirl_bias(objective: CountsObjective, solution: MleSolution) -> Array:
    """[parameter]: how far a twirled fit would move if the data came from the whole channel, by one Newton step."""
    counts = objective.counts
    points = solution.point[None]
    (twirl_error,) = objective.likelihood.twirl_error(objective.space.physics(points), counts.settings)
    surplus_counts = (twirl_error * counts.per_setting[:, None]).ravel()
    (score,) = next(objective.cell_scores(points)).score
    return np.asarray(solution.covariance @ (score @ surplus_counts))
