"""The likelihood of the windows' counts, for one set of chains."""

from concurrent.futures import Executor

import numpy as np
import scipy.sparse

from qec_insitu import parallel
from qec_insitu.arrays import Array, aligned_zeros
from qec_insitu.dem.chains import Chains
from qec_insitu.twin.fitting.kernel import Scratch, Values, evaluate
from qec_insitu.twin.fitting.table import MergedWindows

_PARTS = 4
"""The windows are dealt out to threads in so many parts, however many threads there are, so that sums repeat."""
_NO_LUCK = np.zeros((0, 0))


class Likelihood:
    """Its methods take the groups' `base` attenuations, chains with the causes of those it was made for, and counts.

    Slopes are by one vector of values: the base, what each cause adds, and the chains' rates, stays and starts.
    """

    def __init__(self, windows: MergedWindows, chains: Chains, rounds: int, threads: Executor) -> None:
        self._table, self._first_rounds = windows.table(chains)
        self.positions = windows.positions
        self._rounds = rounds
        self._threads = threads
        table = self._table
        self._window_of_link = np.repeat(np.arange(len(windows)), np.diff(table.first_link))
        history = int(np.bincount(self._window_of_link, table.link_size * table.link_rounds).max(initial=0))
        sizes = [int(table.size.max())] * 5 + [history] * 3
        self._scratches = [Scratch(*(aligned_zeros(size, float) for size in sizes)) for _ in range(_PARTS)]

    def windows_of(self, chain: int) -> Array:
        """Those that it touches."""
        return self._window_of_link[self._table.link_chain == chain]

    def heights(self, base: Array, chains: Chains, counts: Array, windows: Array | None = None) -> Array:
        """[set, window], from counts[set, window, pattern]. It is 0 for any that is not among `windows`."""
        heights, _ = self._run(self._values(base, chains), counts, windows, _NO_LUCK, with_slopes=False)
        return heights

    def slopes(self, base: Array, chains: Chains, counts: Array, luck: Array = _NO_LUCK) -> tuple[float, Array]:
        """The log-likelihood too. With luck[window, pattern], they are at counts that are off by so many deviations."""
        heights, parts = self._run(self._values(base, chains), counts[None], None, luck, with_slopes=True)
        found = Values(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))
        by_on = (found.on @ self._first_rounds).reshape(len(chains), self._rounds)
        by_rate, by_stay, by_start = (chains.on_chance_slopes(self._rounds) * by_on).sum(axis=2)
        return float(heights.sum()), np.concatenate(
            [found.base, found.added, found.rate + by_rate, found.stay + by_stay, by_start]
        )

    def slopes_by_window(self, base: Array, chains: Chains, counts: Array, luck: Array) -> scipy.sparse.csr_array:
        """[window, value]."""
        table = self._table
        values = self._values(base, chains)
        on_slopes = self._first_rounds @ chains.on_chance_slopes(self._rounds).reshape(3, -1).T  # [link, 3]
        row = np.zeros(len(base) + len(chains.attenuation) + 3 * len(chains))
        by_base, by_added, by_chain = np.split(row, [len(base), len(base) + len(chains.attenuation)])
        by_chain = by_chain.reshape(3, -1)
        slopes = Values(by_base, by_added, by_chain[0], by_chain[1], np.zeros(len(values.on)))
        heights = np.zeros((1, len(counts)))
        columns = []
        entries = []
        for window in range(len(counts)):
            evaluate(table, np.array([window]), values, counts[None], heights, slopes, luck, self._scratches[0])
            links = slice(table.first_link[window], table.first_link[window + 1])
            by_chain[:, table.link_chain[links]] += slopes.on[links] * on_slopes[links].T
            columns.append(np.flatnonzero(row != 0))
            entries.append(row[columns[-1]])
            row[columns[-1]] = 0
        ends = np.cumsum([0, *map(len, columns)])
        return scipy.sparse.csr_array((np.concatenate(entries), np.concatenate(columns), ends), (len(counts), len(row)))

    def _values(self, base: Array, chains: Chains) -> Values:
        on = self._first_rounds @ chains.on_chance(self._rounds).ravel()
        return Values(base, chains.attenuation, chains.rate, chains.stay, on)

    def _run(
        self, values: Values, counts: Array, windows: Array | None, luck: Array, *, with_slopes: bool
    ) -> tuple[Array, list[Values]]:
        heights = np.zeros(counts.shape[:2])
        windows = np.arange(counts.shape[1]) if windows is None else windows
        parts = [Values(*(np.zeros(len(each) * with_slopes) for each in values)) for _ in range(_PARTS)]
        tasks = (
            (
                self._table,
                windows[part::_PARTS].copy(),
                values,
                counts,
                heights,
                parts[part],
                luck,
                self._scratches[part],
            )
            for part in range(_PARTS)
        )
        list(parallel.run(evaluate, tasks, self._threads))
        return heights, parts
