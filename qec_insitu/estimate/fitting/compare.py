"""Weighs noise models against each other."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.records.counts import Counts
from qec_insitu.data.records.reading import count_records, count_windows
from qec_insitu.data.records.tables import Table
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.estimate.bayes.particles import Cloud, LogLikelihood
from qec_insitu.estimate.checking.goodness import ALPHA, goodness
from qec_insitu.estimate.fitting import mle
from qec_insitu.estimate.fitting.records import warn_of_prior
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.counts_objective import CountsObjective, ImpossibleData
from qec_insitu.estimate.optimize.space import Priors
from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.model.channels import Channel, as_channel
from qec_insitu.model.codes import Code, as_code
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel

if TYPE_CHECKING:
    import pandas as pd

_CURVE_POINTS = 24
_ORDERS = 12
_ORDER_CELLS = 20_000


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Each channel's evidence, its posterior probability if all were equally likely beforehand, and its AIC."""

    rounds: int
    models: Mapping[str, Mapping[str, Any]]
    """By channel: `log_evidence`, `probability`, `aic`, the `p_value` of its best fit, and its `priors`."""
    _curve: Columns | None
    _shuffled: bool

    @property
    def best(self) -> str:
        return max(self.models, key=lambda name: self.models[name]["probability"])

    @property
    def fits(self) -> bool:
        """Whether the best model fits the data at all."""
        return bool(self.models[self.best]["p_value"] >= ALPHA)

    @property
    def curve(self) -> "pd.DataFrame | None":
        """Each channel's probability against the number of rounds, if that was asked for."""
        import pandas as pd

        return None if self._curve is None else pd.DataFrame(self._curve)

    @property
    def finding(self) -> str:
        best = self.models[self.best]
        found = f"After {self.rounds:,} rounds {self.best} is the likeliest, with probability {best['probability']:.3g}"
        return found + ("." if self.fits else f", but even it does not fit the data (p = {best['p_value']:.1g}).")

    @property
    def notes(self) -> tuple[str, ...]:
        priors = {name: listing(f"{k}={v}" for k, v in model["priors"].items()) for name, model in self.models.items()}
        notes = [f"Priors of {name}: {text}." for name, text in priors.items() if text]
        return (
            *notes,
            *(["Counts have no order, so the curve takes their rounds in a random one."] if self._shuffled else []),
        )

    def _columns(self) -> Columns:
        columns = to_columns([{"channel": name, **model} for name, model in self.models.items()])
        return {name: values for name, values in columns.items() if name != "priors"}

    def _brief(self) -> Columns:
        columns = self._columns()
        return columns | {name: [f"{value:,.2f}" for value in columns[name]] for name in ("log_evidence", "aic")}

    def _panels(self) -> list[Panel]:
        from qec_insitu.estimate.fitting.comparison_figures import comparison_panels

        return comparison_panels(self)

    def _fields(self) -> Mapping[str, Any]:
        return {
            "models": self.models,
            "best": self.best,
            "fits": self.fits,
            "rounds": self.rounds,
            "curve": self._curve,
        }


def compare(
    records: Table,
    code: Code | str,
    channels: Iterable[Channel | str] | Mapping[str, Channel | str],
    *,
    priors: Priors | None = None,
    exact: bool = False,
    curve: bool = False,
    particles: int = 8000,
    seed: int | None = None,
) -> Comparison:
    """Model choice among channels, listed or under names of your own.

    A prior applies to each channel that has its parameter. `curve` adds the probabilities over the rounds.
    """
    code, rng = as_code(code), np.random.default_rng(parallel.root_seed(seed))
    models = list(map(as_channel, channels.values() if isinstance(channels, Mapping) else channels))
    names = list(channels) if isinstance(channels, Mapping) else [channel.name for channel in models]
    if len(set(names)) < max(len(names), 2):
        raise InputError(
            f"a comparison needs two or more channels with different names, and got {listing(names) or 'none'}."
        )
    if len(set(models)) < len(models):
        raise InputError(f"two of {listing(names)} are the same model.")
    free = [set(channel.parameters) - set(channel.values) for channel in models]
    if strays := set(priors or ()).difference(*free):
        raise InputError(
            f"there is a prior on {listing(sorted(strays))}, which none of {listing(names)} leaves to estimate."
        )
    likelihoods = [Likelihood(code, channel, exact) for channel in models]
    counts = count_records(records, code)
    objectives = []
    for likelihood, channel, own in zip(likelihoods, models, free, strict=True):
        felt = counts.acting_on(channel, code.qubits)
        stated = {k: v for k, v in (priors or {}).items() if k in own}
        objectives.append(CountsObjective(likelihood, ChannelSpace(channel, code.qubits, felt.settings, stated), felt))
    scores = [_score(objective, counts, particles, rng) for objective in objectives]
    evidence = np.array([score["log_evidence"] for score in scores])
    if not np.isfinite(evidence).any():
        raise ImpossibleData("the records are impossible under every one of these channels.")
    for score, probability in zip(scores, softmax(evidence), strict=True):
        score["probability"] = float(probability)
    columns, cut = None, None
    if curve:
        fractions = np.geomspace(min(10 / counts.rounds, 0.1), 1, _CURVE_POINTS)
        cut = count_windows(records, code, fractions)
        windows = _dealt(counts, fractions, rng) if cut is None else cut[0]
        columns = _curve(objectives, names, windows, evidence, particles, rng)
    result = Comparison(counts.rounds, dict(zip(names, scores, strict=True)), columns, curve and cut is None)
    if not result.fits:
        warn(f"even the best model, {result.best}, does not fit the data.")
    return result


