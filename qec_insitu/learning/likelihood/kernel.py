"""The log-likelihood of each window's counts, and its gradient.

Let A[m] be the attenuation of the independent errors that flip the pattern m of a window's n detectors. The parity k
has the mean (its *bias*) f(k), and the pattern x the probability P(x):

    f(k) = exp(−Σ A[m]) × Π g(k),    over the m that overlap k oddly, and over the chains
    P(x) = 2⁻ⁿ Σ_k (−1)^(k·x) f(k)
    log-likelihood = Σ_x count(x) ln[P(x) / (P(x) + P(x ⊕ 1))]

So bit 0 is conditioned on the others. Both sums over patterns are Walsh–Hadamard transforms. A chain's factor g(k) is
the mean, over its histories, of exp(−Σ attenuation added in the rounds in which it is on): the forward algorithm gives
it. Some attenuations, not all positive, have ln g as their effect, so the chain then enters A as independent errors do.
With `Levels`, f(k) gets the further factor 1 − q + q f(k)^(2ʲ) for each state j, which is on in a share q of the shots.
The gradient takes the same steps in reverse.

For example, let errors of probability 0.1 flip the pattern 01, and of 0.2 the pattern 11. As e^(−A) = 1 − 2p,

    k or x    00      01           10      11
    f(k)      1       0.8 × 0.6    0.6     0.8
    P(x)      0.72    0.08         0.02    0.18

and a shot with the pattern 01 adds ln(0.08 / 0.80). Now add a chain of one round, which is on in a quarter of the
shots and then makes bit 0 random. It has g(k) = 3/4 for the odd k, so P becomes 0.64, 0.16, 0.04, 0.16.
"""

from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.compiled import inlined, inner_kernel, lean_kernel
from qec_insitu.dem.walsh import walsh_in_place
from qec_insitu.simd import decay, logarithm

_ROUNDING = 1e-13
"""The transform's rounding is a thousandth of this, so a smaller probability cannot be told from 0."""
_START: Any = np.int64(0)
"""Given a plain 0, Numba would compile each pass twice: for that very value, and for any integer."""


class WindowTable(NamedTuple):
    size: Array
    """[window]: its number of patterns."""
    first_independent: Array
    """[window + 1]: where its independent attenuations begin among the inputs."""
    pattern: Array
    """[independent attenuation]."""


class LinkTable(NamedTuple):
    """A *link* is one chain in one window. Given None in place of this, Numba leaves out the code for chains."""

    first_link: Array
    """[window + 1]."""
    chain: Array
    bits: Array
    """[link]: the mask of the window's bits that the chain can flip. Its own patterns have those bits alone."""
    size: Array
    rounds: Array
    first_caused: Array
    """[link + 1]: where its caused attenuations begin among the inputs."""
    place: Array
    """[caused attenuation]: its index in the link's flattened [round, pattern]."""


class KernelInputs(NamedTuple):
    """What the log-likelihood depends on, or its gradient with respect to that."""

    independent: Array
    """Attenuations, each of one pattern of one window."""
    caused: Array
    """Attenuations, each of one pattern of one link, in a round in which the chain is on."""
    rate: Array
    stay: Array
    start: Array
    """[link]: the probabilities that its chain turns on, stays on, and is on in the link's first round."""
    share: Array = np.zeros(0)
    """[window, state], flattened: as in `Levels`."""


class PatternCounts(NamedTuple):
    """A *cell* is one pattern of one window. Those that are not listed have no shots."""

    first_cell: Array
    """[window]."""
    pattern: Array
    """[cell]."""
    shots: Array
    """[set of shots, cell]."""


class KernelOutputs(NamedTuple):
    """One that is empty is not computed."""

    probability: Array = np.zeros(0)
    """[cell]: P(x)."""
    log_likelihood: Array = np.zeros((0, 0))
    """[set of shots, window]."""
    gradient: KernelInputs = KernelInputs(*np.zeros((6, 0)))
    """For the first set of shots."""


class KernelScratch(NamedTuple):
    bias: Array
    probability: Array
    gradient: Array
    """[pattern], of the window at hand."""
    after_on: Array
    after_off: Array
    """[pattern], of the link at hand."""
    decay: Array
    on: Array
    off: Array
    """[link of the window, round, pattern]."""
    of_levels: Array = np.zeros(0)
    """Rows of [pattern]: −∂ ln f / ∂ ΣA, a power of a quiet shot's f, and for each state ∂ ln f / ∂ share."""


@lean_kernel
def evaluate(
    table: WindowTable,
    links: LinkTable | None,
    inputs: KernelInputs,
    counts: PatternCounts,
    outputs: KernelOutputs,
    windows: Array,
    scratch: KernelScratch,
) -> None:
    """Fills these windows' parts of the outputs."""
    for window in windows:
        _fill_distribution(table, links, window, inputs, scratch)
        cells = slice(counts.first_cell[window], counts.first_cell[window + 1])
        patterns = counts.pattern[cells]
        probability = outputs.probability[cells]
        for cell in range(len(probability)):
            probability[cell] = scratch.probability[patterns[cell]]
        for which in range(len(outputs.log_likelihood)):
            shots = counts.shots[which][cells]
            outputs.log_likelihood[which, window] = _log_likelihood(patterns, shots, scratch.probability)
        if len(outputs.gradient.independent):
            _fill_gradient(table, links, window, inputs, patterns, counts.shots[0][cells], scratch, outputs.gradient)


