"""The shortest repetition code that keeps a risk: exactly, and by the paper's bound."""

import bisect
from typing import NamedTuple

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.channels.model.qubit import pair_errors, pauli_errors
from qec_insitu.channels.model.risk import excess
from qec_insitu.channels.model.settings import Settings

_X_AND_Y = slice(1, 3)
_ROUNDING = 1e-9
"""At its own longest round a code's risk is the allowed one, and rounding must not rule that code out."""


class BitFlips(NamedTuple):
    """The errors that a repetition code sees in a round."""

    single: float
    """The chance of X or Y, as a mean over the qubits."""
    pair: Array
    """The chance of XX on a neighbouring pair, as a NumPy scalar."""


def bit_flips(physics: Array, tau: float) -> BitFlips:
    """From physics[qubit, Term]."""
    setting = Settings.one(tau)
    errors = pauli_errors(physics[None], setting)[0, 0]
    return BitFlips(float(errors[:, _X_AND_Y].sum(axis=1).mean()), pair_errors(physics[None], setting)[0, 0])


def shortest_code(flips: BitFlips, risk: float) -> int | None:
    """An even code is worse than the odd one below it, since a tie is a failure. So only odd ones are tried."""
    allowed = risk * (1 + _ROUNDING)
    if flips.single <= allowed and not flips.pair:
        return 1
    errors = np.array([[1 - flips.single, flips.single, 0, 0]])

    def keeps_risk(length: int) -> bool:
        return float(excess(errors, flips.pair, length, correctable=length // 2)) <= allowed

    lengths = range(1, limits.CODE_QUBITS.most + 1, 2)
    place = bisect.bisect_right(lengths, False, lo=1, key=keeps_risk)
    return lengths[place] if place < len(lengths) else None


def shortest_code_by_chernoff(flips: BitFlips, risk: float) -> int | None:
    """For independent flips, R ≤ exp(−(M′/2)(1 − x)²/(1 + x)), with M′ the length M rounded up to even, x = 2PM/M′."""
    if flips.pair:
        return None
    lengths = np.arange(1, limits.CODE_QUBITS.most + 1)
    even = lengths + lengths % 2
    x = 2 * flips.single * lengths / even
    bound = np.exp(-even / 2 * (1 - x) ** 2 / (1 + x))
    enough = lengths[(x < 1) & (bound <= risk)]
    return int(enough[0]) if len(enough) else None
