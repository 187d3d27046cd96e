"""Devices for the closed loop: the protocol that a lab implements, and two simulated ones."""

import math
from typing import Protocol

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.model.channels import (
    TURNS,
    Channel,
    Term,
    as_channel,
    has_only_flips,
    physics_of,
    rotation_axes,
)
from qec_insitu.channels.model.codes import PAULI_X, Code, as_code, error_syndromes, syndrome_texts
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.qubit import flip_probability
from qec_insitu.channels.model.settings import Rotation, Settings
from qec_insitu.channels.simulate.circuits import round_circuit, with_errors
from qec_insitu.errors import InputError

_AXES = 3
_STIM_SEEDS = 2**63
"""Stim's seed is drawn from the device's own generator, below this."""


class Device(Protocol):
    """What a lab implements to close the loop on real hardware."""

    def round(self, tau: float, omega_c: Rotation) -> str:
        """Lets the qubits evolve under the counter-rotation, measures the stabilizers, and corrects the errors.

        Args:
            tau: The round's length, in any one unit of time.
            omega_c: The counter-rotation, in radians per unit of time. It is a number if all qubits get one rotation
                about x; otherwise it is rows of (x, y, z), one for all qubits or one for each.

        Returns:
            The syndrome, as text of 0 and 1 with the first stabilizer first.
        """


class LikelihoodDevice:
    """A simulated device that draws each syndrome from the twirled likelihood.

    Args:
        code: The code, or its name.
        channel: The device's true noise, or a channel's name. A parameter that is not set is 0.
        drift: The standard deviation of the step that each of the channel's rotation rates takes after each round,
            in radians per unit of time.
        seed: Makes the syndromes and the drift repeatable.

    Raises:
        InputError: `drift` is negative or not finite, or a list of the channel's does not fit the code's qubits.

    Examples:
        >>> from qec_insitu import BitFlip
        >>> device = LikelihoodDevice("repetition:3", BitFlip(omega=1.0), seed=1)
        >>> device.round(tau=0.7, omega_c=1.0)  # The control cancels the rotation.
        '00'
    """

    def __init__(
        self, code: Code | str, channel: Channel | str, *, drift: float = 0.0, seed: int | None = None
    ) -> None:
        self._code = as_code(code)
        self._channel = as_channel(channel)
        self._likelihood = Likelihood(self._code, self._channel)
        self._rng = np.random.default_rng(parallel.root_seed(seed))
        self._physics = physics_of(self._channel, self._code.qubits)
        if not 0 <= drift < np.inf:
            raise InputError(f"drift must be 0 or more, not {drift}.")
        axes = rotation_axes(self._channel)
        self._drift_by_axis = drift * np.isin(range(_AXES), axes) if drift else None

        # A round is the closed loop's innermost step. Where all qubits flip alike, a shortcut does without arrays.
        self._has_shortcut = has_only_flips(self._channel) and len(self._physics) == 1 and bool(axes)
        self._flip_masks = [int(text, 2) for text in syndrome_texts(error_syndromes(self._code)[:, PAULI_X])]
        self._syndrome_format = f"0{len(self._code.stabilizers)}b"

    def round(self, tau: float, omega_c: Rotation) -> str:
        """Simulates one round, and then lets the rotation drift.

        Args:
            tau: The round's length, in any one unit of time.
            omega_c: The counter-rotation, in radians per unit of time. It is a number or a list by qubit, about x; or
                rows of (x, y, z), one for all qubits or one for each.

        Returns:
            The syndrome, as text of 0 and 1 with the first stabilizer first.

        Raises:
            InputError: `tau` is negative, or `omega_c` does not fit the code's qubits.
        """
        if self._has_shortcut and isinstance(omega_c, float) and _are_valid(tau, omega_c):
            term = self._physics.item
            probability = flip_probability(
                term(Term.FLIP_X), term(Term.RATE_X) * tau, (term(Term.TURN_X) - omega_c) * tau
            )
            syndrome = self._draw_flips(probability)
        else:
            setting = Settings.one(tau, omega_c).acting_on(self._channel, self._code.qubits)
            syndrome = self._draw_errors(self._likelihood.errors(self._physics[None], setting)[0, 0])
        if self._drift_by_axis is not None:
            self._physics[:, TURNS] += self._drift_by_axis * self._rng.standard_normal((len(self._physics), _AXES))
        return syndrome

    def _draw_flips(self, probability: float) -> str:
        """A syndrome when each qubit flips with this probability."""
        uniform = self._rng.random
        syndrome = 0
        for mask in self._flip_masks:
            if uniform() < probability:
                syndrome ^= mask
        return format(syndrome, self._syndrome_format)

    def _draw_errors(self, errors: Array) -> str:
        """A syndrome under errors[column, outcome], as the trellis takes them."""
        bits = self._likelihood.trellis.draw(errors, self._rng)
        return syndrome_texts(bits[None])[0]


class CircuitDevice(LikelihoodDevice):
    """A simulated device that runs the code's Stim circuit for each round.

    It is slower than `LikelihoodDevice`, and is there to check it.

    Args:
        code: The code, or its name.
        channel: The device's true noise, or a channel's name. A parameter that is not set is 0.
        drift: The standard deviation of the step that each of the channel's rotation rates takes after each round,
            in radians per unit of time.
        seed: Makes the syndromes and the drift repeatable.

    Raises:
        InputError: `drift` is negative or not finite, or a list of the channel's does not fit the code's qubits.
    """

    def __init__(
        self, code: Code | str, channel: Channel | str, *, drift: float = 0.0, seed: int | None = None
    ) -> None:
        super().__init__(code, channel, drift=drift, seed=seed)
        self._has_shortcut = False
        self._circuit = round_circuit(self._code, readout=self._physics.item(0, Term.READOUT))
        self._simulator = stim.FlipSimulator(batch_size=1, seed=int(self._rng.integers(_STIM_SEEDS)))

    def _draw_errors(self, errors: Array) -> str:
        errors, pair = self._likelihood.trellis.split(errors)
        self._simulator.clear()
        self._simulator.do(with_errors(self._circuit, range(self._code.qubits), errors, pair))
        return syndrome_texts(self._simulator.get_detector_flips().T)[0]


def _are_valid(tau: float, omega_c: float) -> bool:
    """If not, the general path says why."""
    return isinstance(tau, float) and 0 <= tau < math.inf and math.isfinite(omega_c)


def true_physics(device: LikelihoodDevice) -> Array:
    """[qubit, Term]: a copy of what the device is just now, drift included."""
    return device._physics.copy()  # noqa: SLF001 (our own class)
