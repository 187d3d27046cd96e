"""The patterns of one window: from the attenuation of each pattern to their probabilities, and the slopes back.

If A[m] is the attenuation of the errors that flip the pattern m, the parity k has the bias f(k) = exp(−Σ A[m]), over
the m that overlap k oddly. A Walsh–Hadamard transform gives that sum, and another gives the probabilities from f.
"""

from qec_insitu.arrays import Array
from qec_insitu.compiled import lean_kernel
from qec_insitu.dem.walsh import walsh_in_place
from qec_insitu.elementary import decay

ROUNDING = 1e-13
"""The transform's rounding is a thousandth of this, so a smaller probability cannot be told from 0."""


@lean_kernel
def to_odd_sums(values: Array) -> None:
    """Turns values[m] into, for each k, their sum over the m that overlap k oddly. Slopes go back the same way."""
    walsh_in_place(values)
    total = values[0]
    for parity in range(len(values)):
        values[parity] = (total - values[parity]) / 2


@lean_kernel
def to_distribution(values: Array, chance: Array) -> None:
    """Turns the attenuations in `values` into the parities' biases, and fills in the patterns' probabilities."""
    to_odd_sums(values)
    for parity in range(len(values)):
        values[parity] = decay(values[parity])
        chance[parity] = values[parity] / len(values)
    walsh_in_place(chance)
    for pattern in range(len(chance)):
        chance[pattern] = max(chance[pattern], ROUNDING)


@lean_kernel
def to_slopes(counts: Array, bias: Array, chance: Array) -> None:
    """Turns counts[pattern] into the slopes, by A[m], of Σ counts × ln Pr(first detector, given the rest)."""
    for context in range(len(chance) // 2):
        quiet = chance[2 * context]
        loud = chance[2 * context + 1]
        surplus = (counts[2 * context + 1] * quiet - counts[2 * context] * loud) / (quiet + loud)
        surplus = surplus if min(quiet, loud) > ROUNDING else 0.0
        counts[2 * context] = -surplus / quiet
        counts[2 * context + 1] = surplus / loud
    walsh_in_place(counts)
    for parity in range(len(counts)):
        counts[parity] *= -bias[parity] / len(counts)
    to_odd_sums(counts)
