"""Merges the windows that differ only by a shift in time: their counts are added, and their attenuations averaged.

So after counting, the cost of a fit hardly grows with the rounds.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import coo_array, csr_array

from qec_insitu.arrays import Array, distinct, scrambled, sum_by
from qec_insitu.compiled import kernel
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.chains import Chains, EffectTable
from qec_insitu.dem.mechanisms import PADDING, incidence, set_sizes
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.likelihood.kernel import (
    LinkTable,
    PatternCounts,
    WindowTable,
)
from qec_insitu.learning.likelihood.windows import count_patterns

MOST_PATTERNS = 2**16
"""A pattern is kept in 16 bits."""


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


class _Tallies(NamedTuple):
    """An experiment's windows are counted together where they merge and have one weight."""

    tally: Array
    """[window]."""
    merging: csr_array
    """[merged window, tally]: the weight."""

    @classmethod
    def of(cls, label: Array, weight: Array, merged: int) -> _Tallies:
        first, tally = distinct(np.column_stack([label, weight]))
        return cls(tally, csr_array((weight[first], (label[first], np.arange(len(first)))), (merged, len(first))))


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

        by_mechanism = [incidence(each.mechanisms, each.shots.width) for each in experiments]
        by_error = [_effects_incidence(each) for each in experiments]
        group = np.concatenate([_group_keys(each, index) for index, each in enumerate(experiments)])
        size = 1 << _joined([set_sizes(each.windows) for each in experiments])
        by_groups, _ = _signatures(experiments, by_mechanism, group, np.zeros(len(group), int), 0)
        by_effects, earliest = _signatures(experiments, by_error, scrambled(effect), round_, self.rounds)
        first, label = distinct(np.column_stack([by_groups, by_effects, size.astype(np.uint64)]))

        weight = [np.broadcast_to(each.weight, len(each.windows)) for each in experiments]
        exposure = np.concatenate([own * each.shots.count for own, each in zip(weight, experiments, strict=True)])
        self.size = size[first]
        self.position = np.vstack([each.position[each.windows[:, 0]] for each in experiments])[first]
        self.exposure: Array = np.bincount(label, exposure)
        share = exposure / self.exposure[label]
        self._tallies = [
            _Tallies.of(own_label, own_weight, len(first))
            for own_label, own_weight in zip(_by_experiment(label, experiments), weight, strict=True)
        ]
        self._first_rounds = csr_array((share, (label, earliest)), (len(first), self.rounds + 1))
        """[window, round]: the share of its parts that a chain first reaches in that round."""

        # One window stands for all that it is merged with, unless their mechanisms are only alike and not equal.
        is_first = first[label] == np.arange(len(label))
        is_averaged = np.concatenate([np.full(len(each.windows), each.group is not None) for each in experiments])
        share = np.where(is_averaged, share, is_first)
        independent = _patterns(experiments, by_mechanism, share > 0)
        (self._window, self._pattern), summing = _summed(
            [label[independent.row], independent.data], independent.col, share[independent.row], len(group)
        )
        self._design = csr_array(summing @ scipy.sparse.vstack([each.design for each in experiments], "csr"))
        """[(window, pattern), base parameter]."""
        caused = _patterns(experiments, by_error, is_first)
        delay = round_[caused.col] - earliest[caused.row]
        self._caused_at, self._effects = _summed(
            [label[caused.row], delay, caused.data], effect[caused.col], np.ones(caused.nnz), len(number)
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
        total = csr_array((len(self.size), self.size.max()))
        for each, (tally, merging) in zip(self._experiments, self._tallies, strict=True):
            counts = count_patterns(select(each.shots), each.windows, self._counter, tally)
            counts.resize(counts.shape[0], self.size.max())
            total += merging @ counts
        return total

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


def _has_overlap(experiment: WindowedShots) -> bool:
    return bool(np.bincount(experiment.windows[:, 0]).max() > 1 or np.any(experiment.weight != 1))


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, int), *parts])


def _effects_incidence(experiment: WindowedShots) -> csr_array:
    """[detector, error]."""
    width = experiment.shots.width
    return csr_array((width, 0) if experiment.effects is None else experiment.effects.flips[:, :width].T)


def _by_experiment(values: Array, experiments: Sequence[WindowedShots]) -> list[Array]:
    """From values[window]."""
    return np.split(values, np.cumsum([len(each.windows) for each in experiments])[:-1])


def _signatures(
    experiments: Sequence[WindowedShots], incidences: list[csr_array], key: Array, round_: Array, rounds: int
) -> tuple[Array, Array]:
    """[window]: a hash of the errors that it sees, and the earliest of their rounds, or else `rounds`.

    An error enters by its key, the pattern that it flips, and its delay after that round.
    """
    flips = scipy.sparse.block_diag(incidences, "csr") if len(incidences) > 1 else incidences[0]
    offsets = np.cumsum([0, *(each.shape[0] for each in incidences)])
    factors = scrambled(np.arange(MOST_PATTERNS + rounds + 1)) | np.uint64(1)
    first_error, error = flips.indptr.astype(np.int64), flips.indices.astype(np.int64)
    found = [
        _hash_windows(each.windows.astype(np.int64), first_error[offset:], error, key, round_, rounds, factors)
        for each, offset in zip(experiments, offsets, strict=False)
    ]
    hashes, earliest = map(np.concatenate, zip(*found, strict=True))
    return hashes, earliest


@kernel
def _hash_windows(
    windows: Array, first_error: Array, error: Array, key: Array, round_: Array, rounds: int, factors: Array
) -> tuple[Array, Array]:
    """`factors` are random odd numbers: one for each pattern, and then one for each delay."""
    hashes = np.zeros(len(windows), np.uint64)
    earliest = np.zeros(len(windows), np.int64)
    pattern = np.zeros(len(key), np.int64)
    seen = np.zeros(len(key) + 1, np.int64)
    for window in range(len(windows)):
        count, least = 0, rounds
        for place, detector in enumerate(windows[window]):
            if detector != PADDING:
                for own in error[first_error[detector] : first_error[detector + 1]]:
                    seen[count] = own
                    count += pattern[own] == 0
                    pattern[own] |= 1 << place
                    least = min(least, round_[own])
        for own in seen[:count]:
            mixed = (key[own] ^ factors[MOST_PATTERNS + round_[own] - least]) * factors[pattern[own]]
            hashes[window] += mixed ^ (mixed >> np.uint64(32))
            pattern[own] = 0
        earliest[window] = least
    return hashes, earliest


def _patterns(experiments: Sequence[WindowedShots], incidences: list[csr_array], is_chosen: Array) -> coo_array:
    """[window, error]: the pattern that it flips in each chosen window, from each experiment's [detector, error]."""
    blocks = []
    for experiment, flips, chosen in zip(experiments, incidences, _by_experiment(is_chosen, experiments), strict=True):
        windows = experiment.windows
        window, place = np.nonzero((windows != PADDING) & chosen[:, None])
        place_values = csr_array((2.0**place, (window, windows[window, place])), (len(windows), flips.shape[0]))
        blocks.append(place_values @ flips)
    joined = scipy.sparse.block_diag(blocks, "coo") if len(blocks) > 1 else blocks[0].tocoo()
    return coo_array((joined.data.astype(np.uint16), joined.coords), joined.shape)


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
