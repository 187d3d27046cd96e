"""The syndrome likelihood of any stabilizer code under any channel, for many parameter values at once."""

from functools import cached_property, lru_cache

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.errors import warn
from qec_insitu.model.channels import TURNS, Channel
from qec_insitu.model.codes import Code, pauli_numbers, syndrome_numbers
from qec_insitu.model.coherence import Coherences, check_exact_size
from qec_insitu.model.physics import has_pairs, rotation_axes
from qec_insitu.model.qubit import bloch_matrices, pair_errors, pauli_errors
from qec_insitu.model.settings import Settings
from qec_insitu.model.trellis import Trellis

_TABLE_STABILIZERS = 10
_WINDOW = 6
DETECTABLE = 9.0
"""The χ² between exact and twirled probabilities at which data tell them apart: three standard deviations."""

_coherences = lru_cache(maxsize=16)(Coherences)


class Likelihood:
    """Methods take physics[model, qubit, Term], and settings as the channel feels them."""

    def __init__(self, code: Code, channel: Channel, exact: bool = False) -> None:
        if exact:
            check_exact_size(code)
        self.code, self.channel = code, channel
        self.exact = exact and bool(rotation_axes(channel))
        self.trellis = Trellis(code, has_pairs(channel))

    @property
    def tabulated(self) -> bool:
        """Whether the syndromes are few enough to work with them all."""
        return len(self.code.stabilizers) <= _TABLE_STABILIZERS

    @cached_property
    def windows(self) -> list[tuple[int, "Likelihood"]]:
        """Overlapping runs of stabilizers, each a small code itself, and where they start. A small code is its own."""
        if self.tabulated:
            return [(0, self)]
        stabilizers, last = self.code.stabilizers, len(self.code.stabilizers) - _WINDOW
        starts = [*range(0, last, _WINDOW // 2), last]
        return [(start, Likelihood(Code(stabilizers[start : start + _WINDOW]), self.channel)) for start in starts]

    def errors(self, physics: Array, settings: Settings) -> Array:
        """[model, setting, column, outcome], as the trellis takes them."""
        errors = pauli_errors(physics, settings)
        if not has_pairs(self.channel):
            return errors
        pair = pair_errors(physics, settings)[..., None, None]
        return np.concatenate([errors, np.array([1.0, 0, 0, 0]) + pair * np.array([-1.0, 1, 0, 0])], axis=2)

    def table(self, physics: Array, settings: Settings) -> Array:
        """[model, setting, syndrome]."""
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
        return _coherences(self.code).correction(bloch_matrices(physics, settings))

    @cached_property
    def twirl_is_checkable(self) -> bool:
        """Whether this is a twirl that may differ from the exact likelihood, and small enough to find out."""
        size = max(self.code.qubits, len(self.code.stabilizers))
        return bool(rotation_axes(self.channel)) and not self.exact and size <= limits.EXACT_QUBITS.most

    def twirl_distance(self, physics: Array, settings: Settings) -> tuple[Array, float]:
        """The χ² that one round at each setting holds against the twirl, and the largest error in a probability."""
        if not self.twirl_is_checkable:
            # Coherences need two kinds of Pauli on some qubit; a repetition code of any length has none.
            kinds = sum((pauli_numbers(self.code) == pauli).any(axis=0) for pauli in (1, 2, 3))
            if not self.exact and np.max(kinds) > 1 and (physics[:, TURNS] != settings.omega_c).any():
                warn(f"{self.code.name} is too large to work out how far the Pauli twirl is from a coherent rotation.")
            return np.zeros(len(settings)), 0.0
        error = self.twirl_error(physics[None], settings)[0]
        twirled = self.table(physics[None], settings)[0]
        return (error**2 / np.maximum(twirled, 1e-15)).sum(axis=1), float(abs(error).max())

    def warn_of_twirl(self, physics: Array, settings: Settings, rounds: Array | int) -> None:
        """Warns if so many rounds at each setting can tell the twirl from the whole channel."""
        distance, largest = self.twirl_distance(physics, settings)
        if (chi2 := float((distance * rounds).sum())) > DETECTABLE:
            warn(
                f"the Pauli twirl is off by up to {largest:.2g} in a syndrome's probability here, which is "
                f"{chi2**0.5:.1f} standard deviations at this many rounds. --exact keeps the coherences."
            )