def _score(objective: CountsObjective, counts: Counts, particles: int, rng: np.random.Generator) -> dict[str, Any]:
    space, likelihood = objective.space, objective.likelihood
    try:
        if space.names:
            space.include((solution := mle.maximize(objective)).point)
            cloud = Cloud(space, particles, rng)
            cloud.temper(objective.log_likelihood, space.log_prior)
            point, height, evidence, rank = solution.point, solution.height, cloud.log_evidence, solution.rank
            warn_of_prior(objective, cloud.points, height)
        else:
            point, rank = np.zeros(0), 0
            objective.check_possible(point[None])
            height = evidence = float(objective.log_likelihood(point[None])[0])
    except ImpossibleData as error:
        warn(str(error))
        return {
            "log_evidence": -np.inf,
            "probability": 0.0,
            "aic": np.inf,
            "p_value": 0.0,
            "priors": space.described(space.priors),
        }
    physics = space.physics(point[None])[0]
    likelihood.warn_of_twirl(physics, objective.counts.settings, objective.counts.per_setting)
    p_value = goodness(likelihood, physics, counts, fitted=rank).p_value
    return {
        "log_evidence": evidence,
        "probability": 0.0,
        "aic": 2 * len(point) - 2 * height,
        "p_value": p_value,
        "priors": space.described(space.priors),
    }


def _curve(
    objectives: Sequence[CountsObjective],
    names: Sequence[str],
    windows: Sequence[Counts],
    final: Array,
    particles: int,
    rng: np.random.Generator,
) -> Columns:
    """The models' probabilities after each window, and their quartiles over random orders of the same rounds."""
    counts, rounds = Counts.total(windows), np.cumsum([window.rounds for window in windows])

    def follow(order: Sequence[Counts], size: int) -> Array:
        evidence = np.array([evidence_curve(p.likelihood, p.space, order, size, rng) for p in objectives])
        evidence[:, -1] = final
        seen = np.log(np.cumsum([window.rounds for window in order]))
        return np.array([np.interp(np.log(rounds), seen, row) for row in softmax(evidence, axis=0)])

    actual = follow(windows, particles // 4)
    orders = min(_ORDERS, _ORDER_CELLS // len(counts.count))
    others = [follow(_dealt(counts, rounds / rounds[-1], rng), particles // 16) for _ in range(orders)]
    columns = {"rounds": rounds}
    for name, row, q1, q3 in zip(names, actual, *np.quantile([actual, *others], [0.25, 0.75], axis=0), strict=True):
        columns |= {name: row, f"{name}_q1": q1, f"{name}_q3": q3}
    return columns


def evidence_curve(
    likelihood: Likelihood, space: ChannelSpace, windows: Sequence[Counts], particles: int, rng: np.random.Generator
) -> Array:
    """The log evidence after each window."""
    felt = [window.acting_on(space.channel, likelihood.code.qubits) for window in windows]
    if not space.names:
        return np.cumsum(
            [CountsObjective(likelihood, space, counts).log_likelihood(np.zeros((1, 0)))[0] for counts in felt]
        )
    cloud, logs = Cloud(space, max(particles, 10), rng), np.full(len(windows), -np.inf)
    past: LogLikelihood = space.log_prior
    for index, counts in enumerate(felt):
        try:
            cloud.temper(CountsObjective(likelihood, space, counts).log_likelihood, past)
        except ImpossibleData:
            break
        logs[index], past = (
            cloud.log_evidence,
            CountsObjective(likelihood, space, Counts.total(felt[: index + 1])).log_posterior,
        )
    return logs


def _dealt(counts: Counts, fractions: Array, rng: np.random.Generator) -> list[Counts]:
    """Windows in which each round falls at random."""
    shares = rng.multinomial(counts.count, np.diff(fractions, prepend=0))
    return [counts.with_count(count) for count in shares.T if count.any()]
