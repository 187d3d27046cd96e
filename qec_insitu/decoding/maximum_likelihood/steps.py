"""The steps of the pruned sum, worked out once for a model.

A step applies a group of errors, and most steps then compare a detector with the shot. A state holds each live bit in
a *slot*, which is used again once its detector has been compared. The first observable has no slot: a state has a
weight for each of its values instead, so that the two classes are pruned together.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.decoding.maximum_likelihood.sweep import IndependentErrors, Sweep
from qec_insitu.simd import BLOCK

NONE = -1
"""In place of a detector or a slot."""
IMPOSSIBLE = np.float32(-1e30)
"""The log odds of the moves that only fill up a block."""

COMPLETE_GROUP = 7
"""Two blocks hold every set of this many errors."""
_SPARE = 2
"""This many times the moves that are kept are worked out, since the two lists are seldom equally good."""


class Moves(NamedTuple):
    """The ways in which a step's errors can happen together. Each is [move].

    Sets of errors that flip the same bits are one move, with their odds added. A set is known by its *signature*: the
    XOR of a random word for each bit that it flips.
    """

    errors: Array
    """A word with a bit for each error of a set that makes the move."""
    signature: Array
    odds: Array

    def at(self, kept: Array) -> Moves:
        return Moves(*(column[kept] for column in self))


def _likeliest_moves(signature: Array, odds: Array, most: int) -> Moves:
    """Of some errors. It has every error by itself, and the `most` likeliest sets of each larger size that matters."""
    singles = Moves(np.uint64(1) << np.arange(len(odds), dtype=np.uint64), signature, odds)
    by_size = [Moves(np.zeros(1, np.uint64), np.zeros(1, np.uint64), np.ones(1)), singles]
    while len(latest := by_size[-1].odds):
        if sum((moves.odds > latest.max()).sum() for moves in by_size) > most:
            break
        by_size.append(_with_one_more(by_size[-1], singles, most))
    sets = Moves(*map(np.concatenate, zip(*by_size, strict=True)))
    _, smallest, move = np.unique(sets.signature, return_index=True, return_inverse=True)
    return sets.at(smallest)._replace(odds=np.bincount(move, sets.odds))


def _with_one_more(sets: Moves, singles: Moves, most: int) -> Moves:
    """Each set takes an error beyond its own last one, so that no set is made twice."""
    before, error = np.nonzero(sets.errors[:, None] < singles.errors)
    odds = sets.odds[before] * singles.odds[error]
    kept = np.argpartition(-odds, most)[:most] if len(odds) > most else slice(None)
    before = before[kept]
    error = error[kept]
    return Moves(
        sets.errors[before] | singles.errors[error], sets.signature[before] ^ singles.signature[error], odds[kept]
    )


def in_blocks(lists: list[Moves], most_blocks: int) -> Moves:
    """The lists in a row, each cut or filled up to one number of blocks. A single error is never cut."""
    needed_blocks = -(-max(len(moves.odds) for moves in lists) // BLOCK)
    length = min(needed_blocks, most_blocks) * BLOCK
    joined = Moves(*(np.zeros(len(lists) * length, column.dtype) for column in lists[0]))
    for index, moves in enumerate(lists):
        kept = np.lexsort((-moves.odds, np.bitwise_count(moves.errors) > 1))[:length]
        for column, values in zip(joined, moves.at(kept), strict=True):
            column[index * length :][: len(values)] = values
    return joined


class Steps(NamedTuple):
    """A step that compares a detector has two lists of moves: those that leave it alone, and those that flip it.

    The two are equally long, in whole blocks. Any other step has one list.

    An *entry* is a live detector that a step's errors flip. Its heuristic changes at that step.
    """

    detector: Array
    """[step]: the one that it compares, or `NONE`."""
    slot: Array
    """[step]: that detector's, or `NONE` if no error flips it."""
    first_error: Array
    """[step + 1]."""
    first_entry: Array
    """[step + 1]."""
    first_block: Array
    """[step + 1]: where its moves begin."""
    first_flip_mask: Array
    """[step + 1]."""
    entry_detector: Array
    entry_slot: Array
    footprint: Array
    """[step, word]: the slots of its entries."""
    error_slots: Array
    """[error + 1, word]: the slots that it flips. The last row is empty."""
    move_errors: Array
    """[move]: as a word, counted from the step's first error."""
    move_signature: Array
    """[move]: its lowest bit says whether it flips the first observable."""
    move_odds: Array
    move_log_odds: Array
    flip_masks: Array
    """For each step, [entry, block] in a row: a word that says which moves of the block flip the entry."""
    observable_slot: Array
    """[observable]: `NONE` for the first, and for any that no error flips."""


class _Group(NamedTuple):
    start: int
    stop: int
    detector: int


class _Entries(NamedTuple):
    """Each is [entry]."""

    step: Array
    detector: Array
    errors: Array
    """A word with a bit for each error of its step that flips it."""


