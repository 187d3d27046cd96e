"""Sets observed syndromes beside the counts that a likelihood expects, and tests the match."""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, sum_by
from qec_insitu.channels.estimate.checking.g_statistic import g_test, sigmas_off
from qec_insitu.channels.estimate.checking.validation import Validation
from qec_insitu.channels.model.codes import all_syndromes, syndrome_texts
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.qubit import pauli_errors
from qec_insitu.channels.records.counts import Counts
from qec_insitu.files.columns import Columns, to_rows

ALPHA = 0.001
"""The default threshold: a right model is rejected once in a thousand tests."""

FEW_ROUNDS = 30
"""A setting with fewer rounds says little alone, and is pooled with others."""
_POOLS = 8
"""More pools resolve how a misfit depends on the setting, and leave fewer rounds in each."""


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
        tests.append(g_test(observed, expected, fitted if size == width else 0, rng))
        cells.append(_cells(observed, expected, pools.labels, _window_syndromes(start, size, width)))

    # Bonferroni's correction: the least p-value among the windows, times their number.
    overall = min(min(test.overall for test in tests) * len(tests), 1.0)
    by_pool = np.minimum(np.min([test.by_row for test in tests], axis=0) * len(tests), 1)
    rounds = pools.total(counts.per_setting)
    return Validation(
        {name: np.concatenate([part[name] for part in cells]) for name in cells[0]},
        p_value=overall,
        alpha=alpha,
        rounds=counts.rounds,
        settings=to_rows({"setting": pools.labels, "rounds": rounds.tolist(), "p_value": by_pool.tolist()}),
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
        "sigmas": sigmas_off(observed[pool, syndrome], expected[pool, syndrome], rounds[pool]),
    }
