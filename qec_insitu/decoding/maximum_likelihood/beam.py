"""The kernel of the pruned sum. It keeps the likeliest states of the live bits, and merges those that are equal.

A state's *mass* is the summed odds of the errors that lead to it. Its *look* is the logarithm of the look-ahead, and
its *score* is that plus the logarithm of its mass. Only states whose score is within a gap of the best are followed.

Indices are unsigned where speed matters, since Numba tests any other for being negative.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64

from qec_insitu.arrays import Array, aligned_zeros
from qec_insitu.compiled import inlined, lean_kernel
from qec_insitu.decoding.maximum_likelihood.steps import IMPOSSIBLE, NONE, Steps
from qec_insitu.simd import BLOCK, above, add_where, copy_block, lowest_bit

_ROOM = 6
"""A step may find so many times the beam's states. Beyond that, further ones are dropped."""
_HASH_ROOM = 4
"""The hash table is at least so many times larger again, so that a search seldom meets another state."""
_BINS = 64
"""A full beam's gap is found to one part in so many."""

_GROWTH = float32(1.0)
"""By how much the gap may widen in a step, after a full beam has narrowed it."""
_HOPELESS = IMPOSSIBLE / float32(10)
"""Below the score of any real move, and above that of the moves that only fill up a block."""
_HASH_SHIFT = uint64(32)
"""A signature's upper half gives its place in the hash table. Its lowest bit is not random."""

_ONE = uint64(1)
_TWO = uint64(2)
_WORD = uint64(64)
"""Unsigned, since Numba makes a signed number of a sum with a plain one."""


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


@lean_kernel
def follow(steps: Steps, fired: Array, gains: Array, beam: int, most_gap: float, work: Workspace, out: Winners) -> None:
    """Fills `out` from fired[shot, detector] and gains[shot, entry]. A shot that empties the beam is left as it was."""
    words = steps.footprint.shape[1]
    for shot in range(len(fired)):
        old = work.these
        new = work.those
        _begin(old, words, work)
        count = 1
        gap = float32(most_gap)
        cut = -gap
        leader = 1
        log_scale = 0.0
        for step in range(len(steps.detector)):
            detector = steps.detector[step]
            wanted = detector != NONE and fired[shot, detector] != 0
            total = old.mass[2 * leader] + old.mass[2 * leader + 1]
            log_scale += np.log(total)

            _look_ahead(steps, step, gains[shot], work)
            hits = _find_moves(steps, step, wanted, old, count, leader, cut, gap, work)
            count = _make_moves(steps, step, old, hits, 1 / total, new, work)
            if not count:
                break
            leader = _score(new, count)
            reach = gap if count <= beam else _gap_that_holds(beam, new, count, leader, gap, work.bins)
            cut = new.score[leader] - reach
            gap = min(reach + _GROWTH, float32(most_gap))
            old, new = new, old
        if count:
            _sum_up(old, count, words, log_scale, shot, out)


@inlined
def _begin(states: States, words: int, work: Workspace) -> None:
    """With one state, in which nothing has happened."""
    for word in range(words):
        states.bits[words + word] = 0
    states.signature[1] = 0
    states.mass[2] = 1.0
    states.mass[3] = 0.0
    states.look[1] = 0.0
    states.score[1] = 0.0
    for slot in range(len(work.gain)):
        work.gain[slot] = 0.0


@inlined
def _look_ahead(steps: Steps, step: int, gains: Array, work: Workspace) -> None:
    """Takes in the gains of the step's entries, and adds them to the moves that flip those."""
    first_block = steps.first_block[step]
    blocks = steps.first_block[step + 1] - first_block
    for block in range(blocks):
        copy_block(work.base, block * BLOCK, steps.move_log_odds, (first_block + block) * BLOCK)
    row = uint64(steps.first_flipper[step])
    for entry in range(uint64(steps.first_entry[step]), uint64(steps.first_entry[step + 1])):
        slot = uint64(steps.entry_slot[entry])
        work.gain_change[slot] = gains[entry] - work.gain[slot]
        work.gain[slot] = gains[entry]
        work.flipper[slot] = row
        for block in range(blocks):
            add_where(work.base, block * BLOCK, steps.flippers[row], gains[entry])
            row += _ONE


