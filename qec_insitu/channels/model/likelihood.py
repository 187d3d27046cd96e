"""The syndrome likelihood of any stabilizer code under any channel, for many parameter values at once."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.channels.model.channels import TURNS, Channel, Term, has_pairs, rotation_axes
from qec_insitu.channels.model.codes import ERRORS, Code, pauli_numbers, syndrome_numbers
from qec_insitu.channels.model.coherence import Coherences, check_exact_size
from qec_insitu.channels.model.qubit import bloch_matrices, pair_errors, pauli_errors
from qec_insitu.channels.model.readout import has_readout, misread
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.model.trellis import Trellis
from qec_insitu.errors import warn

_TABLE_STABILIZERS = 10
"""A table of all syndromes doubles with each stabilizer. Beyond this, the syndromes that occur are scored singly."""
_WINDOW = 6
"""The stabilizers in a window. Wider windows see longer correlations, and have fewer rounds for each syndrome."""
_SMALLEST_EXPECTED = 1e-15
"""A floor under the probabilities that a χ² divides by, since the twirl may rule a syndrome out."""
DETECTABLE = 9.0
"""The χ² between exact and twirled probabilities at which data tell them apart: three standard deviations."""

_coherences = lru_cache(maxsize=16)(Coherences)

# The outcomes of a pair or a readout are laid out like a qubit's, with its one error in the place of X.
_UNTOUCHED = np.array([1.0, 0, 0, 0])
_FLIPPED = np.array([0, 1.0, 0, 0])


class TwirlDistance(NamedTuple):
    """How far the Pauli twirl is from the whole channel."""

    chi2: Array
    """[setting]: the χ² that one round holds against the twirl."""
    largest: float
    """The largest error in a syndrome's probability."""


class Likelihood:
    """Methods take physics[model, qubit, Term], and settings as the channel feels them."""

    def __init__(self, code: Code, channel: Channel, exact: bool = False) -> None:
        if exact:
            check_exact_size(code)
        self.code = code
        self.channel = channel
        self.exact = exact and bool(rotation_axes(channel))
        self.trellis = Trellis(code, has_pairs(channel), has_readout(channel))

    @property
    def tabulated(self) -> bool:
        """Whether the syndromes are few enough to work with them all."""
        return len(self.code.stabilizers) <= _TABLE_STABILIZERS

    @cached_property
    def windows(self) -> list[tuple[int, Likelihood]]:
        """Runs of stabilizers that overlap by half, each as its start and a code small enough to tabulate."""
        if self.tabulated:
            return [(0, self)]
        stabilizers = self.code.stabilizers
        last = len(stabilizers) - _WINDOW
        starts = [*range(0, last, _WINDOW // 2), last]
        return [(start, Likelihood(Code(stabilizers[start : start + _WINDOW]), self.channel)) for start in starts]

    def errors(self, physics: Array, settings: Settings) -> Array:
        """[model, setting, column, outcome], as the trellis takes them."""
        errors = pauli_errors(physics, settings)
        if not self.trellis.shared_columns:
            return errors
        probabilities = np.empty((*errors.shape[:2], self.trellis.shared_columns, 1))
        if has_pairs(self.channel):
            probabilities[:, :, 0, 0] = pair_errors(physics, settings)
        if has_readout(self.channel):
            probabilities[:, :, -1, 0] = physics[:, :1, Term.READOUT]
        return np.concatenate([errors, _UNTOUCHED + probabilities * (_FLIPPED - _UNTOUCHED)], axis=2)

    def table(self, physics: Array, settings: Settings) -> Array:
        """[model, setting, syndrome]: the probability of every syndrome."""
        table = self.trellis.table(self.errors(physics, settings))
        return np.maximum(table + self.twirl_error(physics, settings), 0) if self.exact else table

    def log_rows(self, physics: Array, settings: Settings, setting: Array, syndromes: Array) -> Array:
        """[model, row]: the log probability of each row's syndrome at its setting."""
        if not self.tabulated:
            return self.trellis.log_rows(self.errors(physics, settings), setting, syndromes)
        with np.errstate(divide="ignore"):
            return np.log(self.table(physics, settings)[:, setting, syndrome_numbers(syndromes)])

    def twirl_error(self, physics: Array, settings: Settings) -> Array:
        """[model, setting, syndrome]: exact less twirled probability."""
        error = _coherences(self.code).correction(bloch_matrices(physics, settings))
        return misread(error, physics[:, 0, Term.READOUT]) if has_readout(self.channel) else error

    @cached_property
    def twirl_is_checkable(self) -> bool:
        """Whether this is a twirl that may differ from the exact likelihood, and small enough to find out."""
        size = max(self.code.qubits, len(self.code.stabilizers))
        return bool(rotation_axes(self.channel)) and not self.exact and size <= limits.EXACT_QUBITS.most

    def twirl_distance(self, physics: Array, settings: Settings) -> TwirlDistance:
        """For one model's physics[qubit, Term]. Where it cannot be worked out it is given as 0, with a warning."""
        if not self.twirl_is_checkable:
            if not self.exact and _can_have_coherences(self.code) and (physics[:, TURNS] != settings.omega_c).any():
                warn(f"{self.code.name} is too large to work out how far the Pauli twirl is from a coherent rotation.")
            return TwirlDistance(np.zeros(len(settings)), 0.0)
        (error,) = self.twirl_error(physics[None], settings)
        (twirled,) = self.table(physics[None], settings)
        chi2 = (error**2 / np.maximum(twirled, _SMALLEST_EXPECTED)).sum(axis=1)
        return TwirlDistance(chi2, float(abs(error).max()))

    def warn_of_twirl(self, physics: Array, settings: Settings, rounds: Array | int) -> None:
        """Warns if these rounds at each setting can tell the twirl from the whole channel."""
        distance = self.twirl_distance(physics, settings)
        chi2 = float((distance.chi2 * rounds).sum())
        if chi2 > DETECTABLE:
            warn(
                f"the Pauli twirl is off by up to {distance.largest:.2g} in a syndrome's probability here, which is "
                f"{chi2**0.5:.1f} standard deviations at this many rounds. --exact keeps the coherences."
            )


def _can_have_coherences(code: Code) -> bool:
    """They need two kinds of Pauli on some qubit. A repetition code of any length has none."""
    kinds_by_qubit = sum((pauli_numbers(code) == pauli).any(axis=0) for pauli in ERRORS)
    return bool(np.max(kinds_by_qubit) > 1)
