"""The composite likelihood: the weighted sum of the windows' log-likelihoods, over any number of experiments.

Windows that differ only by a shift in time are merged: their counts are added, and their attenuations averaged. So
after counting, the cost of a fit hardly grows with the rounds.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import coo_array, csr_array

from qec_insitu import parallel
from qec_insitu.arrays import Array, aligned_zeros, distinct, scrambled, sum_by
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.chains import Chains, EffectTable
from qec_insitu.dem.mechanisms import PADDING, incidence, set_sizes
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.likelihood.kernel import (
    KernelInputs,
    KernelOutputs,
    KernelScratch,
    LinkTable,
    PatternCounts,
    WindowTable,
    evaluate,
)
from qec_insitu.learning.likelihood.windows import count_patterns

_MOST_PATTERNS = 2**16
"""A pattern is kept in 16 bits."""
_PATTERNS_PER_THREAD = 2**16
"""About half a millisecond's work. Less is not worth handing to a thread."""


class WindowedShots(NamedTuple):
    """One experiment, its windows, and how the parameters act on it."""

    shots: Shots
    """Attenuations keep every rate below one half, so a detector that usually fires must have been inverted."""
    position: Array
    """[detector, axis]."""
    windows: Array
    """[window, place]: padded detectors. The first is conditioned on the others, which stand in order of importance."""
    mechanisms: Array
    """[mechanism, place]: padded detectors."""
    design: csr_array
    """[mechanism, base parameter], non-negative: the attenuations are design @ exp(θ). Experiments share θ."""
    group: Array | None = None
    """[mechanism]: equal for those that are alike enough to merge. By default, their rows of `design` must be equal."""
    weight: Array | float = 1.0
    """[window]: of its log-likelihood."""
    effects: EffectTable | None = None
    """What chains can cause. Experiments share the effects that have one name."""


