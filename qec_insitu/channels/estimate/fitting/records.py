"""Estimates a channel's parameters from records."""

import dataclasses

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.particles import sample_posterior
from qec_insitu.channels.estimate.bayes.posterior import summarize
from qec_insitu.channels.estimate.diagnosis import (
    Diagnosis,
    diagnose,
    readout_remarks,
    warn_if_particles_missed,
    warn_of_twirl_bias,
)
from qec_insitu.channels.estimate.fitting.drift import fit_drift
from qec_insitu.channels.estimate.fitting.mle import maximum_likelihood
from qec_insitu.channels.estimate.optimize.objective import CountsObjective
from qec_insitu.channels.estimate.optimize.priors import Priors, extent_of
from qec_insitu.channels.estimate.optimize.solution import MleSolution
from qec_insitu.channels.estimate.optimize.space import ChannelSpace
from qec_insitu.channels.estimate.result import Fit, FitDetails, PosteriorSample, cancelling_controls, with_undetermined
from qec_insitu.channels.estimate.validation import Validation, goodness
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.readout import Readout, with_readout
from qec_insitu.channels.records.reading import count_records
from qec_insitu.channels.records.tables import Table
from qec_insitu.errors import InputError, listing, warn

_BEYOND_SIGMAS = 3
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
    readout: Readout = None,
    drift: bool | float = False,
    particles: int = 4000,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> Fit:
    """Estimates the parameters that `channel` leaves unset. No prior or starting value is needed.

    It warns if the channel does not fit, if a prior excludes the data, or if the Pauli twirl biases the result.
    Time is in the unit of the records' tau: omega comes out in radians per that unit, and gamma per that unit.

    Args:
        records: A file or a DataFrame of records.
        code: A `Code`, or its name.
        channel: A `Channel`, or its name. The values that it sets are held fixed.
        method: "mle" is maximum likelihood, and deterministic. "smc" gives a posterior by our own particles, and
            "qinfer" by QInfer's updater.
        priors: By parameter: a `Normal`, a `Uniform`, or text such as "normal:1,0.1". "mle" uses them only to choose
            among equally good solutions. For a posterior, a parameter with none gets a wide one.
        per_qubit: Give each qubit its own parameters, named omega_0, omega_1 and so on.
        exact: Keep the coherences that the Pauli twirl drops.
        readout: The probability that each bit of a syndrome is misread, or "fit" to estimate it as the parameter
            `readout`. By default it is taken to be 0, and the result says where that assumption matters.
        drift: Follow the rotation through ordered records, as a random walk. A number is the standard deviation of its
            step in a round, in radians per unit of time, and True fits that too.
        particles: How many, for a posterior.
        seed: Makes a posterior repeatable.
        workers: A number of processes, None for one on each core, or an executor. They read and count a large file.

    Returns:
        The estimates with their errors, the goodness of fit, and what the data leave open.

    Raises:
        InputError: The records are malformed or impossible under the channel, there is nothing to estimate, a prior
            does not suit the channel, or `drift` is asked of a posterior, per qubit or of records with no order.

    Examples:
        >>> import pandas as pd
        >>> records = pd.DataFrame({"syndrome": ["00", "01", "10", "11"], "count": [7300, 900, 900, 900]})
        >>> fit(records, "repetition:3", "flips").finding
        'p = 0.1000 ± 0.0018, from 10,000 rounds.'
    """
    code = as_code(code)
    channel = with_readout(channel, readout, estimable=True)
    _check_method(method, per_qubit, drift)
    likelihood = Likelihood(code, channel, exact)
    counts = count_records(records, code, workers)
    felt = counts.acting_on(channel, code.qubits)
    space = ChannelSpace(channel, code.qubits, felt.settings, priors, per_qubit)
    space.check_estimable(float(drift))
    objective = CountsObjective(likelihood, space, felt)

    # Every method begins with the maximum, which says whether the channel fits and what the data determine.
    solution = maximum_likelihood(objective)
    warn_of_twirl_bias(objective, solution)
    diagnosis = diagnose(objective, solution)
    if readout is None:
        diagnosis = diagnosis._replace(remarks=(*readout_remarks(objective, solution, counts), *diagnosis.remarks))
    if drift and diagnosis.identifiable:
        best = fit_drift(records, objective, solution, None if drift is True else drift, diagnosis.remarks)
    else:
        if drift:
            warn("drift cannot be followed, since these controls do not determine even a steady channel.")
        validation = goodness(likelihood, space.physics_at(solution.point), counts, fitted=solution.rank)
        best = _as_fit(objective, solution, diagnosis, validation)
    if best.validation is not None and not best.validation.agrees:
        warn(f"{channel.name} does not fit these records, even at its best values (p = {best.validation.p_value:.1g}).")

    if method == "mle":
        if outside := _beyond_priors(space, best):
            warn(f"the data put {listing(outside)} outside the prior, which maximum likelihood does not enforce.")
        return best

    space.move_default_priors_to(solution.point)
    sample = _sample(objective, method, particles, parallel.root_seed(seed))
    warn_if_particles_missed(objective, sample.points[sample.weights > 0], solution.log_likelihood)
    posterior = summarize(
        space,
        sample,
        method=method,
        rounds=counts.rounds,
        identifiable=best.identifiable,
        remarks=diagnosis.remarks,
        solution=solution,
    )
    return dataclasses.replace(posterior, known=best.known, suggested=best.suggested, validation=best.validation)


