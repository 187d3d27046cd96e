"""Estimates a channel's parameters from records."""

import dataclasses

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.records.reading import count_records, count_windows
from qec_insitu.data.records.tables import Table
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.estimate.bayes.particles import Cloud
from qec_insitu.estimate.bayes.summary import summarize
from qec_insitu.estimate.checking.goodness import goodness
from qec_insitu.estimate.fitting import mle
from qec_insitu.estimate.fitting.drift import WINDOWS, track
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.estimate.optimize.search import maxima
from qec_insitu.estimate.optimize.space import Priors
from qec_insitu.estimate.optimize.uncertainty import Solution
from qec_insitu.estimate.results.fit import Fit
from qec_insitu.model.channels import Channel, as_channel
from qec_insitu.model.codes import Code, as_code
from qec_insitu.model.likelihood import Likelihood

METHODS = ("mle", "smc", "qinfer")


def fit(
    records: Table,
    code: Code | str,
    channel: Channel | str,
    *,
    method: str = "mle",
    priors: Priors | None = None,
    per_qubit: bool = False,
    exact: bool = False,
    drift: bool | float = False,
    particles: int = 4000,
    seed: int | None = None,
) -> Fit:
    """Estimates the parameters that `channel` leaves unset. No prior or starting value is needed.

    `mle` is deterministic, and uses priors only to choose among equally good solutions. `smc` and `qinfer` give a
    posterior. `drift` follows the rotation through ordered records: it is the walk's step a round, or True to fit that.

    >>> import pandas as pd
    >>> records = pd.DataFrame({"syndrome": ["00", "01", "10", "11"], "count": [7300, 900, 900, 900]})
    >>> fit(records, "repetition:3", "flips").finding
    'p = 0.1000 ± 0.0018, from 10,000 rounds.'
    """
    code, channel = as_code(code), as_channel(channel)
    if method not in METHODS:
        raise InputError(f"{method!r} is no method. Choose from {', '.join(METHODS)}.")
    if drift and (method != "mle" or per_qubit):
        raise InputError("drift is fitted by the method mle, with the qubits alike. A Posterior follows it live.")
    likelihood = Likelihood(code, channel, exact)
    counts = count_records(records, code)
    felt = counts.acting_on(channel, code.qubits)
    space = ChannelSpace(channel, code.qubits, felt.settings, priors, per_qubit)
    space.check(float(drift))
    objective = CountsObjective(likelihood, space, felt)
    solution = mle.maximize(objective)
    _warn_of_twirl(objective, solution)
    if drift and not solution.undetermined.any():
        result = _tracked(records, objective, solution, None if drift is True else drift)
    else:
        if drift:
            warn("drift cannot be followed, since these controls do not determine even a steady channel.")
        validation = goodness(likelihood, space.physics(solution.point[None])[0], counts, fitted=solution.rank)
        result = dataclasses.replace(mle.describe(objective, solution), validation=validation)
    if result.validation and not result.validation.agrees:
        warn(
            f"{channel.name} does not fit these records, even at its best values (p = {result.validation.p_value:.1g})."
        )
    if method == "mle":
        if outside := _beyond_prior(space, result):
            warn(f"the data put {listing(outside)} outside the prior, which maximum likelihood does not enforce.")
        return result
    space.include(solution.point)
    points, weights, log_evidence = _sample(objective, method, particles, parallel.root_seed(seed))
    warn_of_prior(objective, points[weights > 0], solution.height)
    posterior = summarize(space, points, weights, log_evidence, method, counts.rounds)
    shared = {
        name: getattr(result, name) for name in ("identifiable", "known", "suggested", "validation", "_objective")
    }
    return dataclasses.replace(posterior, **shared, _remarks=posterior._remarks + result._remarks)


def _tracked(records: Table, objective: CountsObjective, steady: Solution, step: float | None) -> Fit:
    code = objective.likelihood.code
    cut = count_windows(records, code, np.arange(1, WINDOWS + 1) / WINDOWS)
    if cut is None or len(cut[0]) < 2:
        raise InputError("drift needs records in order of time: a row a round, or counts with a round column.")
    windows = [window.acting_on(objective.space.channel, code.qubits) for window in cut[0]]
    # Drift itself can make a wrong copy of the solution the best steady fit, so its near rivals are followed too.
    starts = maxima(objective, *steady.ends, within=0.01 * abs(steady.height) + 30, most=12)[:3]
    if not np.isclose(starts, steady.point).all(axis=1).any():
        starts = np.vstack([starts, steady.point])
    return track(objective, starts, windows, cut[1], step)


def _sample(objective: CountsObjective, method: str, particles: int, seed: int) -> tuple[Array, Array, float]:
    if method == "qinfer":
        from qec_insitu.estimate.bayes.qinfer import sample_posterior

        return sample_posterior(objective, particles, seed)
    cloud = Cloud(objective.space, particles, np.random.default_rng(seed))
    cloud.temper(objective.log_likelihood, objective.space.log_prior)
    return cloud.points, cloud.weights, cloud.log_evidence


def _beyond_prior(space: ChannelSpace, result: Fit) -> list[str]:
    outside = []
    for (name, (value, stderr)), prior in zip(result.parameters.items(), space.stated, strict=True):
        if prior and max(prior._range[0] - value, value - prior._range[1]) > 3 * np.nan_to_num(stderr):
            outside.append(name)
    return outside


def warn_of_prior(objective: CountsObjective, points: Array, best: float) -> None:
    """Warns if no particle comes near the best fit."""
    space = objective.space
    gap = best - objective.log_likelihood(points[:: len(points) // 200 + 1]).max()
    priors = listing(f"{name}={prior}" for name, prior in space.described(space.priors).items())
    if gap > 8 + len(space.names):
        warn(
            f"the prior excludes the data, or the particles lost them: {space.channel.name} fits better by {gap:,.1f} "
            f"in log-likelihood outside the posterior. The priors are {priors}."
        )


def _warn_of_twirl(objective: CountsObjective, solution: Solution) -> None:
    """Gives the twirl's bias: how far a twirled fit would move if the data came from the whole channel."""
    likelihood, counts, space = objective.likelihood, objective.counts, objective.space
    physics = space.physics(solution.point[None])
    if not likelihood.twirl_is_checkable:
        likelihood.warn_of_twirl(physics[0], counts.settings, counts.per_setting)
        return
    surplus = (likelihood.twirl_error(physics, counts.settings)[0] * counts.per_setting[:, None]).ravel()
    bias = solution.covariance @ (next(objective.cell_slopes(solution.point[None])).slope[0] @ surplus)
    sigmas = np.where(solution.undetermined, 0, abs(bias) / np.sqrt(np.diag(solution.covariance) + 1e-300))
    if sigmas[worst := sigmas.argmax()] > 1:
        warn(
            f"the Pauli twirl biases {space.names[worst]} by about {bias[worst]:+.2g}, which is {sigmas[worst]:.1f} "
            "standard errors, if the rotation is coherent. --exact keeps the coherences."
        )
    else:
        likelihood.warn_of_twirl(physics[0], counts.settings, counts.per_setting)