class MergedWindows:
    """The windows of some experiments, merged and counted.

    Attributes:
        effect_names: [effect]: those of all the experiments, in order of appearance. Chains number them like this.
        rounds: The most that any experiment's effects have.
        overlap: Whether a detector is first in several windows, or weighted, so that evidence counts more than once.
        size: [window]: its number of patterns.
        position: [window, axis]: that of its first detector.
        exposure: [window]: its weighted number of shots.
        counts: The weighted counts of all the shots.
    """

    def __init__(self, experiments: Sequence[WindowedShots], counter: ShotCounter) -> None:
        self._experiments = experiments
        self._counter = counter
        tables = [each.effects for each in experiments if each.effects is not None]
        self.effect_names = list(dict.fromkeys(name for table in tables for name in table.names))
        self.rounds = max((table.rounds for table in tables), default=1)
        self.overlap = any(map(_has_overlap, experiments))
        number = {name: effect for effect, name in enumerate(self.effect_names)}
        effect = _joined([np.array([number[name] for name in table.names], int)[table.effect] for table in tables])
        round_ = _joined([table.round for table in tables])

        # Each entry of these is the pattern that a mechanism, or an effect in one round, flips in a window.
        independent = _patterns(experiments, [incidence(each.mechanisms, each.shots.width) for each in experiments])
        caused = _patterns(experiments, [_effects_incidence(each) for each in experiments])
        size = 1 << _joined([set_sizes(each.windows) for each in experiments])
        earliest = np.full(len(size), self.rounds)
        np.minimum.at(earliest, caused.row, round_[caused.col])
        delay = round_[caused.col] - earliest[caused.row]
        group = np.concatenate([_group_keys(each, index) for index, each in enumerate(experiments)])
        by_groups = _row_hashes(independent, group[independent.col], independent.data)
        by_effects = _row_hashes(caused, effect[caused.col], delay, caused.data)
        first, label = distinct(np.column_stack([by_groups, by_effects, size.astype(np.uint64)]))

        weight = [np.broadcast_to(each.weight, len(each.windows)) for each in experiments]
        exposure = np.concatenate([own * each.shots.count for own, each in zip(weight, experiments, strict=True)])
        self.size = size[first]
        self.position = np.vstack([each.position[each.windows[:, 0]] for each in experiments])[first]
        self.exposure: Array = np.bincount(label, exposure)
        share = exposure / self.exposure[label]
        self._merging = csr_array((np.concatenate(weight), (label, np.arange(len(label)))))
        self._first_rounds = csr_array((share, (label, earliest)), (len(first), self.rounds + 1))
        """[window, round]: the share of its parts that a chain first reaches in that round."""

        (self._window, self._pattern), by_mechanism = _summed(
            [label[independent.row], independent.data], independent.col, share[independent.row], len(group)
        )
        self._design = csr_array(by_mechanism @ scipy.sparse.vstack([each.design for each in experiments], "csr"))
        """[(window, pattern), base parameter]."""
        self._caused_at, self._effects = _summed(
            [label[caused.row], delay, caused.data], effect[caused.col], share[caused.row], len(number)
        )
        """[(window, delay, pattern), effect]."""

        self._cells = self._count(lambda shots: shots)
        self.counts = PatternCounts(
            self._cells.indptr.astype(np.int64), self._cells.indices.astype(np.uint16), self._cells.data[None]
        )

    def discounted(self, dispersion: float) -> MergedWindows:
        """As if there were so many times fewer shots. That is the quasi-likelihood, for a model that misfits."""
        fewer = copy.copy(self)
        fewer.exposure = self.exposure / dispersion
        fewer.counts = self.counts._replace(shots=self.counts.shots / dispersion)
        return fewer

    def counts_of(self, select: Callable[[Shots], Shots]) -> PatternCounts:
        """Of the shots that this selects from each experiment, in the same cells as `counts`."""
        cells = self._cells.tocoo()
        return self.counts._replace(shots=self._count(select).sorted_indices()[cells.row, cells.col][None])

    def _count(self, select: Callable[[Shots], Shots]) -> csr_array:
        parts = [count_patterns(select(each.shots), each.windows, self._counter) for each in self._experiments]
        for part in parts:
            part.resize(part.shape[0], self.size.max())
        return csr_array(self._merging @ scipy.sparse.vstack(parts, "csr"), dtype=float)

    def compiled(
        self, chains: Chains, states: int, most_patterns: int
    ) -> tuple[WindowTable, LinkTable, csr_array, Array]:
        """The kernel's tables, its [input, natural parameter], and each input's window.

        They are for chains with these causes, and this many states of `Levels`. A window with more than
        `most_patterns` is cut down to its first detectors.
        """
        causes = csr_array(
            (np.ones(len(chains.effect)), (chains.effect, np.arange(len(chains.effect)))),
            (len(self.effect_names), len(chains.effect)),
        )
        entries = coo_array(self._effects @ causes)
        window, delay, pattern = self._caused_at
        (window, chain, row), by_cause = _summed(
            [window[entries.row], chains.chain[entries.col], entries.row], entries.col, entries.data, causes.shape[1]
        )
        delay, pattern = delay[row], pattern[row] % most_patterns

        _, first_caused, link = np.unique(window * len(chains) + chain, return_index=True, return_inverse=True)
        link_window, link_chain, link_delay = window[first_caused], chain[first_caused], delay[first_caused]
        bits = np.bitwise_or.reduceat(pattern, first_caused)
        size = 1 << np.bitwise_count(bits).astype(np.int64)
        windows = np.arange(len(self.size) + 1)
        table = WindowTable(
            size=np.minimum(self.size, most_patterns),
            first_independent=np.searchsorted(self._window, windows),
            pattern=(self._pattern % most_patterns).astype(np.uint16),
        )
        links = LinkTable(
            first_link=np.searchsorted(link_window, windows),
            chain=link_chain,
            bits=bits,
            size=size,
            rounds=np.maximum.reduceat(delay, first_caused) - link_delay + 1,
            first_caused=np.append(first_caused, len(row)),
            place=((delay - link_delay[link]) * size[link] + _gathered(pattern, bits[link])).astype(np.uint32),
        )

        by_chain = scipy.sparse.eye_array(len(chains), format="csr")[link_chain]
        starts = coo_array(self._first_rounds[link_window])
        column = (link_chain * self.rounds + link_delay)[starts.row] + starts.col
        by_start = csr_array((starts.data, (starts.row, column)), (len(bits), len(chains) * self.rounds))
        by_state = csr_array(np.tile(np.eye(states), (len(self.size), 1)))
        inputs = scipy.sparse.block_diag([self._design, by_cause, by_chain, by_chain, by_start, by_state], "csr")
        of_inputs = [self._window, window, np.tile(link_window, 3), windows[:-1].repeat(states)]
        return table, links, inputs, np.concatenate(of_inputs)