@inner_kernel
def _fill_distribution(
    table: WindowTable, links: LinkTable | None, window: int, inputs: KernelInputs, scratch: KernelScratch
) -> None:
    """Leaves f and P in the scratch, with the history of each link."""
    size = table.size[window]
    bias = scratch.bias[:size]  # It holds A at first.
    probability = scratch.probability[:size]
    for pattern in range(size):
        bias[pattern] = 0.0
    for term in range(table.first_independent[window], table.first_independent[window + 1]):
        bias[table.pattern[term]] += inputs.independent[term]
    if links is not None:
        offset = _START
        for link in range(links.first_link[window], links.first_link[window + 1]):
            _forward(links, link, inputs, offset, scratch)
            offset += links.size[link] * links.rounds[link]

    _to_odd_sums(bias)
    for parity in range(size):
        bias[parity] = decay(bias[parity])
    states = len(inputs.share) // len(table.size)
    if states:
        _mix_levels(inputs.share[window * states : (window + 1) * states], bias, scratch.of_levels)
    for parity in range(size):
        probability[parity] = bias[parity] / size
    walsh_in_place(probability)
    for pattern in range(size):
        probability[pattern] = max(probability[pattern], _ROUNDING)


@inner_kernel
def _mix_levels(shares: Array, bias: Array, of_levels: Array) -> None:
    """From a quiet shot's biases to the means over all the shots. It leaves the derivatives in `of_levels`."""
    size = len(bias)
    slope = of_levels[:size]
    power = of_levels[size : 2 * size]
    for parity in range(size):
        slope[parity] = 1.0
        power[parity] = bias[parity]
    for state, share in enumerate(shares):
        by_share = of_levels[(2 + state) * size : (3 + state) * size]
        added = share * (1 << state)
        for parity in range(size):
            factor = 1 - share * (1 - power[parity])
            inverse = 1 / max(factor, _ROUNDING)
            bias[parity] *= factor
            slope[parity] += added * power[parity] * inverse
            by_share[parity] = (power[parity] - 1) * inverse
            power[parity] = max(power[parity] ** 2, _ROUNDING**2)  # Subnormal numbers are slow.


@inner_kernel
def _gradient_through_levels(values: Array, of_levels: Array, by_shares: Array) -> None:
    """`_mix_levels` in reverse. The values are minus the gradient by ln f, after the mixing and then before it."""
    size = len(values)
    for state in range(len(by_shares)):
        by_share = of_levels[(2 + state) * size : (3 + state) * size]
        total = 0.0
        for parity in range(size):
            total -= values[parity] * by_share[parity]
        by_shares[state] = total
    for parity in range(size):
        values[parity] *= of_levels[parity]


@inner_kernel
def _log_likelihood(patterns: Array, shots: Array, probability: Array) -> float:
    total = 0.0
    for cell in range(len(patterns)):
        seen = probability[patterns[cell]]
        other = probability[np.uint16(patterns[cell] ^ 1)]
        total += shots[cell] * logarithm(seen / (seen + other))
    return total