@inlined
def _find_moves(
    steps: Steps,
    step: int,
    wanted: bool,
    old: States,
    count: int,
    leader: int,
    cut: float32,
    gap: float32,
    work: Workspace,
) -> int:
    """Lists the moves, from states above the `cut`, that end within the `gap` of the best so far. Gives their number.

    The leader goes first, since the best move is most often its own.
    """
    words = uint64(steps.footprint.shape[1])
    first_move = uint64(steps.first_block[step] * BLOCK)
    blocks = steps.first_block[step + 1] - steps.first_block[step]
    if steps.detector[step] != NONE:
        blocks //= 2  # Of each of its two lists.
    compared_word, compared_bit = _compared(steps, step)
    compared_gain = float32(0)
    if compared_bit:
        compared_gain = work.gain[steps.slot[step]]
        work.gain[steps.slot[step]] = 0.0  # The slot is free again.
    leader_log_mass = old.score[leader] - old.look[leader]
    room = uint64(len(work.hit_move) - len(work.base))  # One more parent's moves must still fit.

    hits = uint64(0)
    floor = _HOPELESS
    for turn in range(_ONE, uint64(count + 1)):
        parent = uint64(leader) if turn == _ONE else _ONE if turn == uint64(leader) else turn
        if old.score[parent] < cut or hits > room:
            continue
        is_flipped = (old.bits[parent * words + compared_word] & compared_bit) != 0
        first_block = blocks * (is_flipped != wanted)  # The second list of moves flips the compared detector.
        log_mass = old.score[parent] - old.look[parent] - leader_log_mass
        for block in range(first_block, first_block + blocks):
            look = old.look[parent] - compared_gain * float32(is_flipped)
            look = _weigh_block(steps, step, old, uint64(parent), block, look, work)
            good = above(work.changes, 0, floor - log_mass - look)
            while good:
                place = lowest_bit(good)
                good &= good - _ONE
                move = first_move + uint64(block * BLOCK) + place
                score = log_mass + look + work.changes[place]
                work.hit_parent[hits] = parent
                work.hit_move[hits] = move
                work.hit_look[hits] = look + work.changes[place] - steps.move_log_odds[move]
                hits += uint64(score > floor)  # The floor may have risen within the block.
                floor = max(floor, score - gap)
    return _signed(hits)


@inlined
def _weigh_block(
    steps: Steps, step: int, old: States, parent: uint64, block: int, look: float32, work: Workspace
) -> float32:
    """Fills `work.changes` for a block of moves from the parent. Gives its `look` under this step's gains."""
    words = uint64(steps.footprint.shape[1])
    copy_block(work.changes, 0, work.base, block * BLOCK)
    for word in range(words):
        flipped = old.bits[parent * words + word] & steps.footprint[step, word]
        while flipped:
            slot = word * _WORD + lowest_bit(flipped)
            flipped &= flipped - _ONE
            look += work.gain_change[slot]
            # A move that flips this slot back loses its gain, where the base added it: twice the gain in all.
            flippers = steps.flippers[work.flipper[slot] + uint64(block)]
            add_where(work.changes, 0, flippers, float32(-2) * work.gain[slot])
    return look


@inlined
def _signed(index: uint64) -> Any:
    return np.int64(index)


@inlined
def _compared(steps: Steps, step: int) -> tuple[uint64, uint64]:
    """The word of a state that holds the step's detector, and its bit there. The bit is 0 if it has none."""
    if steps.slot[step] == NONE:
        return uint64(0), uint64(0)
    return uint64(steps.slot[step] >> 6), _ONE << uint64(steps.slot[step] & 63)


@inlined
def _make_moves(steps: Steps, step: int, old: States, hits: int, scale: float, new: States, work: Workspace) -> int:
    """Makes the listed moves, and merges those that lead to one state. Gives the number of new states."""
    words = uint64(steps.footprint.shape[1])
    first_fault = uint64(steps.first_fault[step])
    compared_word, compared_bit = _compared(steps, step)
    room = uint64(len(work.place) - 1)
    count = uint64(0)
    for hit in range(uint64(hits)):
        parent = uint64(work.hit_parent[hit])
        move = uint64(work.hit_move[hit])
        swaps = steps.move_signature[move] & _ONE  # Flipping the first observable swaps the two masses.
        # All new states agree on the compared detector, so its part of their signatures may stay.
        signature = old.signature[parent] ^ steps.move_signature[move] ^ swaps
        odds = steps.move_odds[move] * scale
        mass_0 = odds * old.mass[_TWO * parent + swaps]
        mass_1 = odds * old.mass[_TWO * parent + (swaps ^ _ONE)]

        place, state = _look_up(signature, new, work.state_at)
        if state:
            new.mass[_TWO * state] += mass_0
            new.mass[_TWO * state + _ONE] += mass_1
        elif count < room:
            count += _ONE
            work.state_at[place] = count
            work.place[count] = place
            new.signature[count] = signature
            new.mass[_TWO * count] = mass_0
            new.mass[_TWO * count + _ONE] = mass_1
            new.look[count] = work.hit_look[hit]
            _apply_faults(steps, first_fault, move, old, parent, new, count)
            new.bits[count * words + compared_word] &= ~compared_bit
    for index in range(_ONE, count + _ONE):  # The next step needs an empty table.
        work.state_at[work.place[index]] = 0
    return _signed(count)


