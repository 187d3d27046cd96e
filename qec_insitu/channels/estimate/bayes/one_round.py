"""The likelihood of a single round for every particle: the closed loop's innermost step.

Under independent X errors that are alike on all qubits, it is a polynomial in their probability P, and runs on the
vector units. Any other model takes the general likelihood.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.space import ChannelSpace
from qec_insitu.channels.model.channels import has_only_flips, is_timed, rotation_axes
from qec_insitu.channels.model.codes import syndrome_bits
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.qubit import (
    FIXED,
    FLIP_TERMS,
    LIKELIHOOD_ROW,
    PROBABILITY_ROW,
    WORK_ROWS,
    flip_likelihoods,
    pauli_errors,
)
from qec_insitu.channels.model.settings import Rotation, Settings
from qec_insitu.errors import InputError

_LONGEST_POLYNOMIAL = 64
"""Qubits. The polynomial is summed without logarithms, so its powers of P must not underflow."""
_ROUNDS_PER_LOGARITHM = 8
"""A logarithm costs more than a round, and the product of so few cannot underflow where the posterior has weight."""
_CACHED_SYNDROMES = 4096
_NO_FLIP_OF_ONE_QUBIT = np.array([1.0, 0.0])
"""The patterns by weight whose likelihood is 1 − P."""


class OneRound:
    """Methods take the particles as columns[parameter, particle], and always `particles` of them."""

    def __init__(self, likelihood: Likelihood, space: ChannelSpace, particles: int) -> None:
        self._likelihood = likelihood
        self._space = space
        self._is_timed = is_timed(space.channel)
        self._rotates = bool(rotation_axes(space.channel))
        self.is_polynomial = (
            has_only_flips(space.channel)
            and space.qubits_alike
            and not likelihood.exact
            and likelihood.code.qubits <= _LONGEST_POLYNOMIAL
        )
        # The kernel's arguments are made once, since a round has no time to allocate.
        self._rows = np.array([space.terms.index(term) if term in space.terms else FIXED for term in FLIP_TERMS])
        fixed_values = space.physics_at(np.zeros(len(space.names)))[0, FLIP_TERMS]
        self._fixed = np.repeat(fixed_values[:, None], particles, axis=1)
        self._work = np.empty((WORK_ROWS, particles))
        self._result = self._work[LIKELIHOOD_ROW]
        self._patterns_of = lru_cache(maxsize=_CACHED_SYNDROMES)(self._count_patterns)

    def bits(self, syndrome: str) -> Array:
        """[1, stabilizer]."""
        width = len(self._likelihood.code.stabilizers)
        if not isinstance(syndrome, str) or len(syndrome) != width or syndrome.strip("01"):
            raise InputError(f"a syndrome of this code is text of {width} bits, 0 or 1, not {syndrome!r}.")
        return syndrome_bits([syndrome], width)

    def setting(self, tau: float | None, omega_c: Rotation) -> Settings:
        """The controls as the channel feels them."""
        return self.as_felt(Settings.one(tau, omega_c))

    def as_felt(self, settings: Settings) -> Settings:
        return settings.acting_on(self._space.channel, self._likelihood.code.qubits)

    def likelihoods(self, columns: Array, syndrome: str, tau: float | None, omega_c: Rotation) -> Array:
        """[particle]. The next call may overwrite it."""
        if self._suits_kernel(tau, omega_c) and isinstance(syndrome, str):
            self._run_kernel(columns, tau, omega_c, self._patterns_of(syndrome))
            return self._result
        physics = self._space.physics(columns.T)
        bits = self.bits(syndrome)
        logs = self._likelihood.log_rows(physics, self.setting(tau, omega_c), np.zeros(1, int), bits)
        return np.exp(logs[:, 0])

    def log_likelihoods(self, columns: Array, rounds: Mapping[tuple[str, Any, Any], int]) -> Array:
        """[particle], of how often each (syndrome, tau, omega_c) came."""
        logs = np.zeros(columns.shape[1])
        product = np.ones(columns.shape[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            for index, (kind, count) in enumerate(rounds.items(), start=1):
                likelihoods = self.likelihoods(columns, *kind)
                if count > 1:
                    logs += count * np.log(likelihoods)
                else:
                    product *= likelihoods
                if index % _ROUNDS_PER_LOGARITHM == 0:
                    logs += np.log(product)
                    product[:] = 1
            return np.asarray(logs + np.log(product))

    def errors(self, columns: Array, tau: float | None, omega_c: Rotation) -> Array:
        """[Pauli, particle], for qubits that are alike. Rows that are all zero may be left out at the end."""
        if self._suits_kernel(tau, omega_c):
            self._run_kernel(columns, tau, omega_c, _NO_FLIP_OF_ONE_QUBIT)
            return np.array([self._result, self._work[PROBABILITY_ROW]])
        return pauli_errors(self._space.physics(columns.T), self.setting(tau, omega_c))[:, 0, 0].T

    def _count_patterns(self, syndrome: str) -> Array:
        """[weight]: how many patterns of that many flips give the syndrome."""
        return self._likelihood.trellis.flip_counts(self.bits(syndrome)[0])

    def _suits_kernel(self, tau: float | None, omega_c: Rotation) -> bool:
        """Whether the controls are plain, valid numbers. The general path takes the others, or says what is wrong."""
        if not self.is_polynomial or not isinstance(omega_c, float | int) or not math.isfinite(omega_c):
            return False
        if tau is None:
            return not self._is_timed
        return isinstance(tau, float | int) and 0 <= tau < math.inf

    def _run_kernel(self, columns: Array, tau: Any, omega_c: Any, patterns: Array) -> None:
        control = float(omega_c) if self._rotates else 0.0
        flip_likelihoods(columns, self._rows, self._fixed, float(tau or 0), control, patterns, self._work)
