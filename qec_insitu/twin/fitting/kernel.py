"""The log-likelihood of windows under a model with hidden states, and its slopes.

A chain multiplies the bias of each parity by a factor: the mean, over its histories, of exp(−attenuation added). The
forward algorithm gives that. Its logarithm is what some attenuations, not all positive, would give, so the chain then
enters the window as independent errors do.
"""

from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.compiled import inlined, lean_kernel
from qec_insitu.dem.walsh import walsh_in_place
from qec_insitu.elementary import decay, logarithm
from qec_insitu.learning.likelihood.patterns import ROUNDING, to_distribution, to_odd_sums, to_slopes
from qec_insitu.twin.fitting.table import Table

_START: Any = np.int64(0)
"""Given a plain 0, Numba would compile each pass twice: for that very value, and for any integer."""


class Values(NamedTuple):
    """What the likelihood depends on; or its slopes by these."""

    base: Array
    """[group]: its attenuation."""
    added: Array
    """[cause]: its attenuation."""
    rate: Array
    stay: Array
    """[chain]."""
    on: Array
    """[link]: the chance that its chain is on in its first round."""


class Scratch(NamedTuple):
    bias: Array
    chance: Array
    slopes: Array
    """[pattern], of the window at hand."""
    after_on: Array
    after_off: Array
    """[pattern], of the link at hand."""
    decay: Array
    on: Array
    off: Array
    """[link of the window, round, pattern]."""


@lean_kernel
def evaluate(
    table: Table,
    windows: Array,
    values: Values,
    counts: Array,
    heights: Array,
    slopes: Values,
    luck: Array,
    scratch: Scratch,
) -> None:
    """Fills heights[set, window] for these windows, from counts[set, window, pattern].

    Unless `slopes` is empty, it gains those of the first set; or if there is `luck`, those of counts that are off by
    luck[window, pattern] times the root of the pattern's probability.
    """
    for window in windows:
        size = table.size[window]
        bias = scratch.bias[:size]
        chance = scratch.chance[:size]
        for pattern in range(size):
            bias[pattern] = 0.0
        for touch in range(table.first_base[window], table.first_base[window + 1]):
            bias[table.base_mask[touch]] += values.base[table.base_group[touch]]
        offset = _START
        for link in range(table.first_link[window], table.first_link[window + 1]):
            _forward(table, link, values, offset, scratch)
            offset += table.link_size[link] * table.link_rounds[link]
        to_distribution(bias, chance)
        for which in range(len(counts)):
            heights[which, window] = _height(counts[which, window], chance)
        if not len(slopes.base):
            continue

        by_pattern = scratch.slopes[:size]
        for pattern in range(size):
            by_pattern[pattern] = (
                luck[window, pattern] * np.sqrt(chance[pattern]) if len(luck) else counts[0, window, pattern]
            )
        to_slopes(by_pattern, bias, chance)
        for touch in range(table.first_base[window], table.first_base[window + 1]):
            slopes.base[table.base_group[touch]] += by_pattern[table.base_mask[touch]]
        offset = _START
        for link in range(table.first_link[window], table.first_link[window + 1]):
            _backward(table, link, values, offset, scratch, slopes)
            offset += table.link_size[link] * table.link_rounds[link]