def steps_of(sweep: Sweep, largest_group: int, blocks: int) -> Steps:
    """Each step gets at most `largest_group` errors, and 2 × `blocks` blocks of moves."""
    errors = sweep.errors
    groups = list(_groups(sweep, largest_group))
    first_error = np.array([*(group.start for group in groups), len(errors)])
    detector = np.array([group.detector for group in groups], np.int64)
    error, bit = errors.flips.nonzero()

    touched = _touched_detectors(errors, first_error)
    is_compared = touched.detector == detector[touched.step]
    flipping_compared = np.zeros(len(groups), np.uint64)
    flipping_compared[touched.step[is_compared]] = touched.errors[is_compared]
    entries = _Entries(*(column[~is_compared] for column in touched))
    first_entry = np.searchsorted(entries.step, np.arange(len(groups) + 1))

    signature = np.zeros(len(errors), np.uint64)
    np.bitwise_xor.at(signature, error, _bit_signatures(errors)[bit])
    odds = errors.odds
    lists = [
        _moves_of(group, signature, odds, word, blocks) for group, word in zip(groups, flipping_compared, strict=True)
    ]
    flip_masks = list(map(_flip_masks, np.split(entries.errors, first_entry[1:-1]), lists))
    moves = Moves(*map(np.concatenate, zip(*lists, strict=True)))
    with np.errstate(divide="ignore"):
        log_odds = np.maximum(np.log(moves.odds), IMPOSSIBLE).astype(np.float32)

    slot = _share_out_slots(sweep)
    words = int(slot.max(initial=0)) // 64 + 1
    return Steps(
        detector=detector,
        slot=np.append(slot, NONE)[detector],
        first_error=first_error,
        first_entry=first_entry,
        first_block=np.cumsum([0, *(len(own.odds) // BLOCK for own in lists)]),
        first_flip_mask=np.cumsum([0, *map(len, flip_masks)]),
        entry_detector=entries.detector,
        entry_slot=slot[entries.detector],
        footprint=_as_words(entries.step, slot[entries.detector], (len(groups), words)),
        error_slots=_as_words(error, slot[bit], (len(errors) + 1, words)),
        move_errors=moves.errors,
        move_signature=moves.signature,
        move_odds=moves.odds,
        move_log_odds=log_odds,
        flip_masks=np.concatenate(flip_masks),
        observable_slot=slot[errors.detectors :],
    )


def _touched_detectors(errors: IndependentErrors, first_error: Array) -> _Entries:
    """Each step with each detector that its errors flip, in order."""
    error, bit = errors.flips[:, : errors.detectors].nonzero()
    step = np.searchsorted(first_error, error, side="right") - 1
    _, first, label = np.unique(step * errors.detectors + bit, return_index=True, return_inverse=True)
    words = np.zeros(len(first), np.uint64)
    np.bitwise_or.at(words, label, np.uint64(1) << (error - first_error[step]).astype(np.uint64))
    return _Entries(step[first], bit[first].astype(np.int64), words)


def _moves_of(group: _Group, signature: Array, odds: Array, flipping_compared: np.uint64, blocks: int) -> Moves:
    own = slice(group.start, group.stop)
    moves = _likeliest_moves(signature[own], odds[own], _SPARE * 2 * blocks * BLOCK)
    if group.detector == NONE:
        return in_blocks([moves], 2 * blocks)
    flips_it = np.bitwise_count(moves.errors & flipping_compared) % 2 == 1
    return in_blocks([moves.at(~flips_it), moves.at(flips_it)], blocks)


def _groups(sweep: Sweep, largest: int) -> Iterator[_Group]:
    """A turn with many errors is cut into equal groups. Only the last of them compares the detector."""
    turns = zip(itertools.pairwise([0, *sweep.ends.tolist()]), [NONE, *sweep.order.tolist()], strict=True)
    for (start, stop), detector in turns:
        parts = max(-(-(stop - start) // largest), 1)
        cuts = [start + (stop - start) * part // parts for part in range(parts + 1)]
        for low, high in itertools.pairwise(cuts):
            yield _Group(low, high, detector if high == stop else NONE)


def _share_out_slots(sweep: Sweep) -> Array:
    """[bit]: the lowest slot that is free from its first error on."""
    errors = sweep.errors
    freed_at = np.full(errors.flips.shape[1], len(errors))
    freed_at[sweep.order] = sweep.ends[1:]
    slot = np.full(len(freed_at), NONE)
    busy: list[tuple[int, int]] = []
    free: list[int] = []
    for bit in np.argsort(sweep.first_error, kind="stable").tolist():
        born = sweep.first_error[bit]
        if born == len(errors) or bit == errors.detectors:
            continue
        while busy and busy[0][0] <= born:
            heapq.heappush(free, heapq.heappop(busy)[1])
        slot[bit] = heapq.heappop(free) if free else len(busy)
        heapq.heappush(busy, (freed_at[bit], slot[bit]))
    return slot


def _bit_signatures(errors: IndependentErrors) -> Array:
    """[bit]: a random even word, and 1 for the first observable. Two states share a signature once in 2⁶³."""
    words = np.random.default_rng(0).integers(2**63, size=errors.flips.shape[1], dtype=np.uint64) << np.uint64(1)
    words[errors.detectors :][:1] = 1
    return words


def _as_words(row: Array, slot: Array, shape: tuple[int, int]) -> Array:
    """[row, word], with these slots set."""
    has_slot = slot != NONE
    word, place = np.divmod(slot[has_slot], 64)
    words = np.zeros(shape, np.uint64)
    np.bitwise_or.at(words, (row[has_slot], word), np.uint64(1) << place.astype(np.uint64))
    return words


def _flip_masks(entry_errors: Array, moves: Moves) -> Array:
    flipped = np.bitwise_count(entry_errors[:, None] & moves.errors) % 2  # [entry, move]
    return np.packbits(flipped, bitorder="little").view("<u8")
