"""What one round does to one qubit: its Bloch matrix B, and the Pauli errors that the matrix twirls to.

The kernels work with the change D = B − 1, which keeps a tiny error probability accurate to its last digits.
"""

import math

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.model.channels import Term
from qec_insitu.channels.model.settings import Settings
from qec_insitu.compiled import inlined, kernel, vector_kernel

# Errors about x alone. They commute, so a flip's probability has a closed form: P = ½(1 − (1 − 2p) exp(−4γτ) cos ωτ).
#
# It is built in two steps, which avoid cancellation. One qubit takes them with the C library's functions, and many
# particles at once with series that run on the vector units.

FLIP_TERMS = (Term.FLIP_X, Term.RATE_X, Term.TURN_X)
"""p, γ and ω, in the order that `flip_likelihoods` takes them."""
FIXED = -1
"""In place of a row, for a term that is the same for all particles."""

WORK_ROWS = 3
PROBABILITY_ROW = 0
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
    """From the probability p of a flip, and exp(−4γτ) − 1."""
    return flip - (0.5 - flip) * decay_less_one


@inlined
def _after_rotation(flip: float, sine_squared: float) -> float:
    """From the probability of a flip so far, and sin²(ωτ/2)."""
    return flip + (1 - 2 * flip) * sine_squared


@kernel
def flip_probability(flip: float, decay: float, angle: float) -> float:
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
        patterns: [weight]: how many patterns of that many flips, among the n qubits, give the syndrome.
        work: [WORK_ROWS, particle]. The results are left in its `PROBABILITY_ROW` and `LIKELIHOOD_ROW`.
    """
    flip = columns[rows[0]] if rows[0] != FIXED else fixed[0]
    gamma = columns[rows[1]] if rows[1] != FIXED else fixed[1]
    omega = columns[rows[2]] if rows[2] != FIXED else fixed[2]
    probability = work[PROBABILITY_ROW]
    for i in range(len(probability)):
        probability[i] = _after_decay(flip[i], _decay_less_one(4 * tau * gamma[i]))
    for i in range(len(probability)):
        probability[i] = _after_rotation(probability[i], _sine_squared((omega[i] - omega_c) * (tau / 2)))

    # Horner's rule in 1 − P, with the powers of P alongside.
    power = work[_POWER_ROW]
    likelihood = work[LIKELIHOOD_ROW]
    power[:] = 1.0
    likelihood[:] = patterns[0]
    for count in patterns[1:]:
        for i in range(len(probability)):
            power[i] *= probability[i]
            likelihood[i] = likelihood[i] * (1 - probability[i]) + count * power[i]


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


# Errors about any axis.

_ROUNDING = 1e-15
"""A probability below this share of tr D is the rounding of an error that cannot occur."""

_SPARE_HALVINGS = 2
"""The exponent is halved until its norm is below 1, and this many times more."""
_TAYLOR_ORDER = 12
"""Enough for a float's precision at a norm of ¼."""
_MOST_HALVINGS = 1100
"""More than any finite float needs."""


def pauli_errors(physics: Array, settings: Settings) -> Array:
    """[model, setting, qubit, Pauli]: the twirled error probabilities, from physics[model, qubit, Term]."""
    errors, _ = _evolve(physics, settings, with_changes=False)
    return errors


def bloch_matrices(physics: Array, settings: Settings) -> Array:
    """[model, setting, qubit, 3, 3]."""
    _, changes = _evolve(physics, settings, with_changes=True)
    return changes + np.eye(3)


def pair_errors(physics: Array, settings: Settings) -> Array:
    """[model, setting]: the probability of XX on a neighbouring pair."""
    flip = physics[:, :1, Term.PAIR_FLIP]
    rate = physics[:, :1, Term.PAIR_RATE]
    return flip - (0.5 - flip) * np.expm1(-4 * rate * settings.tau)


def _evolve(physics: Array, settings: Settings, *, with_changes: bool) -> tuple[Array, Array]:
    """The errors, and D as [model, setting, qubit, 3, 3], which is empty unless it is asked for."""
    qubits = max(physics.shape[1], settings.omega_c.shape[1])
    shape = (len(physics), len(settings), qubits)
    errors = np.empty((*shape, 4))
    changes = np.empty((*shape, 3, 3) if with_changes else (0, 0, 0, 3, 3))
    _twirl(
        np.ascontiguousarray(physics, float),
        np.ascontiguousarray(settings.tau, float),
        np.ascontiguousarray(settings.omega_c, float),
        errors,
        changes,
    )
    return errors, changes


