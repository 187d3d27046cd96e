"""What touches each window, as flat lists for the kernel.

Windows that differ only by a shift in time have one distribution, so they are merged and their counts added. The cost
of a fit then hardly grows with the rounds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array, distinct, scrambled
from qec_insitu.dem.chains import Chains
from qec_insitu.dem.mechanisms import PADDING, set_sizes
from qec_insitu.learning.likelihood.windows import incidence
from qec_insitu.twin.effects import Effects


class Table(NamedTuple):
    """A *link* is one chain in one window. Its touches have masks among the window's bits that it reaches at all."""

    size: Array
    """[window]: its number of patterns."""
    first_base: Array
    base_group: Array
    base_mask: Array
    first_link: Array
    link_chain: Array
    link_bits: Array
    """[link]: the mask of all that it reaches."""
    link_size: Array
    link_rounds: Array
    first_touch: Array
    touch_cause: Array
    touch_place: Array
    """[touch]: in the link's table of [round, pattern]."""


class MergedWindows:
    """The windows that are left after merging.

    Attributes:
        label: [window as given]: the merged one that it is part of.
        positions: [window, axis]: those of its own detector.
    """

    def __init__(self, windows: Array, mechanisms: Array, group: Array, effects: Effects, positions: Array) -> None:
        """`group` says which of the padded `mechanisms` have one attenuation. `positions` is [detector, axis]."""
        width = len(positions)
        window, place = np.nonzero(windows != PADDING)
        values = scipy.sparse.csr_array((2.0**place, (window, windows[window, place])), (len(windows), width))
        base = scipy.sparse.csr_array(values @ incidence(mechanisms, width))
        hidden = scipy.sparse.csr_array(values @ effects.flips[:, :width].T)
        rows = _rows_of(hidden)
        earliest = np.full(len(windows), effects.rounds)
        np.minimum.at(earliest, rows, effects.round[hidden.indices])

        key = np.zeros(len(windows), np.uint64)
        np.add.at(key, _rows_of(base), scrambled(scrambled(group[base.indices]) + base.data.astype(np.uint64)))
        when = scrambled(effects.effect[hidden.indices]) + (effects.round[hidden.indices] - earliest[rows]).astype(
            np.uint64
        )
        np.add.at(key, rows, scrambled(scrambled(when) + hidden.data.astype(np.uint64)))
        first, self.label = distinct(np.column_stack([key, set_sizes(windows).astype(np.uint64)]))

        self.positions = positions[windows[first, 0]]
        self._effects = effects
        self._size = 1 << set_sizes(windows[first])
        self._base = base[first]
        self._group = group
        self._hidden = hidden[first]
        shifts = (self.label, earliest - earliest[first][self.label] + effects.rounds)
        self._shifts = scipy.sparse.csr_array(
            (1 / np.bincount(self.label)[self.label], shifts), (len(first), 2 * effects.rounds + 1)
        )
        """[window, shift + rounds]: the share of its parts that are so many rounds later than the first."""

    def __len__(self) -> int:
        return len(self._size)

    def table(self, chains: Chains) -> tuple[Table, scipy.sparse.csr_array]:
        """Also gives [link, (chain, round)]: the weights by which a link's first round is each round of its chain."""
        effects = self._effects
        hidden = self._hidden
        causes = scipy.sparse.csr_array(
            (np.ones(len(chains.effect)), (chains.effect, np.arange(len(chains.effect)))),
            (len(effects.names), len(chains.effect)),
        )
        touches = scipy.sparse.coo_array(causes[effects.effect[hidden.indices]])
        key = _rows_of(hidden)[touches.row] * len(chains) + chains.chain[touches.col]
        order = np.argsort(key, kind="stable")
        keys, first_touch, link = np.unique(key[order], return_index=True, return_inverse=True)
        window, chain = np.divmod(keys, max(len(chains), 1))
        mask = hidden.data[touches.row[order]].astype(np.int64)
        round_ = effects.round[hidden.indices[touches.row[order]]]

        bits = np.bitwise_or.reduceat(mask, first_touch)
        size = 1 << np.bitwise_count(bits).astype(np.int64)
        first_round = np.minimum.reduceat(round_, first_touch)
        table = Table(
            size=self._size,
            first_base=self._base.indptr.astype(np.int64),
            base_group=self._group[self._base.indices].astype(np.uint32),
            base_mask=self._base.data.astype(np.uint32),
            first_link=np.searchsorted(window, np.arange(len(self) + 1)),
            link_chain=chain,
            link_bits=bits,
            link_size=size,
            link_rounds=np.maximum.reduceat(round_, first_touch) - first_round + 1,
            first_touch=np.append(first_touch, len(order)),
            touch_cause=touches.col[order].astype(np.uint32),
            touch_place=((round_ - first_round[link]) * size[link] + _gathered(mask, bits[link])).astype(np.uint32),
        )
        shifts = scipy.sparse.coo_array(self._shifts[window])
        columns = (chain * effects.rounds + first_round)[shifts.row] + shifts.col - effects.rounds
        return table, scipy.sparse.csr_array(
            (shifts.data, (shifts.row, columns)), (len(keys), len(chains) * effects.rounds)
        )


def _rows_of(matrix: scipy.sparse.csr_array) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _gathered(masks: Array, bits: Array) -> Array:
    """Each mask with only those `bits`, moved together.

    >>> _gathered(np.array([0b1001]), np.array([0b1101])).tolist()
    [5]
    """
    gathered = np.zeros_like(masks)
    for place in range(int(bits.max(initial=0)).bit_length()):
        gathered |= (masks >> place & 1) << np.bitwise_count(bits & ((1 << place) - 1))
    return gathered
