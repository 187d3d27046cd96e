"""Weighs noise models against each other."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.particles import sample_posterior
from qec_insitu.channels.estimate.checking.goodness import goodness
from qec_insitu.channels.estimate.checking.misreading import CLEAR_GAIN, fit_misread, may_be_misread
from qec_insitu.channels.estimate.fitting import mle
from qec_insitu.channels.estimate.fitting.cautions import warn_if_particles_missed
from qec_insitu.channels.estimate.fitting.comparison import Comparison
from qec_insitu.channels.estimate.fitting.evidence import Model, growing_windows, probability_curve
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace, unset_terms
from qec_insitu.channels.estimate.optimize.counts_objective import CountsObjective, ImpossibleData
from qec_insitu.channels.estimate.optimize.priors import Priors
from qec_insitu.channels.estimate.optimize.search import EQUALLY_GOOD
from qec_insitu.channels.model.channels import Channel, as_channel
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.readout import Readout, with_readout
from qec_insitu.channels.records.counts import Counts
from qec_insitu.channels.records.reading import count_records
from qec_insitu.channels.records.tables import Table
from qec_insitu.errors import InputError, listing, warn


class _Score(NamedTuple):
    log_evidence: float
    aic: float
    p_value: float
    point: Array
    """Its best one."""
    height: float


class _Fitted(NamedTuple):
    point: Array
    height: float
    rank: int
    log_evidence: float


def compare(
    records: Table,
    code: Code | str,
    channels: Iterable[Channel | str] | Mapping[str, Channel | str],
    *,
    priors: Priors | None = None,
    exact: bool = False,
    readout: Readout = None,
    curve: bool = False,
    particles: int = 8000,
    seed: int | None = None,
) -> Comparison:
    """Chooses among channels by their evidence: the probability of the records, averaged over the priors.

    It warns if even the best channel does not fit.

    Args:
        records: A file or a DataFrame of records.
        code: A `Code`, or its name.
        channels: Two or more, listed or under names of your own. The values that one sets are held fixed.
        priors: By parameter: a `Normal`, a `Uniform`, or text such as "uniform:0,0.1". Each applies to every channel
            that leaves its parameter unset, and a parameter with none gets a wide one. Rates are per the unit of time
            that the records' tau is in.
        exact: Keep the coherences that the Pauli twirl drops.
        readout: The probability that each bit of a syndrome is misread, or "fit" to estimate it as the parameter
            `readout`. By default it is taken to be 0, and the result says where that assumption matters.
        curve: Also follow the channels' probabilities over the rounds.
        particles: How many to use for each channel's evidence.
        seed: Makes the result repeatable.

    Returns:
        Each channel's evidence, probability, AIC and goodness of fit.

    Raises:
        InputError: There are not two different channels, a prior applies to none of them, or the records are malformed
            or impossible under them all.

    Examples:
        >>> import pandas as pd
        >>> records = pd.DataFrame({"syndrome": ["00", "10", "01", "11"], "count": [760, 95, 97, 48]})
        >>> compare(records, "repetition:3", ["flips", "pairflips"], particles=500, seed=1).best
        'pairflips'
    """
    code = as_code(code)
    rng = np.random.default_rng(parallel.root_seed(seed))
    named = {name: with_readout(each, readout, estimable=True) for name, each in _named_channels(channels).items()}
    priors = priors or {}
    _check_priors(priors, named)
    likelihoods = {name: Likelihood(code, channel, exact) for name, channel in named.items()}
    counts = count_records(records, code)
    objectives = {name: _objective(likelihood, counts, priors) for name, likelihood in likelihoods.items()}

    scores = {name: _score(objective, counts, particles, rng) for name, objective in objectives.items()}
    evidence = np.array([score.log_evidence for score in scores.values()])
    if not np.isfinite(evidence).any():
        raise ImpossibleData("the records are impossible under every one of these channels.")
    rows = {
        name: {
            "log_evidence": score.log_evidence,
            "probability": probability,
            "aic": score.aic,
            "p_value": score.p_value,
            "priors": objectives[name].space.prior_texts(),
        }
        for (name, score), probability in zip(scores.items(), softmax(evidence).tolist(), strict=True)
    }

    over_rounds = None
    if curve:
        models = {name: Model(objective.likelihood, objective.space) for name, objective in objectives.items()}
        windows = growing_windows(records, code, counts, rng)
        over_rounds = probability_curve(models, windows, evidence, particles, rng)
    rivals = _readout_rivals(objectives, scores, counts) if readout is None else {}
    result = Comparison(over_rounds, rounds=counts.rounds, models=rows, readout_rivals=rivals)
    if not result.fits:
        warn(f"even the best model, {result.best}, does not fit the data.")
    return result


def _readout_rivals(
    objectives: Mapping[str, CountsObjective], scores: Mapping[str, _Score], counts: Counts
) -> dict[str, float]:
    """The channels that readout error makes as good as the best one, or better, each with that error."""
    best = max(scores.values(), key=lambda score: score.log_evidence)
    rivals = {}
    for name, objective in objectives.items():
        if may_be_misread(objective):
            score = scores[name]
            misread = fit_misread(objective, score.point, counts)
            needed_gain = CLEAR_GAIN if score is best else EQUALLY_GOOD
            if misread.fits and misread.height > max(score.height + needed_gain, best.height - EQUALLY_GOOD):
                rivals[name] = misread.readout
    return rivals


def _named_channels(channels: Iterable[Channel | str] | Mapping[str, Channel | str]) -> dict[str, Channel]:
    if isinstance(channels, Mapping):
        parsed = [as_channel(channel) for channel in channels.values()]
        names = list(channels)
    else:
        parsed = [as_channel(channel) for channel in channels]
        names = [channel.name for channel in parsed]
    if len(names) < 2 or len(set(names)) < len(names):
        raise InputError(
            f"a comparison needs two or more channels with different names, and got {listing(names) or 'none'}."
        )
    if len(set(parsed)) < len(parsed):
        raise InputError(f"two of {listing(names)} are the same model.")
    return dict(zip(names, parsed, strict=True))


def _check_priors(priors: Priors, channels: Mapping[str, Channel]) -> None:
    if strays := set(priors).difference(*map(unset_terms, channels.values())):
        raise InputError(
            f"there is a prior on {listing(sorted(strays))}, which none of {listing(channels)} leaves to estimate."
        )


def _objective(likelihood: Likelihood, counts: Counts, priors: Priors) -> CountsObjective:
    channel = likelihood.channel
    qubits = likelihood.code.qubits
    felt = counts.acting_on(channel, qubits)
    own_priors = {name: prior for name, prior in priors.items() if name in unset_terms(channel)}
    return CountsObjective(likelihood, ChannelSpace(channel, qubits, felt.settings, own_priors), felt)


def _score(objective: CountsObjective, counts: Counts, particles: int, rng: np.random.Generator) -> _Score:
    """`counts` has all the settings, even those that this channel cannot tell apart."""
    try:
        fitted = _fitted(objective, particles, rng) if objective.space.names else _fixed(objective)
    except ImpossibleData as error:
        warn(str(error))
        return _Score(
            log_evidence=-np.inf,
            aic=np.inf,
            p_value=0.0,
            point=mle.arbitrary_points(objective.space)[0],
            height=-np.inf,
        )
    physics = objective.space.physics_at(fitted.point)
    objective.likelihood.warn_of_twirl(physics, objective.counts.settings, objective.counts.per_setting)
    return _Score(
        log_evidence=fitted.log_evidence,
        aic=2 * len(fitted.point) - 2 * fitted.height,
        p_value=goodness(objective.likelihood, physics, counts, fitted=fitted.rank).p_value,
        point=fitted.point,
        height=fitted.height,
    )


def _fitted(objective: CountsObjective, particles: int, rng: np.random.Generator) -> _Fitted:
    solution = mle.maximize(objective)
    objective.space.move_default_priors_to(solution.point)
    sample = sample_posterior(objective, particles, rng)
    warn_if_particles_missed(objective, sample.points, solution.height)
    return _Fitted(solution.point, solution.height, solution.rank, sample.log_evidence)


def _fixed(objective: CountsObjective) -> _Fitted:
    """With every parameter set, the evidence is the likelihood."""
    point = np.zeros(0)
    objective.check_possible(point[None])
    height = objective.height_at(point)
    return _Fitted(point, height, rank=0, log_evidence=height)