class CompositeLikelihood:
    """For chains with the given causes, or for some states of `Levels`. Its methods take the natural parameters."""

    def __init__(
        self,
        windows: MergedWindows,
        chains: Chains,
        threads: Executor,
        most_patterns: int = _MOST_PATTERNS,
        *,
        states: int = 0,
    ) -> None:
        self.windows = windows
        self._chains = chains
        self._threads = threads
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
        return CompositeLikelihood(self.windows, self._chains, self._threads, most_patterns, states=self._states)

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
        list(parallel.run(evaluate, tasks, self._threads if parts > 1 else 1))


def _has_overlap(experiment: WindowedShots) -> bool:
    return bool(np.bincount(experiment.windows[:, 0]).max() > 1 or np.any(experiment.weight != 1))


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, int), *parts])


def _effects_incidence(experiment: WindowedShots) -> csr_array:
    """[detector, error]."""
    width = experiment.shots.width
    return csr_array((width, 0)) if experiment.effects is None else experiment.effects.flips[:, :width].T


def _patterns(experiments: Sequence[WindowedShots], incidences: list[csr_array]) -> coo_array:
    """[window, error]: the pattern that it flips, from each experiment's [detector, error]."""
    blocks = []
    for experiment, flips in zip(experiments, incidences, strict=True):
        windows = experiment.windows
        window, place = np.nonzero(windows != PADDING)
        place_values = csr_array((2.0**place, (window, windows[window, place])), (len(windows), flips.shape[0]))
        blocks.append(place_values @ flips)
    return scipy.sparse.block_diag(blocks, "coo", dtype=np.uint16)


def _group_keys(experiment: WindowedShots, index: int) -> Array:
    """[mechanism]. Given groups do not reach across experiments, whose levels of noise may differ."""
    if experiment.group is not None:
        return scrambled(scrambled(experiment.group) + np.uint64(index))
    design = coo_array(experiment.design)
    return _row_hashes(design, design.col, design.data.astype(np.float32).view(np.uint32))


def _row_hashes(matrix: coo_array, *fields: Array) -> Array:
    """[row]: equal for rows whose entries have the same fields, in any order."""
    key = np.zeros(matrix.nnz, np.uint64)
    for field in fields:
        key = scrambled(key + field.astype(np.uint64))
    return sum_by(matrix.row, key, matrix.shape[0])


def _summed(keys: list[Array], column: Array, value: Array, columns: int) -> tuple[tuple[Array, ...], csr_array]:
    """The distinct tuples of keys, in order, and a matrix with a row for each that holds its entries.

    >>> keys, matrix = _summed([np.array([4, 2, 4])], np.array([0, 1, 1]), np.array([5, 6, 7]), 2)
    >>> keys[0].tolist(), matrix.toarray().tolist()
    ([2, 4], [[0, 6], [5, 7]])
    """
    flat = np.ravel_multi_index(keys, [key.max(initial=0) + 1 for key in keys])
    order = np.argsort(flat, kind="stable")
    starts = np.flatnonzero(np.diff(flat[order], prepend=-1))
    matrix = csr_array((value[order], column[order], np.append(starts, len(order))), (len(starts), columns))
    matrix.sum_duplicates()
    return tuple(key[order[starts]].astype(np.int64) for key in keys), matrix


def _gathered(masks: Array, bits: Array) -> Array:
    """Each mask with only those `bits`, moved together.

    >>> _gathered(np.array([0b1001]), np.array([0b1101])).tolist()
    [5]
    """
    gathered = np.zeros_like(masks)
    for place in range(int(bits.max(initial=0)).bit_length()):
        gathered |= (masks >> place & 1) << np.bitwise_count(bits & ((1 << place) - 1))
    return gathered