@inner_kernel
def _fill_gradient(
    table: WindowTable,
    links: LinkTable | None,
    window: int,
    inputs: KernelInputs,
    patterns: Array,
    shots: Array,
    scratch: KernelScratch,
    gradient: KernelInputs,
) -> None:
    """`_fill_distribution` in reverse. One array holds the counts, and then the gradient by P, by ln f and by A."""
    size = table.size[window]
    values = scratch.gradient[:size]
    for pattern in range(size):
        values[pattern] = 0.0
    for cell in range(len(patterns)):
        values[patterns[cell]] = shots[cell]
    for context in range(size // 2):
        not_fired = scratch.probability[2 * context]
        fired = scratch.probability[2 * context + 1]
        surplus = (values[2 * context + 1] * not_fired - values[2 * context] * fired) / (not_fired + fired)
        surplus = surplus if min(not_fired, fired) > _ROUNDING else 0.0
        values[2 * context] = -surplus / not_fired
        values[2 * context + 1] = surplus / fired
    walsh_in_place(values)
    for parity in range(size):
        values[parity] *= -scratch.bias[parity] / size
    states = len(inputs.share) // len(table.size)
    if states:
        _gradient_through_levels(values, scratch.of_levels, gradient.share[window * states : (window + 1) * states])
    _to_odd_sums(values)

    for term in range(table.first_independent[window], table.first_independent[window + 1]):
        gradient.independent[term] = values[table.pattern[term]]
    if links is not None:
        offset = _START
        for link in range(links.first_link[window], links.first_link[window + 1]):
            _backward(links, link, inputs, offset, scratch, gradient)
            offset += links.size[link] * links.rounds[link]


@inner_kernel
def _to_odd_sums(values: Array) -> None:
    """Turns values[m] into, for each k, their sum over the m that overlap k oddly. The map is its own transpose."""
    walsh_in_place(values)
    total = values[0]
    for parity in range(len(values)):
        values[parity] = (total - values[parity]) / 2


@inner_kernel
def _forward(links: LinkTable, link: int, inputs: KernelInputs, offset: int, scratch: KernelScratch) -> None:
    """Adds the link's attenuations to the window's, and leaves its history in the scratch from `offset` on."""
    _fill_decays(links, link, inputs, offset, scratch)
    _follow_chain(links, link, inputs, offset, scratch)
    _add_attenuations(links, link, offset, scratch)


@inlined
def _fill_decays(links: LinkTable, link: int, inputs: KernelInputs, offset: int, scratch: KernelScratch) -> None:
    """decay[round, parity]: the factor on the parity's bias if the chain is on in that round."""
    size = links.size[link]
    rounds = links.rounds[link]
    decays = scratch.decay[offset : offset + rounds * size]
    for place in range(len(decays)):
        decays[place] = 0.0
    for term in range(links.first_caused[link], links.first_caused[link + 1]):
        decays[links.place[term]] += inputs.caused[term]
    for round_ in range(rounds):
        _to_odd_sums(decays[round_ * size : (round_ + 1) * size])
    for place in range(len(decays)):
        decays[place] = decay(decays[place])


@inlined
def _follow_chain(links: LinkTable, link: int, inputs: KernelInputs, offset: int, scratch: KernelScratch) -> None:
    """on[round, parity] and off: the sum of probability times decays, over the histories that end in that state."""
    size = links.size[link]
    rounds = links.rounds[link]
    rate = inputs.rate[link]
    stay = inputs.stay[link]
    on = scratch.on[offset : offset + size]
    off = scratch.off[offset : offset + size]
    for parity in range(size):
        on[parity] = inputs.start[link] * scratch.decay[offset + parity]
        off[parity] = 1 - inputs.start[link]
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
def _add_attenuations(links: LinkTable, link: int, offset: int, scratch: KernelScratch) -> None:
    """g is on + off in the last round. Its attenuations are 2/size times the Walsh transform of its log."""
    size = links.size[link]
    last = offset + (links.rounds[link] - 1) * size
    on = scratch.on[last : last + size]
    off = scratch.off[last : last + size]
    attenuation = scratch.after_on[:size]
    for parity in range(size):
        attenuation[parity] = logarithm(max(on[parity] + off[parity], _ROUNDING)) * (2 / size)
    walsh_in_place(attenuation)
    bits = links.bits[link]
    mask = 0
    for pattern in range(size):
        scratch.bias[np.uint64(mask)] += attenuation[pattern]
        mask = (mask - bits) & bits  # The next larger mask within these bits.


@inner_kernel
def _backward(
    links: LinkTable, link: int, inputs: KernelInputs, offset: int, scratch: KernelScratch, gradient: KernelInputs
) -> None:
    """From the gradient by the window's attenuations to that by the link's inputs. This overwrites its decays."""
    _gradient_by_factor(links, link, offset, scratch)
    _gradient_through_rounds(links, link, inputs, offset, scratch, gradient)
    for term in range(links.first_caused[link], links.first_caused[link + 1]):
        gradient.caused[term] = scratch.decay[offset + links.place[term]]


@inlined
def _gradient_by_factor(links: LinkTable, link: int, offset: int, scratch: KernelScratch) -> None:
    """`_add_attenuations` in reverse: after_on and after_off become the gradient by the last round's on and off."""
    size = links.size[link]
    last = offset + (links.rounds[link] - 1) * size
    on = scratch.on[last : last + size]
    off = scratch.off[last : last + size]
    after_on = scratch.after_on[:size]
    after_off = scratch.after_off[:size]
    bits = links.bits[link]
    mask = 0
    for pattern in range(size):
        after_on[pattern] = scratch.gradient[np.uint64(mask)]
        mask = (mask - bits) & bits
    walsh_in_place(after_on)
    for parity in range(size):
        after_on[parity] *= (2 / size) / max(on[parity] + off[parity], _ROUNDING)
        after_off[parity] = after_on[parity]


@inlined
def _gradient_through_rounds(
    links: LinkTable, link: int, inputs: KernelInputs, offset: int, scratch: KernelScratch, gradient: KernelInputs
) -> None:
    """`_follow_chain` in reverse. It turns each decay into the gradient by that round's and pattern's attenuation."""
    size = links.size[link]
    rounds = links.rounds[link]
    rate = inputs.rate[link]
    stay = inputs.stay[link]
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
        _to_odd_sums(own)
    gradient.rate[link] = by_rate
    gradient.stay[link] = by_stay
    gradient.start[link] = by_start
