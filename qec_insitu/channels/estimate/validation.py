"""Tests syndromes against a likelihood: those of records, or those that the explicit circuit gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, kl_div, xlogy

from qec_insitu import parallel
from qec_insitu.arrays import Array, sum_by
from qec_insitu.channels.model.channels import Channel, physics_of
from qec_insitu.channels.model.codes import Code, all_syndromes, as_code, syndrome_texts
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.qubit import pauli_errors
from qec_insitu.channels.model.readout import with_readout
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.records.counts import Counts
from qec_insitu.channels.records.reading import count_records
from qec_insitu.channels.records.tables import Table
from qec_insitu.channels.simulate.records import RecordJob, chosen_columns
from qec_insitu.errors import InputError, whole
from qec_insitu.files.columns import Columns, to_columns, to_rows
from qec_insitu.files.journal import Journal
from qec_insitu.report.result import Panel, Result

ALPHA = 0.001
"""The default threshold: a right model is rejected once in a thousand tests."""

FEW_ROUNDS = 30
"""A setting with fewer rounds says little alone, and is pooled with others."""
_POOLS = 8
"""More pools resolve how a misfit depends on the setting, and leave fewer rounds in each."""
_DEFAULT_SHOTS = 10**6

_LEAST_PRINTED_P = 1e-99
_NOTABLE_SIGMAS = 2
_CELLS_IN_NOTES = 5
_CELLS_IN_JSON = 100
_MOST_SETTINGS_IN_ORDER = 64
"""A longer table is sorted, so that its worst settings come first."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Validation(Result):
    """Whether syndromes follow the likelihood: overall, at each setting, and syndrome by syndrome.

    `to_frame()` has a row for each setting and syndrome, with its `observed` and `expected` counts, and their
    difference in standard deviations as `sigmas`.

    Attributes:
        p_value: The probability of so poor a match if the likelihood is right.
        alpha: The p-value below which the likelihood is rejected.
        rounds: How many were tested.
        settings: For each, its `setting` as text, its `rounds` and its own `p_value`.
    """

    _cells: Columns = field(kw_only=False)
    p_value: float
    alpha: float
    rounds: int
    settings: Sequence[Mapping[str, Any]]

    @property
    def agrees(self) -> bool:
        """Whether the p-value is at least `alpha`."""
        return bool(self.p_value >= self.alpha)

    @property
    def finding(self) -> str:
        """The verdict and its p-value, in one sentence."""
        verdict = "agrees with" if self.agrees else "disagrees with"
        p = f"p = {self.p_value:.2g}" if self.p_value > _LEAST_PRINTED_P else f"p < {_LEAST_PRINTED_P:g}"
        return f"The likelihood {verdict} {self.rounds:,} rounds: {p}, against a threshold of {self.alpha:g}."

    @property
    def notes(self) -> tuple[str, ...]:
        """If the likelihood disagrees: the syndromes that are furthest off."""
        return tuple(
            f"{cell['syndrome']} at {cell['setting']}: seen {cell['observed']:,} times, "
            f"expected {cell['expected']:,.1f} ({cell['sigmas']:+.1f} σ)."
            for cell in self._disagreeing(_CELLS_IN_NOTES)
        )

    def _disagreeing(self, most: int) -> list[dict[str, Any]]:
        if self.agrees:
            return []
        distance = abs(self._cells["sigmas"])
        worst = np.argsort(-distance, kind="stable")[:most]
        notable = worst[distance[worst] > _NOTABLE_SIGMAS]
        return to_rows({name: values[notable] for name, values in self._cells.items()})

    def _columns(self) -> Columns:
        return self._cells

    def _brief(self) -> Columns:
        if len(self.settings) <= _MOST_SETTINGS_IN_ORDER:
            return to_columns(self.settings)
        return to_columns(sorted(self.settings, key=lambda setting: setting["p_value"]))

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.figures import validation_panels

        return validation_panels(self._cells)

    def _fields(self) -> Mapping[str, Any]:
        return {
            "agrees": self.agrees,
            "p_value": self.p_value,
            "alpha": self.alpha,
            "rounds": self.rounds,
            "settings": self.settings,
            "disagreeing": self._disagreeing(_CELLS_IN_JSON),
        }


