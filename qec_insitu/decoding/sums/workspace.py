"""The arrays that the pruned sum's kernel works in and fills, since it can make none of its own."""

from typing import NamedTuple

import numpy as np
from numpy import float32, uint64

from qec_insitu.arrays import Array, aligned_zeros
from qec_insitu.decoding.sums.steps import Steps
from qec_insitu.simd import BLOCK

_ROOM = 6
"""A step may find so many times the beam's states. Beyond that, further ones are dropped."""
_HASH_ROOM = 4
"""The hash table is at least so many times larger again, so that a search seldom meets another state."""
_BINS = 64
"""A full beam's gap is found to one part in so many."""


class States(NamedTuple):
    """Each is [state, ...], flattened. State 0 is not used, so that 0 can mean none."""

    bits: Array
    """[state, word]."""
    signature: Array
    mass: Array
    """[state, value of the first observable]."""
    look: Array
    score: Array


class Workspace(NamedTuple):
    """One thread's memory."""

    these: States
    those: States
    state_at: Array
    """The hash table of a step's new states."""
    place: Array
    """[state]: in that table."""
    hit_parent: Array
    hit_move: Array
    hit_look: Array
    """[hit]: the moves that are worth making, and from where."""
    base: Array
    """[move]: the change in score that it brings to a state with none of the step's entries flipped."""
    changes: Array
    """[move]: the same for the state at hand."""
    gain: Array
    """[slot]: what it adds to the look if it is flipped."""
    gain_change: Array
    """[slot]: by how much that changed at this step."""
    flipper: Array
    """[slot]: where its words begin among the step's flippers."""
    bins: Array

    @classmethod
    def of(cls, steps: Steps, beam: int) -> "Workspace":
        room = _ROOM * beam + BLOCK
        words = steps.footprint.shape[1]
        moves = BLOCK * int(np.diff(steps.first_block).max())
        hits = 2 * room + moves

        def states() -> States:
            size = room + 1
            scores = [np.zeros(size, float32) for _ in range(2)]
            return States(np.zeros(size * words, uint64), np.zeros(size, uint64), np.zeros(2 * size), *scores)

        return cls(
            these=states(),
            those=states(),
            state_at=np.zeros(1 << (_HASH_ROOM * room).bit_length(), np.uint32),
            place=np.zeros(room + 1, np.uint32),
            hit_parent=np.zeros(hits, np.uint32),
            hit_move=np.zeros(hits, np.uint32),
            hit_look=np.zeros(hits, float32),
            base=aligned_zeros(moves, float32),
            changes=aligned_zeros(BLOCK, float32),
            gain=np.zeros(64 * words, float32),
            gain_change=np.zeros(64 * words, float32),
            flipper=np.zeros(64 * words, uint64),
            bins=np.zeros(_BINS, np.uint32),
        )


class Winners(NamedTuple):
    """Each shot's likeliest class."""

    bits: Array
    """[shot, word]: the slots of all observables but the first."""
    first: Array
    doubt: Array
    log_odds: Array
    """Of all the errors that were found."""

    @classmethod
    def of(cls, steps: Steps, shots: int) -> "Winners":
        bits = np.zeros((shots, steps.footprint.shape[1]), uint64)
        return cls(bits, np.zeros(shots, np.uint8), np.ones(shots), np.full(shots, -np.inf))
