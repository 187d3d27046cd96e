"""How the evidence for each model grows as the rounds come in."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.moves import LogDensity
from qec_insitu.channels.estimate.bayes.particles import FEWEST_PARTICLES, Cloud
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.counts_objective import CountsObjective, ImpossibleData
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.records.counts import Counts
from qec_insitu.channels.records.reading import count_windows
from qec_insitu.channels.records.tables import Table
from qec_insitu.files.columns import Columns

_CURVE_POINTS = 24
# The curve begins after so many rounds, or after this share of them if that is sooner.
_FIRST_ROUNDS = 10
_LATEST_FIRST_SHARE = 0.1

_MOST_ORDERS = 12
_ORDERS_TIMES_ROWS = 20_000
"""An order's cost grows with the rows of the counts, so the more of those there are, the fewer orders are tried."""

# The curve is for the eye, and its band more so: they make do with one in so many of the particles.
_THINNING_OF_CURVE = 4
_THINNING_OF_BAND = 16


class Model(NamedTuple):
    likelihood: Likelihood
    space: ChannelSpace

    def objective(self, counts: Counts) -> CountsObjective:
        """`counts` has its settings as the channel feels them."""
        return CountsObjective(self.likelihood, self.space, counts)


class Windows(NamedTuple):
    counts: list[Counts]
    shuffled: bool
    """Whether the records had no order, and were given a random one."""


class ProbabilityCurve(NamedTuple):
    columns: Columns
    """`rounds`, and for each model its probability under its name, with the quartiles NAME_q1 and NAME_q3."""
    shuffled: bool


def evidence_curve(model: Model, windows: Sequence[Counts], particles: int, rng: np.random.Generator) -> Array:
    """[window]: the log evidence after each. It is −∞ from the first window that the model cannot give."""
    space = model.space
    felt = [window.acting_on(space.channel, model.likelihood.code.qubits) for window in windows]
    if not space.names:
        return np.cumsum([model.objective(counts).height_at(np.zeros(0)) for counts in felt])
    cloud = Cloud(space, max(particles, FEWEST_PARTICLES), rng)
    log_evidence = np.full(len(windows), -np.inf)
    so_far: LogDensity = space.log_prior
    for index, counts in enumerate(felt):
        try:
            cloud.temper(model.objective(counts).log_likelihood, so_far)
        except ImpossibleData:
            break
        log_evidence[index] = cloud.log_evidence
        so_far = model.objective(Counts.total(felt[: index + 1])).log_posterior
    return log_evidence


def growing_windows(records: Table, code: Code, counts: Counts, rng: np.random.Generator) -> Windows:
    """Cuts the records, whose total is `counts`, at points that are evenly spaced on a log scale."""
    first_share = min(_FIRST_ROUNDS / counts.rounds, _LATEST_FIRST_SHARE)
    shares = np.geomspace(first_share, 1, _CURVE_POINTS)
    cut = count_windows(records, code, shares)
    if cut is None:
        return Windows(_dealt(counts, shares, rng), shuffled=True)
    in_order, _ = cut
    return Windows(in_order, shuffled=False)


def probability_curve(
    models: Mapping[str, Model], windows: Windows, final_evidence: Array, particles: int, rng: np.random.Generator
) -> ProbabilityCurve:
    """The models' probabilities after each window, and their quartiles over random orders of the same rounds.

    Every order ends at `final_evidence`[model], which was found with all the particles.
    """
    total = Counts.total(windows.counts)
    rounds = _rounds_after(windows.counts)

    def probabilities(order: Sequence[Counts], thinning: int) -> Array:
        """[model, window], interpolated to `rounds`."""
        evidence = np.array([evidence_curve(model, order, particles // thinning, rng) for model in models.values()])
        evidence[:, -1] = final_evidence
        log_rounds = np.log(_rounds_after(order))
        return np.array([np.interp(np.log(rounds), log_rounds, row) for row in softmax(evidence, axis=0)])

    actual = probabilities(windows.counts, _THINNING_OF_CURVE)
    orders = min(_MOST_ORDERS, _ORDERS_TIMES_ROWS // len(total.count))
    others = [probabilities(_dealt(total, rounds / rounds[-1], rng), _THINNING_OF_BAND) for _ in range(orders)]
    lower, upper = np.quantile([actual, *others], [0.25, 0.75], axis=0)
    columns = {"rounds": rounds}
    for index, name in enumerate(models):
        columns |= {name: actual[index], f"{name}_q1": lower[index], f"{name}_q3": upper[index]}
    return ProbabilityCurve(columns, windows.shuffled)


def _rounds_after(windows: Sequence[Counts]) -> Array:
    return np.cumsum([window.rounds for window in windows])


def _dealt(counts: Counts, shares: Array, rng: np.random.Generator) -> list[Counts]:
    """Windows that end at about these shares of the rounds, in which each round falls at random."""
    by_row = rng.multinomial(counts.count, np.diff(shares, prepend=0))
    return [counts.with_count(count) for count in by_row.T if count.any()]