def _check_method(method: str, per_qubit: bool, drift: bool | float) -> None:
    if method not in METHODS:
        raise InputError(f"{method!r} is no method. Choose from {', '.join(METHODS)}.")
    if drift and (method != "mle" or per_qubit):
        raise InputError("drift is fitted by the method mle, with the qubits alike. A Posterior follows it live.")


def _sample(objective: CountsObjective, method: str, particles: int, seed: int) -> PosteriorSample:
    if method == "qinfer":
        from qec_insitu.channels.estimate.bayes.qinfer import sample_with_qinfer

        return sample_with_qinfer(objective, particles, seed)
    return sample_posterior(objective, particles, np.random.default_rng(seed))


def _beyond_priors(space: ChannelSpace, fit: Fit) -> list[str]:
    """The parameters whose estimate is clearly outside the prior that the user stated."""
    outside = []
    for (name, estimate), prior in zip(fit.parameters.items(), space.stated_priors, strict=True):
        if prior is None:
            continue
        low, high = extent_of(prior)
        distance = max(low - estimate.value, estimate.value - high)
        if distance > _BEYOND_SIGMAS * np.nan_to_num(estimate.stderr):
            outside.append(name)
    return outside


def _as_fit(objective: CountsObjective, solution: MleSolution, diagnosis: Diagnosis, validation: Validation) -> Fit:
    space = objective.space
    details = FitDetails(
        space=space,
        values=solution.point,
        covariance=with_undetermined(solution.covariance, solution.undetermined),
        remarks=diagnosis.remarks,
        objective=objective,
    )
    return Fit(
        details,
        method="mle",
        rounds=objective.counts.rounds,
        identifiable=diagnosis.identifiable,
        alternatives=[_alternative(space, other, solution.point) for other in solution.alternatives],
        known=diagnosis.known,
        suggested=diagnosis.suggested,
        priors=space.prior_texts(stated_only=True),
        log_likelihood=solution.log_likelihood,
        validation=validation,
        controls=cancelling_controls(space, solution.point),
    )


def _alternative(space: ChannelSpace, other: Array, best: Array) -> dict[str, float]:
    """By name. Among the many parameters of all qubits, only those that differ from the best."""
    values = space.named(other)
    if not space.per_qubit:
        return values
    best_values = space.named(best)
    return {name: value for name, value in values.items() if value != best_values[name]}