class Pools(NamedTuple):
    """The rows of the test: a setting with ample rounds, or several with few."""

    labels: list[str]
    of_setting: Array
    """[setting]: its pool."""

    def total(self, by_setting: Array) -> Array:
        return sum_by(self.of_setting, by_setting, len(self.labels))


def goodness(
    likelihood: Likelihood,
    physics: Array,
    counts: Counts,
    *,
    fitted: int = 0,
    alpha: float = ALPHA,
    seed: int = 0,
    pools: Pools | None = None,
) -> Validation:
    """Tests counts against a likelihood. A code with too many syndromes to list is tested in its windows.

    Args:
        likelihood: Of the code and the channel.
        physics: [qubit, Term]: the channel's values.
        counts: With all their settings: a channel that ignores a control must still fit at each value of it.
        fitted: How many parameters were estimated from these counts.
        alpha: The p-value below which the likelihood is rejected.
        seed: For the simulation of small counts.
        pools: How to group the settings. By default, as `pools_of` does.
    """
    rng = np.random.default_rng(seed)
    width = len(likelihood.code.stabilizers)
    felt = counts.settings.acting_on(likelihood.channel, likelihood.code.qubits)
    pools = pools or pools_of(likelihood, physics, counts)

    tests = []
    cells = []
    for start, window in likelihood.windows:
        size = len(window.code.stabilizers)
        observed = pools.total(counts.table(slice(start, start + size)))
        expected = pools.total(window.table(physics[None], felt)[0] * counts.per_setting[:, None])
        # The fit used up its freedom on the whole syndrome, and not on any one window.
        tests.append(_g_test(observed, expected, fitted if size == width else 0, rng))
        cells.append(_cells(observed, expected, pools.labels, _window_syndromes(start, size, width)))

    # Bonferroni's correction: the least p-value among the windows, times their number.
    *by_pool, overall = np.minimum(np.min(tests, axis=0) * len(tests), 1).tolist()
    rounds = pools.total(counts.per_setting)
    return Validation(
        {name: np.concatenate([part[name] for part in cells]) for name in cells[0]},
        p_value=overall,
        alpha=alpha,
        rounds=counts.rounds,
        settings=to_rows({"setting": pools.labels, "rounds": rounds.tolist(), "p_value": by_pool}),
    )


def pools_of(likelihood: Likelihood, physics: Array, counts: Counts, *, in_order: bool = False) -> Pools:
    """Settings with a handful of rounds, as a feedback loop leaves them, are pooled by their error rate or in order."""
    felt = counts.settings.acting_on(likelihood.channel, likelihood.code.qubits)
    no_error = pauli_errors(physics[None], felt)[0, :, :, 0].mean(axis=1)
    pooled = counts.per_setting < FEW_ROUNDS
    if pooled.sum() <= _POOLS:
        pooled[:] = False
    alone = np.flatnonzero(~pooled)
    labels = [counts.settings.label(index) for index in alone.tolist()]
    of_setting = np.empty(len(counts.settings), int)
    of_setting[alone] = np.arange(len(alone))
    if pooled.any():
        queue = np.flatnonzero(pooled)
        if not in_order:
            queue = queue[np.argsort(-no_error[queue])]
        for members in np.array_split(queue, _POOLS):
            of_setting[members] = len(labels)
            error = 1 - no_error[members]
            labels.append(f"{len(members):,} settings with P={error.min():.3g} to {error.max():.3g}")
    return Pools(labels, of_setting)


def pools_by_length(counts: Counts) -> Pools:
    """Rounds of like length are pooled, whatever their counter-rotations."""
    tau = counts.settings.tau
    edges = np.quantile(tau, np.arange(1, _POOLS) / _POOLS)
    used, of_setting = np.unique(np.searchsorted(edges, tau), return_inverse=True)
    lengths = [tau[of_setting == pool] for pool in range(len(used))]
    return Pools([f"tau={own.min():.3g} to {own.max():.3g}" for own in lengths], of_setting)


