"""Weighs noise models against each other."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import softmax

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.particles import FEWEST_PARTICLES, Cloud, LogDensity, sample_posterior
from qec_insitu.channels.estimate.diagnosis import CLEAR_GAIN, fit_misread, may_be_misread, warn_if_particles_missed
from qec_insitu.channels.estimate.fitting.mle import arbitrary_points, maximum_likelihood
from qec_insitu.channels.estimate.optimize.objective import CountsObjective, ImpossibleData
from qec_insitu.channels.estimate.optimize.priors import Priors, priors_in_words
from qec_insitu.channels.estimate.optimize.search import EQUALLY_GOOD
from qec_insitu.channels.estimate.optimize.space import ChannelSpace, unset_terms
from qec_insitu.channels.estimate.validation import ALPHA, goodness
from qec_insitu.channels.model.channels import Channel, as_channel
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.readout import Readout, with_readout
from qec_insitu.channels.records.counts import Counts
from qec_insitu.channels.records.reading import count_records, count_windows
from qec_insitu.channels.records.tables import Table
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.report.result import Panel, Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Result):
    """How well each of some channels explains the same records.

    Attributes:
        rounds: How many the records hold.
        models: By channel: its `log_evidence`, its posterior `probability` if all were equally likely beforehand, its
            `aic`, the `p_value` of its best fit, and its `priors` as text.
        readout_rivals: The channels that would fit at least as well as the best one if syndromes were misread, each
            with the readout error that it needs. It is empty if `readout` was given.
    """

    _curve: Columns | None = field(kw_only=False)
    _is_shuffled: bool = field(kw_only=False)
    rounds: int
    models: Mapping[str, Mapping[str, Any]]
    readout_rivals: Mapping[str, float]

    @property
    def best(self) -> str:
        """The name of the likeliest channel."""
        return max(self.models, key=lambda name: self.models[name]["probability"])

    @property
    def fits(self) -> bool:
        """Whether the best model fits the data at all."""
        return bool(self.models[self.best]["p_value"] >= ALPHA)

    @property
    def curve(self) -> pd.DataFrame | None:
        """Each channel's probability against the number of rounds, if that was asked for.

        NAME_q1 and NAME_q3 are its quartiles over other orders of the same rounds.
        """
        import pandas as pd

        return None if self._curve is None else pd.DataFrame(self._curve)

    @property
    def finding(self) -> str:
        """The likeliest channel, and whether even it fails, in one sentence."""
        best = self.models[self.best]
        found = f"After {self.rounds:,} rounds {self.best} is the likeliest, with probability {best['probability']:.3g}"
        if not self.fits:
            return f"{found}, but even it does not fit the data (p = {best['p_value']:.1g})."
        if self.readout_rivals:
            return f"{found}, but {listing(self.readout_rivals)} with readout error would fit at least as well."
        return f"{found}."

    @property
    def notes(self) -> tuple[str, ...]:
        """Where readout error would do as well, and each channel's priors, on which its evidence depends."""
        notes = [
            f"With a readout error of {readout:.2g}, {name} fits these records. --readout allows for it."
            for name, readout in self.readout_rivals.items()
        ]
        for name, model in self.models.items():
            if model["priors"]:
                priors = priors_in_words(model["priors"])
                notes.append(f"Priors of {name}: {priors}.")
        if self._is_shuffled:
            notes.append("Counts have no order, so the curve takes their rounds in a random one.")
        return tuple(notes)

    def _columns(self) -> Columns:
        columns = to_columns([{"channel": name, **model} for name, model in self.models.items()])
        del columns["priors"]
        return columns

    def _brief(self) -> Columns:
        columns = self._columns()
        for name in ("log_evidence", "aic"):
            columns[name] = [f"{value:,.2f}" for value in columns[name]]
        return columns

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.figures import bars_panel, curve_panel

        if self._curve is None:
            return [bars_panel({name: model["probability"] for name, model in self.models.items()})]
        return [curve_panel(list(self.models), self._curve)]

    def _fields(self) -> Mapping[str, Any]:
        return {
            "models": self.models,
            "best": self.best,
            "fits": self.fits,
            "readout_rivals": self.readout_rivals,
            "rounds": self.rounds,
            "curve": self._curve,
        }


class _ChannelScore(NamedTuple):
    point: Array
    """Its best one."""
    log_likelihood: float
    log_evidence: float
    p_value: float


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
            "aic": 2 * len(score.point) - 2 * score.log_likelihood,
            "p_value": score.p_value,
            "priors": objectives[name].space.prior_texts(),
        }
        for (name, score), probability in zip(scores.items(), softmax(evidence).tolist(), strict=True)
    }

    over_rounds = in_order = None
    if curve:
        shares = np.geomspace(min(_FIRST_ROUNDS / counts.rounds, _LATEST_FIRST_SHARE), 1, _CURVE_POINTS)
        in_order = count_windows(records, code, shares)
        windows = _random_windows(counts, shares, rng) if in_order is None else in_order[0]
        over_rounds = _probability_curve(objectives, windows, evidence, particles, rng)
    rivals = _readout_rivals(objectives, scores, counts) if readout is None else {}
    result = Comparison(
        over_rounds, curve and in_order is None, rounds=counts.rounds, models=rows, readout_rivals=rivals
    )
    if not result.fits:
        warn(f"even the best model, {result.best}, does not fit the data.")
    return result


