"""The kernel of the pruned sum: a beam search that merges equal states.

With the odds o = p / (1 − p) of each error, a shot's detection events s and a logical class c have the probability

    Pr(s, c) = Π_errors (1 − p) × Σ_{sets of errors that give s and c} Π_{errors of the set} o.

The sum is taken a step at a time. A *state* b is a pattern of the live bits, and its *weight* W(b) is the sum so far
over the sets that lead to it. A *move* m is a set of the step's own errors, so each step does

    W′(b) = Σ_m odds(m) W(b ⊕ flips(m)),

and keeps the states that agree with the shot on the detector that it compares. A state's *score* is ln W plus a
*heuristic*: the log odds that the errors still to come give its live detectors what they need. Each flipped detector
adds its *gain* to that. Only states whose score is within a *gap* of the best are followed.

For example, take the errors A = D0 L0, B = D0 D1 and C = D1, with odds of 1/4, 1/9 and 1/3, and a shot that fires D0.

    step   errors   compares   the states that are left, and their weights
    1      A, B     D0 = 1     by A: D1 = 0, L0 = 1, 1/4     by B: D1 = 1, L0 = 0, 1/9
    2      C        D1 = 0     by no move:   L0 = 1, 1/4     by C:         L0 = 0, 1/27

So L0 = 1 is predicted, which is wrong with probability (1/27) / (1/4 + 1/27) = 4/31, and the shot has the probability
0.8 × 0.9 × 0.75 × (1/4 + 1/27) = 0.155.

>>> import stim
>>> from qec_insitu.decoding.maximum_likelihood import decoder, pruned
>>> dem = stim.DetectorErrorModel("error(0.2) D0 L0 \\n error(0.1) D0 D1 \\n error(0.25) D1")
>>> flips, failure, log_likelihood = pruned.PrunedSum(decoder.narrowest_sweep(dem), beam=4)(np.uint8([[1, 0]]))
>>> print(flips, 31 * failure, np.exp(log_likelihood))
[[1]] [4.] [0.155]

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
"""A step may find this many times the beam's states. Beyond that, further ones are dropped."""
_HASH_ROOM = 4
"""The hash table is at least this many times larger again, so that a search seldom meets another state."""
_BINS = 64
"""A full beam's gap is found to one part in this many."""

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
    weight: Array
    """[state, value of the first observable]."""
    heuristic: Array
    score: Array


class Workspace(NamedTuple):
    """One thread's memory, since the kernel can make no array of its own."""

    these: States
    those: States
    state_at: Array
    """The hash table of a step's new states."""
    place: Array
    """[state]: in that table."""
    hit_parent: Array
    hit_move: Array
    hit_heuristic: Array
    """[hit]: the moves that are worth making, and from where."""
    base: Array
    """[move]: the change in score that it brings to a state with none of the step's entries flipped."""
    changes: Array
    """[move]: the same for the state at hand."""
    gain: Array
    """[slot]: what it adds to the heuristic if it is flipped."""
    gain_change: Array
    """[slot]: by how much that changed at this step."""
    flip_mask: Array
    """[slot]: where its words begin among the step's flip_masks."""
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
            hit_heuristic=np.zeros(hits, float32),
            base=aligned_zeros(moves, float32),
            changes=aligned_zeros(BLOCK, float32),
            gain=np.zeros(64 * words, float32),
            gain_change=np.zeros(64 * words, float32),
            flip_mask=np.zeros(64 * words, uint64),
            bins=np.zeros(_BINS, np.uint32),
        )


class Winners(NamedTuple):
    """Each shot's likeliest class."""

    bits: Array
    """[shot, word]: the slots of all observables but the first."""
    first: Array
    failure_probability: Array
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
            total = old.weight[2 * leader] + old.weight[2 * leader + 1]
            log_scale += np.log(total)

            _update_heuristic(steps, step, gains[shot], work)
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
    states.weight[2] = 1.0
    states.weight[3] = 0.0
    states.heuristic[1] = 0.0
    states.score[1] = 0.0
    for slot in range(len(work.gain)):
        work.gain[slot] = 0.0


