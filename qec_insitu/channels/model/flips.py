"""Errors about x alone. They commute, so a flip's chance has a closed form: P = ½(1 − (1 − 2p) exp(−4γτ) cos ωτ).

It is built in two steps, which avoid cancellation. One qubit takes them with the C library's functions, and many
particles at once with series that run on the vector units.

Numba renews a cached kernel only when its own file changes. So after a change to the formula, touch qubit.py too.
"""

import math

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.model.channels import Term
from qec_insitu.compiled import inlined, kernel, vector_kernel

FLIP_TERMS = (Term.FLIP_X, Term.RATE_X, Term.TURN_X)
"""p, γ and ω, in the order that `flip_likelihoods` takes them."""
FIXED = -1
"""In place of a row, for a term that is the same for all particles."""

WORK_ROWS = 3
CHANCE_ROW = 0
_POWER_ROW = 1
LIKELIHOOD_ROW = 2

# Taylor coefficients, the highest order first. The arguments are first reduced to where these few converge.
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9, -1, -1))
_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(11, 0, -1))
_FULL_DECAY = 40.0
"""exp(−40) is lost in rounding beside 1."""
_DOUBLINGS = 6
_SHRINKAGE = 2**_DOUBLINGS


@inlined
def _after_decay(flip: float, decay_less_one: float) -> float:
    """From the chance p of a flip, and exp(−4γτ) − 1."""
    return flip - (0.5 - flip) * decay_less_one


@inlined
def _after_rotation(flip: float, sine_squared: float) -> float:
    """From the chance of a flip so far, and sin²(ωτ/2)."""
    return flip + (1 - 2 * flip) * sine_squared


@kernel
def flip_chance(flip: float, decay: float, angle: float) -> float:
    """P, from the probability p, the decay γτ and the angle ωτ."""
    decayed = _after_decay(flip, math.expm1(-4 * decay))
    return _after_rotation(decayed, math.sin(angle / 2) ** 2)


@vector_kernel
def flip_likelihoods(
    columns: Array, rows: Array, fixed: Array, tau: float, omega_c: float, patterns: Array, work: Array
) -> None:
    """For each particle, P and the likelihood of a syndrome: Σ_w patterns[w] P^w (1 − P)^(n − w).

    Args:
        columns: [parameter, particle].
        rows: For each of `FLIP_TERMS`, its row of `columns`, or `FIXED`.
        fixed: [term, particle]: the values of those that are fixed.
        tau: The round's length.
        omega_c: Its counter-rotation.
        patterns: [weight]: how many patterns of so many flips, among the n qubits, give the syndrome.
        work: [WORK_ROWS, particle]. The results are left in its `CHANCE_ROW` and `LIKELIHOOD_ROW`.
    """
    flip = columns[rows[0]] if rows[0] != FIXED else fixed[0]
    gamma = columns[rows[1]] if rows[1] != FIXED else fixed[1]
    omega = columns[rows[2]] if rows[2] != FIXED else fixed[2]
    chance = work[CHANCE_ROW]
    for i in range(len(chance)):
        chance[i] = _after_decay(flip[i], _decay_less_one(4 * tau * gamma[i]))
    for i in range(len(chance)):
        chance[i] = _after_rotation(chance[i], _sine_squared((omega[i] - omega_c) * (tau / 2)))

    # Horner's rule in 1 − P, with the powers of P alongside.
    power = work[_POWER_ROW]
    likelihood = work[LIKELIHOOD_ROW]
    power[:] = 1.0
    likelihood[:] = patterns[0]
    for count in patterns[1:]:
        for i in range(len(chance)):
            power[i] *= chance[i]
            likelihood[i] = likelihood[i] * (1 - chance[i]) + count * power[i]


@inlined
def _sine_squared(x: float) -> float:
    """sin² x. A call to the C library would stop the caller's loop from being vectorized."""
    reduced = x - math.pi * np.rint(x / math.pi)
    series = 0.0
    for coefficient in _SINE_SERIES:
        series = series * (reduced * reduced) + coefficient
    return (reduced * series) ** 2


@inlined
def _decay_less_one(x: float) -> float:
    """exp(−x) − 1 for x ≥ 0, by a series for a small step and then doubling: d → 2d + d²."""
    small = -min(x, _FULL_DECAY) / _SHRINKAGE
    series = 0.0
    for coefficient in _EXPM1_SERIES:
        series = (series + coefficient) * small
    for _ in range(_DOUBLINGS):
        series *= 2 + series
    return series