@inlined
def _look_up(signature: uint64, states: States, state_at: Array) -> tuple[uint64, uint64]:
    """The signature's place in the hash table, and the state there: 0 if none has this signature yet."""
    last_place = uint64(len(state_at) - 1)  # The length is a power of two, so this is a mask.
    place = (signature >> _HASH_SHIFT) & last_place
    state = uint64(state_at[place])
    while state and states.signature[state] != signature:
        place = (place + _ONE) & last_place
        state = uint64(state_at[place])
    return place, state


@inlined
def _apply_faults(
    steps: Steps, first_fault: uint64, move: uint64, old: States, parent: uint64, new: States, child: uint64
) -> None:
    """The child gets the parent's bits, flipped by each of the move's faults."""
    words = uint64(steps.footprint.shape[1])
    no_fault = uint64(len(steps.fault_slots) - 1)
    # Nearly every move has one fault or none, which a branch could not foretell.
    faults = steps.move_faults[move]
    fault = first_fault + lowest_bit(faults) if faults else no_fault
    for word in range(words):
        new.bits[child * words + word] = old.bits[parent * words + word] ^ steps.fault_slots[fault, word]
    faults &= faults - _ONE
    while faults:
        for word in range(words):
            new.bits[child * words + word] ^= steps.fault_slots[first_fault + lowest_bit(faults), word]
        faults &= faults - _ONE


@inlined
def _score(states: States, count: int) -> int:
    """Works out the scores, and gives the state with the best."""
    for state in range(_ONE, uint64(count + 1)):
        states.score[state] = (
            _rough_log(states.mass[_TWO * state] + states.mass[_TWO * state + _ONE]) + states.look[state]
        )
    leader = _ONE
    best = states.score[1]
    for state in range(_TWO, uint64(count + 1)):
        leader = uint64(state) if states.score[state] > best else leader
        best = max(best, states.score[state])
    return _signed(leader)


@inlined
def _rough_log(value: float) -> float32:
    """To within 0.06, from a float's own bits: its exponent, and its mantissa taken as linear."""
    leading = np.int32((np.float64(value).view(np.int64) >> 32) - (1023 << 20))
    return float32(leading) * float32(np.log(2) / 2**20)


@inlined
def _gap_that_holds(beam: int, states: States, count: int, leader: int, gap: float32, bins: Array) -> float32:
    """The widest gap, up to `gap`, with no more than `beam` states within it; or the narrowest, if many are tied."""
    for index in range(len(bins)):
        bins[index] = 0
    per_score = float32(len(bins)) / gap
    for state in range(_ONE, uint64(count + 1)):
        bins[uint64(min((states.score[leader] - states.score[state]) * per_score, float32(len(bins) - 1)))] += 1
    held = bins[0]
    for index in range(1, len(bins)):
        held += bins[index]
        if held > beam:
            return float32(index) / per_score
    return gap


@inlined
def _sum_up(states: States, count: int, words: int, log_scale: float, shot: int, out: Winners) -> None:
    """Only observables are live at the end, so each mass is a class's."""
    winner = 2
    for index in range(2, 2 * count + 2):
        if states.mass[index] > states.mass[winner]:
            winner = index
    others = 0.0
    for index in range(2, 2 * count + 2):
        if index != winner:
            others += states.mass[index]
    for word in range(words):
        out.bits[shot, word] = states.bits[winner // 2 * words + word]
    out.first[shot] = winner % 2
    out.doubt[shot] = others / (others + states.mass[winner])
    out.log_odds[shot] = log_scale + np.log(others + states.mass[winner])