@inlined
def _update_heuristic(steps: Steps, step: int, gains: Array, work: Workspace) -> None:
    """Takes in the gains of the step's entries, and adds them to the moves that flip those."""
    first_block = steps.first_block[step]
    blocks = steps.first_block[step + 1] - first_block
    for block in range(blocks):
        copy_block(work.base, block * BLOCK, steps.move_log_odds, (first_block + block) * BLOCK)
    row = uint64(steps.first_flip_mask[step])
    for entry in range(uint64(steps.first_entry[step]), uint64(steps.first_entry[step + 1])):
        slot = uint64(steps.entry_slot[entry])
        work.gain_change[slot] = gains[entry] - work.gain[slot]
        work.gain[slot] = gains[entry]
        work.flip_mask[slot] = row
        for block in range(blocks):
            add_where(work.base, block * BLOCK, steps.flip_masks[row], gains[entry])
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
    leader_log_weight = old.score[leader] - old.heuristic[leader]
    room = uint64(len(work.hit_move) - len(work.base))  # One more parent's moves must still fit.

    hits = uint64(0)
    floor = _HOPELESS
    for turn in range(_ONE, uint64(count + 1)):
        parent = uint64(leader) if turn == _ONE else _ONE if turn == uint64(leader) else turn
        if old.score[parent] < cut or hits > room:
            continue
        is_flipped = (old.bits[parent * words + compared_word] & compared_bit) != 0
        first_block = blocks * (is_flipped != wanted)  # The second list of moves flips the compared detector.
        log_weight = old.score[parent] - old.heuristic[parent] - leader_log_weight
        for block in range(first_block, first_block + blocks):
            heuristic = old.heuristic[parent] - compared_gain * float32(is_flipped)
            heuristic = _weigh_block(steps, step, old, uint64(parent), block, heuristic, work)
            good = above(work.changes, 0, floor - log_weight - heuristic)
            while good:
                place = lowest_bit(good)
                good &= good - _ONE
                move = first_move + uint64(block * BLOCK) + place
                score = log_weight + heuristic + work.changes[place]
                work.hit_parent[hits] = parent
                work.hit_move[hits] = move
                work.hit_heuristic[hits] = heuristic + work.changes[place] - steps.move_log_odds[move]
                hits += uint64(score > floor)  # The floor may have risen within the block.
                floor = max(floor, score - gap)
    return _signed(hits)


@inlined
def _weigh_block(
    steps: Steps, step: int, old: States, parent: uint64, block: int, heuristic: float32, work: Workspace
) -> float32:
    """Fills `work.changes` for a block of moves from the parent. Gives its `heuristic` under this step's gains."""
    words = uint64(steps.footprint.shape[1])
    copy_block(work.changes, 0, work.base, block * BLOCK)
    for word in range(words):
        flipped = old.bits[parent * words + word] & steps.footprint[step, word]
        while flipped:
            slot = word * _WORD + lowest_bit(flipped)
            flipped &= flipped - _ONE
            heuristic += work.gain_change[slot]
            # A move that flips this slot back loses its gain, where the base added it: twice the gain in all.
            flip_masks = steps.flip_masks[work.flip_mask[slot] + uint64(block)]
            add_where(work.changes, 0, flip_masks, float32(-2) * work.gain[slot])
    return heuristic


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
    first_error = uint64(steps.first_error[step])
    compared_word, compared_bit = _compared(steps, step)
    room = uint64(len(work.place) - 1)
    count = uint64(0)
    for hit in range(uint64(hits)):
        parent = uint64(work.hit_parent[hit])
        move = uint64(work.hit_move[hit])
        swaps = steps.move_signature[move] & _ONE  # Flipping the first observable swaps the two weights.
        # All new states agree on the compared detector, so its part of their signatures may stay.
        signature = old.signature[parent] ^ steps.move_signature[move] ^ swaps
        odds = steps.move_odds[move] * scale
        weight_0 = odds * old.weight[_TWO * parent + swaps]
        weight_1 = odds * old.weight[_TWO * parent + (swaps ^ _ONE)]

        place, state = _look_up(signature, new, work.state_at)
        if state:
            new.weight[_TWO * state] += weight_0
            new.weight[_TWO * state + _ONE] += weight_1
        elif count < room:
            count += _ONE
            work.state_at[place] = count
            work.place[count] = place
            new.signature[count] = signature
            new.weight[_TWO * count] = weight_0
            new.weight[_TWO * count + _ONE] = weight_1
            new.heuristic[count] = work.hit_heuristic[hit]
            _apply_errors(steps, first_error, move, old, parent, new, count)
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
def _apply_errors(
    steps: Steps, first_error: uint64, move: uint64, old: States, parent: uint64, new: States, child: uint64
) -> None:
    """The child gets the parent's bits, flipped by each of the move's errors."""
    words = uint64(steps.footprint.shape[1])
    no_error = uint64(len(steps.error_slots) - 1)
    # Nearly every move has one error or none, which a branch predictor would get wrong.
    errors = steps.move_errors[move]
    error = first_error + lowest_bit(errors) if errors else no_error
    for word in range(words):
        new.bits[child * words + word] = old.bits[parent * words + word] ^ steps.error_slots[error, word]
    errors &= errors - _ONE
    while errors:
        for word in range(words):
            new.bits[child * words + word] ^= steps.error_slots[first_error + lowest_bit(errors), word]
        errors &= errors - _ONE


@inlined
def _score(states: States, count: int) -> int:
    """Works out the scores, and gives the state with the best."""
    for state in range(_ONE, uint64(count + 1)):
        states.score[state] = (
            _rough_log(states.weight[_TWO * state] + states.weight[_TWO * state + _ONE]) + states.heuristic[state]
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
    """Only observables are live at the end, so each weight is a class's."""
    winner = 2
    for index in range(2, 2 * count + 2):
        if states.weight[index] > states.weight[winner]:
            winner = index
    others = 0.0
    for index in range(2, 2 * count + 2):
        if index != winner:
            others += states.weight[index]
    for word in range(words):
        out.bits[shot, word] = states.bits[winner // 2 * words + word]
    out.first[shot] = winner % 2
    out.failure_probability[shot] = others / (others + states.weight[winner])
    out.log_odds[shot] = log_scale + np.log(others + states.weight[winner])
