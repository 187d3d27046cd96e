"""The likelihood of a single round for every particle: the closed loop's innermost step.

Under independent X errors that are alike on all qubits, it is a polynomial in their probability P, and runs on the
vector units. Any other model takes the general likelihood.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.compiled import inlined, vector_kernel
from qec_insitu.errors import InputError
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.model.channels import Term
from qec_insitu.model.codes import syndrome_bits
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.physics import has_only_flips, is_timed, rotation_axes
from qec_insitu.model.qubit import pauli_errors
from qec_insitu.model.settings import Rotation, Settings

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9, -1, -1))
_EXPM1 = tuple(1 / math.factorial(k) for k in range(11, 0, -1))
_LONGEST_POLYNOMIAL = 64


class OneRound:
    """Methods take the particles as columns[parameter, particle]."""

    def __init__(self, likelihood: Likelihood, space: ChannelSpace, particles: int) -> None:
        self._likelihood, self._space, channel = likelihood, space, space.channel
        self._fast = has_only_flips(channel) and space.alike and not likelihood.exact
        self._fast &= likelihood.code.qubits <= _LONGEST_POLYNOMIAL
        self._timed, self._rotates = is_timed(channel), bool(rotation_axes(channel))
        terms = (Term.FLIP_X, Term.RATE_X, Term.TURN_X)
        self._rows = np.array([space.terms.index(term) if term in space.terms else -1 for term in terms])
        self._fixed = np.repeat(space.physics(np.zeros((1, len(space.names))))[0, 0, terms, None], particles, axis=1)
        self._scratch = np.empty((3, particles))
        self._result = self._scratch[2]
        self._polynomial = lru_cache(maxsize=4096)(lambda s: likelihood.trellis.flip_counts(self.bits(s)[0]))

    def bits(self, syndrome: str) -> Array:
        width = len(self._likelihood.code.stabilizers)
        if not isinstance(syndrome, str) or len(syndrome) != width or syndrome.strip("01"):
            raise InputError(f"a syndrome of this code is text of {width} bits, 0 or 1, not {syndrome!r}.")
        return syndrome_bits([syndrome], width)

    def setting(self, tau: float | None, omega_c: Rotation) -> Settings:
        return Settings.one(tau, omega_c).acting_on(self._space.channel, self._likelihood.code.qubits)

    def likelihoods(self, columns: Array, syndrome: str, tau: float | None, omega_c: Rotation) -> Array:
        """Valid until the next call."""
        if self._is_plain(tau, omega_c) and isinstance(syndrome, str):
            self._run(columns, tau, omega_c, self._polynomial(syndrome))
            return self._result
        physics, bits = self._space.physics(columns.T), self.bits(syndrome)
        return np.exp(self._likelihood.log_rows(physics, self.setting(tau, omega_c), np.zeros(1, int), bits)[:, 0])

    def errors(self, columns: Array, tau: float | None, omega_c: Rotation) -> Array:
        """[Pauli, particle], for qubits that are alike. Rows that are all zero may be left out at the end."""
        if self._is_plain(tau, omega_c):
            self._run(columns, tau, omega_c, np.array([1.0, 0.0]))
            return np.array([self._result, self._scratch[0]])
        return pauli_errors(self._space.physics(columns.T), self.setting(tau, omega_c))[:, 0, 0].T

    def _is_plain(self, tau: float | None, omega_c: Rotation) -> bool:
        if not self._fast or not isinstance(omega_c, float | int) or not math.isfinite(omega_c):
            return False
        return (isinstance(tau, float | int) and 0 <= tau < math.inf) or (tau is None and not self._timed)

    def _run(self, columns: Array, tau: Any, omega_c: Any, polynomial: Array) -> None:
        control = float(omega_c) if self._rotates else 0.0
        _flip_likelihoods(columns, self._rows, self._fixed, float(tau or 0), control, polynomial, self._scratch)


@inlined
def _sine_squared(x: float) -> float:
    # The C library's functions would stop the loop from being vectorized; these series are as accurate.
    r = x - math.pi * np.rint(x / math.pi)
    series = 0.0
    for coefficient in _SINE:
        series = series * (r * r) + coefficient
    return (r * series) ** 2


@inlined
def _decay(x: float) -> float:
    """exp(−x) − 1, for x ≥ 0."""
    small, series = -min(x, 40.0) / 64, 0.0
    for coefficient in _EXPM1:
        series = (series + coefficient) * small
    for _ in range(6):
        series *= 2 + series
    return series


@vector_kernel
def _flip_likelihoods(
    columns: Array, rows: Array, fixed: Array, tau: float, omega_c: float, polynomial: Array, scratch: Array
) -> None:
    """Leaves P in scratch[0], and Σ_w polynomial[w] P^w (1 − P)^(n − w) in scratch[2]."""
    flip = columns[rows[0]] if rows[0] >= 0 else fixed[0]
    gamma = columns[rows[1]] if rows[1] >= 0 else fixed[1]
    omega = columns[rows[2]] if rows[2] >= 0 else fixed[2]
    chance, power, total = scratch[0], scratch[1], scratch[2]
    for i in range(len(chance)):
        chance[i] = flip[i] - (0.5 - flip[i]) * _decay(4 * tau * gamma[i])
    for i in range(len(chance)):
        chance[i] += (1 - 2 * chance[i]) * _sine_squared((omega[i] - omega_c) * (tau / 2))
    power[:] = 1.0
    total[:] = polynomial[0]
    for patterns in polynomial[1:]:
        for i in range(len(chance)):
            power[i] *= chance[i]
            total[i] = total[i] * (1 - chance[i]) + patterns * power[i]