@kernel
def _twirl(physics: Array, tau: Array, omega_c: Array, errors: Array, changes: Array) -> None:
    """Fills `errors`, and `changes` unless that is empty."""
    change = np.empty((3, 3))
    generator = np.empty((3, 3))
    scratch = np.empty((3, 3))
    for model in range(errors.shape[0]):
        for setting in range(errors.shape[1]):
            for qubit in range(errors.shape[2]):
                # A single row of physics, or of controls, stands for all the qubits.
                row = qubit % physics.shape[1]
                control = qubit % omega_c.shape[1]
                t = tau[setting]
                px = physics[model, row, Term.FLIP_X.value]
                py = physics[model, row, Term.FLIP_Y.value]
                pz = physics[model, row, Term.FLIP_Z.value]
                gx = physics[model, row, Term.RATE_X.value]
                gy = physics[model, row, Term.RATE_Y.value]
                gz = physics[model, row, Term.RATE_Z.value]
                x = t * (physics[model, row, Term.TURN_X.value] - omega_c[setting, control, 0])
                y = t * (physics[model, row, Term.TURN_Y.value] - omega_c[setting, control, 1])
                z = t * (physics[model, row, Term.TURN_Z.value] - omega_c[setting, control, 2])

                only_about_x = py == pz == gy == gz == y == z == 0
                if only_about_x and not changes.size:
                    error_x = flip_probability(px, gx * t, x)
                    error_y = error_z = 0.0
                else:
                    _fill_generator(x, y, z, gx, gy, gz, t, generator)
                    norm = abs(x) + abs(y) + abs(z) + 4 * t * (gx + gy + gz)
                    _expm1(generator, norm, change, scratch)
                    _precede_with_flips(px, py, pz, change)
                    if changes.size:
                        for i in range(3):
                            for j in range(3):
                                changes[model, setting, qubit, i, j] = change[i, j]
                    trace = change[0, 0] + change[1, 1] + change[2, 2]
                    error_x = _twirled(change[0, 0], trace)
                    error_y = _twirled(change[1, 1], trace)
                    error_z = _twirled(change[2, 2], trace)
                errors[model, setting, qubit, 0] = max(1 - error_x - error_y - error_z, 0.0)
                errors[model, setting, qubit, 1] = error_x
                errors[model, setting, qubit, 2] = error_y
                errors[model, setting, qubit, 3] = error_z


@inlined
def _fill_generator(x: float, y: float, z: float, gx: float, gy: float, gz: float, t: float, generator: Array) -> None:
    """The cross product with the angles (x, y, z), and on the diagonal each axis's decay by flips about the others."""
    generator[0, 0] = -4 * t * (gy + gz)
    generator[1, 1] = -4 * t * (gx + gz)
    generator[2, 2] = -4 * t * (gx + gy)
    generator[2, 1] = x
    generator[1, 2] = -x
    generator[0, 2] = y
    generator[2, 0] = -y
    generator[1, 0] = z
    generator[0, 1] = -z


@inlined
def _precede_with_flips(px: float, py: float, pz: float, change: Array) -> None:
    """B → B diag(1 − shrink), where each axis shrinks by twice the probability of a flip about the others."""
    for j, shrink in enumerate((2 * (py + pz), 2 * (px + pz), 2 * (px + py))):
        for i in range(3):
            change[i, j] *= 1 - shrink
        change[j, j] -= shrink


@inlined
def _twirled(diagonal: float, trace: float) -> float:
    """P_j = ¼(2 D_jj − tr D)."""
    probability = (2 * diagonal - trace) / 4
    return probability * (probability > _ROUNDING * abs(trace))


@kernel
def _expm1(exponent: Array, norm: float, change: Array, scratch: Array) -> None:
    """change = exp(exponent) − 1, by a Taylor series for a small step and then doubling: D → 2D + D²."""
    _, binary_digits = math.frexp(norm)
    halvings = min(max(binary_digits + _SPARE_HALVINGS, 0), _MOST_HALVINGS)
    step = 0.5**halvings
    change[:, :] = 0.0
    for order in range(_TAYLOR_ORDER, 0, -1):
        _multiply_add(exponent, change, 1.0, step / order, scratch)
    for _ in range(halvings):
        _multiply_add(change, change, 2.0, 1.0, scratch)


@kernel
def _multiply_add(a: Array, d: Array, times: float, scale: float, scratch: Array) -> None:
    """d = scale · (times · a + a d). The two may be the same matrix."""
    for i in range(3):
        for j in range(3):
            scratch[i, j] = times * a[i, j] + a[i, 0] * d[0, j] + a[i, 1] * d[1, j] + a[i, 2] * d[2, j]
    for i in range(3):
        for j in range(3):
            d[i, j] = scale * scratch[i, j]