def _window_syndromes(start: int, size: int, width: int) -> list[str]:
    """Every syndrome of a window, with a dot for each stabilizer outside it.

    >>> _window_syndromes(start=1, size=1, width=4)
    ['.0..', '.1..']
    """
    return [("." * start + text).ljust(width, ".") for text in syndrome_texts(all_syndromes(size))]


def _cells(observed: Array, expected: Array, labels: list[str], syndromes: list[str]) -> Columns:
    """A row for each entry of the tables [pool, syndrome] that was seen or is possible."""
    pool, syndrome = np.nonzero((observed > 0) | (expected > 0))
    rounds = observed.sum(axis=1)
    return {
        "setting": np.array(labels)[pool],
        "syndrome": np.array(syndromes)[syndrome],
        "observed": observed[pool, syndrome],
        "expected": expected[pool, syndrome],
        "sigmas": _sigmas_off(observed[pool, syndrome], expected[pool, syndrome], rounds[pool]),
    }


def validate(
    records: Table | None,
    code: Code | str,
    channel: Channel | str,
    *,
    tau: float | Sequence[float] | None = None,
    omega_c: float | Sequence[float] | None = None,
    controls: Table | Mapping[str, Any] | None = None,
    shots: int | None = None,
    exact: bool = False,
    readout: float = 0.0,
    alpha: float = ALPHA,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> Validation:
    """Tests whether syndromes follow the likelihood of a channel with known values.

    Args:
        records: A file or a DataFrame of records. With None, fresh rounds are sampled, as `sample` would.
        code: A `Code`, or its name.
        channel: The channel to test. A parameter that is not set is 0.
        tau: The round lengths to sample at, in any one unit of time.
        omega_c: The counter-rotations to sample at, in radians per that unit. Each goes with every `tau`.
        controls: A table of settings to sample at, instead of `tau` and `omega_c`.
        shots: The rounds to sample at each setting. By default, a million.
        exact: Keep the coherences that the Pauli twirl drops.
        readout: The probability that each bit of a syndrome is misread.
        alpha: The p-value below which the likelihood is rejected.
        seed: Makes the sampling repeatable.
        workers: How many workers sample, or an executor, or None for a worker on each core.

    Returns:
        The verdict, with p-values overall and for each setting.

    Raises:
        InputError: The records or the settings are malformed, both are given, or `alpha` is not between 0 and 1.

    Examples:
        >>> import pandas as pd
        >>> from qec_insitu import Flips
        >>> records = pd.DataFrame({"syndrome": ["00", "01", "10", "11"], "count": [7300, 900, 900, 900]})
        >>> validate(records, "repetition:3", Flips(p=0.1)).agrees
        True
        >>> validate(records, "repetition:3", Flips(p=0.12)).agrees
        False
    """
    code = as_code(code)
    channel = with_readout(channel, readout)
    likelihood = Likelihood(code, channel, exact)
    physics = physics_of(channel, code.qubits)
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha}.")
    if records is None:
        settings = Settings.from_columns(chosen_columns(controls, tau=tau, omega_c=omega_c), code.qubits)
        rounds = whole("shots", _DEFAULT_SHOTS if shots is None else shots)
        job = RecordJob(code, channel, settings, rounds, exact)
        counts = job.counts(Journal(None, None, seed), workers)
    elif any(value is not None for value in (tau, omega_c, controls, shots)):
        raise InputError(
            "records have their own controls and rounds. Leave out either them, or tau, omega_c and shots."
        )
    else:
        counts = count_records(records, code)
    likelihood.warn_of_twirl(physics, counts.settings.acting_on(channel, code.qubits), counts.per_setting)
    return goodness(likelihood, physics, counts, alpha=alpha, seed=parallel.root_seed(seed or 0))


# The G test of multinomial counts, made sound at small expected counts by simulation.
#
# Tables are [row, outcome], and each row is a multinomial of its own. Arrays [test] hold each row's test, and last the
# test of their sum.

_AMPLE = 20
"""Expected counts from which the G statistic is taken to follow χ²."""

_MOST_REPLICATES = 10_000
"""Enough to resolve a p-value a tenth of the usual threshold."""
_BATCH = 500
_ENOUGH_AS_BAD = 50
"""Once this many replicates are as bad as the data, a p-value is known to a seventh of itself."""