@lean_kernel
def _height(counts: Array, chance: Array) -> float:
    height = 0.0
    for context in range(len(chance) // 2):
        quiet = chance[2 * context]
        loud = chance[2 * context + 1]
        height += counts[2 * context] * logarithm(quiet / (quiet + loud))
        height += counts[2 * context + 1] * logarithm(loud / (quiet + loud))
    return height


@lean_kernel
def _forward(table: Table, link: int, values: Values, offset: int, scratch: Scratch) -> None:
    """Adds the link's attenuations to the window's, and leaves its history in the scratch from `offset` on."""
    _fill_decays(table, link, values, offset, scratch)
    _follow_chain(table, link, values, offset, scratch)
    _add_attenuations(table, link, offset, scratch)


@inlined
def _fill_decays(table: Table, link: int, values: Values, offset: int, scratch: Scratch) -> None:
    """decay[round, parity]: the factor on the parity's bias if the chain is on in that round."""
    size = table.link_size[link]
    rounds = table.link_rounds[link]
    decays = scratch.decay[offset : offset + rounds * size]
    for place in range(len(decays)):
        decays[place] = 0.0
    for touch in range(table.first_touch[link], table.first_touch[link + 1]):
        decays[table.touch_place[touch]] += values.added[table.touch_cause[touch]]
    for round_ in range(rounds):
        to_odd_sums(decays[round_ * size : (round_ + 1) * size])
    for place in range(len(decays)):
        decays[place] = decay(decays[place])


@inlined
def _follow_chain(table: Table, link: int, values: Values, offset: int, scratch: Scratch) -> None:
    """on[round, parity] and off: the sum of chance times decays, over the histories that are so in that round."""
    size = table.link_size[link]
    rounds = table.link_rounds[link]
    rate = values.rate[table.link_chain[link]]
    stay = values.stay[table.link_chain[link]]
    on = scratch.on[offset : offset + size]
    off = scratch.off[offset : offset + size]
    for parity in range(size):
        on[parity] = values.on[link] * scratch.decay[offset + parity]
        off[parity] = 1 - values.on[link]
    for round_ in range(1, rounds):
        was_on = on
        was_off = off
        start = offset + round_ * size
        on = scratch.on[start : start + size]
        off = scratch.off[start : start + size]
        own = scratch.decay[start : start + size]
        for parity in range(size):
            on[parity] = (stay * was_on[parity] + rate * was_off[parity]) * own[parity]
            off[parity] = (1 - stay) * was_on[parity] + (1 - rate) * was_off[parity]


@inlined
def _add_attenuations(table: Table, link: int, offset: int, scratch: Scratch) -> None:
    """The factor is on + off in the last round. Its attenuations are 2/size times the Walsh transform of its log."""
    size = table.link_size[link]
    last = offset + (table.link_rounds[link] - 1) * size
    on = scratch.on[last : last + size]
    off = scratch.off[last : last + size]
    attenuation = scratch.after_on[:size]
    for parity in range(size):
        attenuation[parity] = logarithm(max(on[parity] + off[parity], ROUNDING)) * (2 / size)
    walsh_in_place(attenuation)
    bits = table.link_bits[link]
    mask = 0
    for pattern in range(size):
        scratch.bias[np.uint64(mask)] += attenuation[pattern]
        mask = (mask - bits) & bits  # The next larger mask within these bits.


@lean_kernel
def _backward(table: Table, link: int, values: Values, offset: int, scratch: Scratch, slopes: Values) -> None:
    """From the slopes by the window's attenuations to those by the link's values. This overwrites its decays."""
    _slopes_by_factor(table, link, offset, scratch)
    _slopes_through_rounds(table, link, values, offset, scratch, slopes)
    for touch in range(table.first_touch[link], table.first_touch[link + 1]):
        slopes.added[table.touch_cause[touch]] += scratch.decay[offset + table.touch_place[touch]]


@inlined
def _slopes_by_factor(table: Table, link: int, offset: int, scratch: Scratch) -> None:
    """`_add_attenuations` in reverse: after_on and after_off become the slopes by the last round's on and off."""
    size = table.link_size[link]
    last = offset + (table.link_rounds[link] - 1) * size
    on = scratch.on[last : last + size]
    off = scratch.off[last : last + size]
    after_on = scratch.after_on[:size]
    after_off = scratch.after_off[:size]
    bits = table.link_bits[link]
    mask = 0
    for pattern in range(size):
        after_on[pattern] = scratch.slopes[np.uint64(mask)]
        mask = (mask - bits) & bits
    walsh_in_place(after_on)
    for parity in range(size):
        after_on[parity] *= (2 / size) / max(on[parity] + off[parity], ROUNDING)
        after_off[parity] = after_on[parity]


@inlined
def _slopes_through_rounds(
    table: Table, link: int, values: Values, offset: int, scratch: Scratch, slopes: Values
) -> None:
    """`_follow_chain` in reverse. It adds the chain's slopes, and turns each decay into the slope by an attenuation."""
    size = table.link_size[link]
    rounds = table.link_rounds[link]
    chain = table.link_chain[link]
    rate = values.rate[chain]
    stay = values.stay[chain]
    after_on = scratch.after_on[:size]
    after_off = scratch.after_off[:size]
    by_rate = 0.0
    by_stay = 0.0
    by_start = 0.0
    for round_ in range(rounds - 1, -1, -1):
        start = offset + round_ * size
        own = scratch.decay[start : start + size]
        on = scratch.on[start : start + size]
        if round_:
            was_on = scratch.on[start - size : start]
            was_off = scratch.off[start - size : start]
            for parity in range(size):
                gain = after_on[parity] * own[parity] - after_off[parity]  # Of being on in this round, and not off.
                own[parity] = -after_on[parity] * on[parity]
                by_stay += gain * was_on[parity]
                by_rate += gain * was_off[parity]
                after_on[parity] = after_off[parity] + stay * gain
                after_off[parity] += rate * gain
        else:
            for parity in range(size):
                by_start += after_on[parity] * own[parity] - after_off[parity]
                own[parity] = -after_on[parity] * on[parity]
        to_odd_sums(own)
    slopes.rate[chain] += by_rate
    slopes.stay[chain] += by_stay
    slopes.on[link] += by_start