def _readout_rivals(
    objectives: Mapping[str, CountsObjective], scores: Mapping[str, _ChannelScore], counts: Counts
) -> dict[str, float]:
    """The channels that readout error makes as good as the best one, or better, each with that error."""
    best = max(scores.values(), key=lambda score: score.log_evidence)
    rivals = {}
    for name, objective in objectives.items():
        if may_be_misread(objective):
            score = scores[name]
            misread = fit_misread(objective, score.point, counts)
            needed_gain = CLEAR_GAIN if score is best else EQUALLY_GOOD
            if misread.fits and misread.log_likelihood > max(
                score.log_likelihood + needed_gain, best.log_likelihood - EQUALLY_GOOD
            ):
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


def _score(objective: CountsObjective, counts: Counts, particles: int, rng: np.random.Generator) -> _ChannelScore:
    """`counts` has all the settings, even those that this channel cannot tell apart."""
    space = objective.space
    try:
        if space.names:
            solution = maximum_likelihood(objective)
            point, log_likelihood, rank = solution.point, solution.log_likelihood, solution.rank
            space.move_default_priors_to(point)
            sample = sample_posterior(objective, particles, rng)
            warn_if_particles_missed(objective, sample.points, log_likelihood)
            log_evidence = sample.log_evidence
        else:  # With every parameter set, the evidence is the likelihood.
            point, rank = np.zeros(0), 0
            objective.check_possible(point[None])
            log_likelihood = log_evidence = objective.log_likelihood_at(point)
    except ImpossibleData as error:
        warn(str(error))
        return _ChannelScore(arbitrary_points(space)[0], -np.inf, log_evidence=-np.inf, p_value=0.0)

    physics = space.physics_at(point)
    objective.likelihood.warn_of_twirl(physics, objective.counts.settings, objective.counts.per_setting)
    p_value = goodness(objective.likelihood, physics, counts, fitted=rank).p_value
    return _ChannelScore(point, log_likelihood, log_evidence, p_value)


# How the evidence for each model grows as the rounds come in.

_CURVE_POINTS = 24
# The curve begins after this many rounds, or after this share of them if that is sooner.
_FIRST_ROUNDS = 10
_LATEST_FIRST_SHARE = 0.1

_MOST_ORDERS = 12
_ORDERS_TIMES_ROWS = 20_000
"""An order's cost grows with the rows of the counts, so the more of those there are, the fewer orders are tried."""

# The curve is for the eye, and its band more so: they make do with one in this many of the particles.
_THINNING_OF_CURVE = 4
_THINNING_OF_BAND = 16


def evidence_curve(
    likelihood: Likelihood, space: ChannelSpace, windows: Sequence[Counts], particles: int, rng: np.random.Generator
) -> Array:
    """[window]: the log evidence after each. It is −∞ from the first window that the model cannot give."""
    objective_of = partial(CountsObjective, likelihood, space)
    felt = [window.acting_on(space.channel, likelihood.code.qubits) for window in windows]
    if not space.names:
        return np.cumsum([objective_of(counts).log_likelihood_at(np.zeros(0)) for counts in felt])
    cloud = Cloud(space, max(particles, FEWEST_PARTICLES), rng)
    log_evidence = np.full(len(windows), -np.inf)
    so_far: LogDensity = space.log_prior
    for index, counts in enumerate(felt):
        try:
            cloud.temper(objective_of(counts).log_likelihood, so_far)
        except ImpossibleData:
            break
        log_evidence[index] = cloud.log_evidence
        so_far = objective_of(Counts.total(felt[: index + 1])).log_posterior
    return log_evidence


def _probability_curve(
    models: Mapping[str, CountsObjective],
    windows: Sequence[Counts],
    final_evidence: Array,
    particles: int,
    rng: np.random.Generator,
) -> Columns:
    """The models' probabilities after each window, and their quartiles over random orders of the same rounds.

    Every order ends at `final_evidence`[model], which was found with all the particles.
    """
    total = Counts.total(windows)
    rounds = _rounds_after(windows)

    def probabilities(order: Sequence[Counts], thinning: int) -> Array:
        """[model, window], interpolated to `rounds`."""
        evidence = np.array(
            [evidence_curve(each.likelihood, each.space, order, particles // thinning, rng) for each in models.values()]
        )
        evidence[:, -1] = final_evidence
        log_rounds = np.log(_rounds_after(order))
        return np.array([np.interp(np.log(rounds), log_rounds, row) for row in softmax(evidence, axis=0)])

    actual = probabilities(windows, _THINNING_OF_CURVE)
    orders = min(_MOST_ORDERS, _ORDERS_TIMES_ROWS // len(total.count))
    others = [probabilities(_random_windows(total, rounds / rounds[-1], rng), _THINNING_OF_BAND) for _ in range(orders)]
    lower, upper = np.quantile([actual, *others], [0.25, 0.75], axis=0)
    columns = {"rounds": rounds}
    for index, name in enumerate(models):
        columns |= {name: actual[index], f"{name}_q1": lower[index], f"{name}_q3": upper[index]}
    return columns


def _rounds_after(windows: Sequence[Counts]) -> Array:
    return np.cumsum([window.rounds for window in windows])


def _random_windows(counts: Counts, shares: Array, rng: np.random.Generator) -> list[Counts]:
    """Windows that end at about these shares of the rounds, in which each round falls at random."""
    by_row = rng.multinomial(counts.count, np.diff(shares, prepend=0))
    return [counts.with_count(count) for count in by_row.T if count.any()]
