"""The composite likelihood: the weighted sum of the windows' log-likelihoods, over any number of experiments."""

from __future__ import annotations

from concurrent.futures import Executor
from itertools import accumulate, pairwise

import numpy as np
from scipy.sparse import csr_array

from qec_insitu import parallel
from qec_insitu.arrays import Array, aligned_zeros
from qec_insitu.dem.chains import Chains
from qec_insitu.learning.likelihood.kernel import (
    KernelInputs,
    KernelOutputs,
    KernelScratch,
    PatternCounts,
    evaluate,
)
from qec_insitu.learning.likelihood.merging import MOST_PATTERNS, MergedWindows
from qec_insitu.progress import count_evaluation

_PATTERNS_PER_THREAD = 2**16
"""About half a millisecond's work. Less is not worth handing to a thread."""


class CompositeLikelihood:
    """For chains with the given causes, or for some states of `Levels`. Its methods take the natural parameters."""

    def __init__(
        self,
        windows: MergedWindows,
        chains: Chains,
        threads: Executor,
        most_patterns: int = MOST_PATTERNS,
        *,
        states: int = 0,
    ) -> None:
        self.windows = windows
        self._chains = chains
        self.threads = threads
        self._states = states
        table, links, self._inputs, self._window_of_input = windows.compiled(chains, states, most_patterns)
        self._table = table
        self._links = links
        self._transposed = self._inputs.T
        self._cuts = [
            0,
            *accumulate([len(table.pattern), len(links.place), *[len(links.size)] * 3, len(table.size) * states]),
        ]
        history = np.diff(np.append(0, np.cumsum(links.size * links.rounds))[links.first_link]).max()
        sizes = [int(table.size.max())] * 5 + [int(history)] * 3 + [int(table.size.max()) * (2 + states)]
        parts = np.clip((table.size.sum() + len(links.place)) // _PATTERNS_PER_THREAD, 1, parallel.cores())
        self._scratches = [KernelScratch(*(aligned_zeros(size, float) for size in sizes)) for _ in range(parts)]

    def suits(self, chains: Chains) -> bool:
        """Whether they have the causes that it was made for."""
        return np.array_equal([chains.chain, chains.effect], [self._chains.chain, self._chains.effect])

    def truncated(self, most_patterns: int) -> CompositeLikelihood:
        """With each window cut down to its first detectors. It takes only its own `expected_counts`."""
        if self._table.size.max() <= most_patterns:
            return self
        return CompositeLikelihood(self.windows, self._chains, self.threads, most_patterns, states=self._states)

    def windows_of(self, chain: int) -> Array:
        """Those that it reaches."""
        return self._split(self._window_of_input).rate[self._links.chain == chain]

    def log_likelihoods(self, natural: Array, counts: PatternCounts, windows: Array | None = None) -> Array:
        """[set of shots, window]. It is 0 for any that is not among `windows`."""
        found = np.zeros((len(counts.shots), len(self._table.size)))
        self._run(natural, counts, KernelOutputs(log_likelihood=found), windows)
        return found

    def with_gradient(self, natural: Array, counts: PatternCounts) -> tuple[float, Array]:
        """The log-likelihood of the first set of shots, and its gradient."""
        found = np.zeros((1, len(self._table.size)))
        gradient = self._transposed @ self._input_gradient(natural, counts, log_likelihood=found)
        return float(found.sum()), gradient

    def gradient(self, natural: Array, counts: PatternCounts) -> Array:
        return np.asarray(self._transposed @ self._input_gradient(natural, counts))

    def gradient_by_window(self, natural: Array, counts: PatternCounts) -> csr_array:
        """[window, natural parameter]."""
        by_input = self._input_gradient(natural, counts)
        place = (self._window_of_input, np.arange(len(by_input)))
        return csr_array((by_input, place), (len(self._table.size), len(by_input))) @ self._inputs

    def expected_counts(self, natural: Array) -> PatternCounts:
        size = self._table.size
        every_pattern = np.concatenate([np.arange(each, dtype=np.uint16) for each in size.tolist()])
        cells = PatternCounts(np.append(0, np.cumsum(size)), every_pattern, np.zeros((0, 0)))
        probability = np.empty(size.sum())
        self._run(natural, cells, KernelOutputs(probability))
        return cells._replace(shots=(probability * self.windows.exposure.repeat(size))[None])

    def _input_gradient(self, natural: Array, counts: PatternCounts, **other_outputs: Array) -> Array:
        gradient = np.empty(self._inputs.shape[0])
        self._run(natural, counts, KernelOutputs(gradient=self._split(gradient), **other_outputs))
        return gradient

    def _split(self, vector: Array) -> KernelInputs:
        return KernelInputs(*(vector[start:stop] for start, stop in pairwise(self._cuts)))

    def _run(self, natural: Array, counts: PatternCounts, outputs: KernelOutputs, windows: Array | None = None) -> None:
        """Each window fills its own part of the outputs, so nothing depends on how they are shared among threads."""
        inputs = self._split(self._inputs @ natural)
        links = self._links if self.windows.effect_names else None
        windows = np.arange(len(self._table.size)) if windows is None else windows
        parts = len(self._scratches)
        tasks = [
            (self._table, links, inputs, counts, outputs, windows[part::parts].copy(), scratch)
            for part, scratch in enumerate(self._scratches)
        ]
        list(parallel.run(evaluate, tasks, self.threads if parts > 1 else 1))
        count_evaluation()