# A replicate with the data's own counts must tie with them, whatever the rounding.
_RELATIVE_ROUNDING = 1e-9
_ABSOLUTE_ROUNDING = 1e-12
_HUGE = 1e300
"""Stands in for the infinite statistic of an impossible outcome."""


def _g_test(observed: Array, expected: Array, fitted: int, rng: np.random.Generator) -> Array:
    """[test]: p-values, by χ² or at small counts by simulation. `fitted` parameters were estimated from the counts."""
    row_statistic = np.maximum(_deviance(observed, expected).sum(axis=1), 0)
    statistic = np.append(row_statistic, row_statistic.sum())
    row_freedom = _freedom(expected)
    # With no freedom left a model may still miss, since its parameters have bounds.
    freedom = np.maximum(np.append(row_freedom, row_freedom.sum() - fitted), 1)
    p_values = chdtrc(freedom, statistic)

    sparse_rows = np.asarray(((expected > 0) & (expected < _AMPLE)).any(axis=1))
    if sparse_rows.any():
        simulated = _simulated_p_values(observed, expected, statistic, sparse_rows, rng)
        # Beyond the simulation's reach, the bound takes over.
        sound = np.minimum(simulated, _tail_bound(statistic, freedom + fitted))
        p_values = np.where(np.append(sparse_rows, True), sound, p_values)
    return np.asarray(p_values)


def _sigmas_off(observed: Array, expected: Array, rounds: Array) -> Array:
    """How far each count is from its expectation, in standard deviations: a G test of it against all the others."""
    of_others = _deviance(rounds - observed, np.maximum(rounds - expected, 0))
    statistic = np.maximum(_deviance(observed, expected) + of_others, 0)
    return np.asarray(np.sign(observed - expected) * np.sqrt(statistic))


def _deviance(observed: Array, expected: Array) -> Array:
    """Each count's share of G: 2 (o ln(o/e) − o + e)."""
    return np.asarray(2 * kl_div(observed, expected))


def _freedom(expected: Array) -> Array:
    """[row]."""
    return np.asarray((expected > 0).sum(axis=1) - 1)


def _simulated_p_values(
    observed: Array, expected: Array, statistic: Array, sparse_rows: Array, rng: np.random.Generator
) -> Array:
    """[test], meaningful for the sparse rows and the sum. It stops once each of those is known to be large."""
    wanted = np.append(sparse_rows, True) & np.isfinite(statistic)
    threshold = statistic * (1 - _RELATIVE_ROUNDING) - _ABSOLUTE_ROUNDING
    as_bad = np.zeros(len(statistic))
    drawn = 0
    while drawn < _MOST_REPLICATES and (as_bad[wanted] < _ENOUGH_AS_BAD).any():
        as_bad += (_replicates(observed, expected, sparse_rows, rng) >= threshold).sum(axis=0)
        drawn += _BATCH
    return (as_bad + 1) / (drawn + 1)  # The data count as one more replicate.


def _replicates(observed: Array, expected: Array, sparse_rows: Array, rng: np.random.Generator) -> Array:
    """[replicate, test]: the statistics of a batch of data for which the model is right."""
    statistics = np.zeros((_BATCH, len(expected) + 1))
    # The ample rows enter only the sum, as one draw from χ².
    ample_freedom = _freedom(expected)[~sparse_rows].sum()
    statistics[:, -1] = 2 * rng.gamma(ample_freedom / 2, size=_BATCH)
    for row in np.flatnonzero(sparse_rows):
        possible = expected[row, expected[row] > 0]
        counts = rng.multinomial(observed[row].sum(), possible / possible.sum(), size=_BATCH)
        statistics[:, row] = _deviance(counts, possible).sum(axis=1)
    statistics[:, -1] = statistics.sum(axis=1)
    return statistics


def _tail_bound(statistic: Array, shape: Array) -> Array:
    """[test]: at any counts, the tail of G/2 is within Chernoff's bound for a gamma law of this shape."""
    half = np.minimum(statistic, _HUGE) / 2
    log_bound = np.minimum(shape - half + xlogy(shape, half / shape), 0)
    return np.where(half > shape, np.exp(log_bound), 1)
