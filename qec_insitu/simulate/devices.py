"""Devices for the closed loop: the protocol that a lab implements, and two simulated ones."""

from typing import Protocol

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.errors import InputError
from qec_insitu.model.channels import TURNS, Channel, Term, as_channel
from qec_insitu.model.codes import Code, as_code, error_syndromes, syndrome_texts
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.physics import has_only_flips, has_pairs, physics_of, rotation_axes
from qec_insitu.model.qubit import flip_chance
from qec_insitu.model.settings import Rotation, Settings
from qec_insitu.simulate.circuits import round_circuit
from qec_insitu.simulate.noise import with_errors


class Device(Protocol):
    """What a lab implements to close the loop on real hardware."""

    def round(self, tau: float, omega_c: Rotation) -> str:
        """Lets the qubits evolve for `tau` under the counter-rotation, corrects them, and gives the syndrome.

        `omega_c` is a number if all qubits get one rotation about x; otherwise it is rows of (x, y, z), one for all
        qubits or one for each.
        """


class LikelihoodDevice:
    """Draws each syndrome from the twirled likelihood. With `drift`, rotation rates walk by that much a round."""

    def __init__(
        self, code: Code | str, channel: Channel | str, *, drift: float = 0.0, seed: int | None = None
    ) -> None:
        self._code, self._channel = as_code(code), as_channel(channel)
        self._likelihood = Likelihood(self._code, self._channel)
        self._rng = np.random.default_rng(parallel.root_seed(seed))
        self._physics = physics_of(self._channel, self._code.qubits)
        if not 0 <= drift < np.inf:
            raise InputError(f"drift must be 0 or more, not {drift}.")
        self._steps = drift * np.isin(range(3), rotation_axes(self._channel)) if drift else None
        self._plain = has_only_flips(self._channel) and len(self._physics) == 1 and bool(rotation_axes(self._channel))
        self._masks = [int(text, 2) for text in syndrome_texts(error_syndromes(self._code)[:, 1])]
        self._format = f"0{len(self._code.stabilizers)}b"

    def round(self, tau: float, omega_c: Rotation) -> str:
        if self._plain and isinstance(omega_c, float) and isinstance(tau, float) and tau >= 0:
            row = self._physics.item
            chance = flip_chance(row(Term.FLIP_X), row(Term.RATE_X) * tau, (row(Term.TURN_X) - omega_c) * tau)
            syndrome = self._flips(chance)
        else:
            setting = Settings.one(tau, omega_c).acting_on(self._channel, self._code.qubits)
            syndrome = self._errors(self._likelihood.errors(self._physics[None], setting)[0, 0])
        if self._steps is not None:
            self._physics[:, TURNS] += self._steps * self._rng.standard_normal((len(self._physics), 3))
        return syndrome

    def _flips(self, chance: float) -> str:
        syndrome, draw = 0, self._rng.random
        for mask in self._masks:
            if draw() < chance:
                syndrome ^= mask
        return format(syndrome, self._format)

    def _errors(self, errors: Array) -> str:
        return syndrome_texts(self._likelihood.trellis.draw(errors, self._rng)[None])[0]


class CircuitDevice(LikelihoodDevice):
    """Runs the code's Stim circuit for each round. It is slower, and shows that the other takes no shortcut."""

    def __init__(
        self, code: Code | str, channel: Channel | str, *, drift: float = 0.0, seed: int | None = None
    ) -> None:
        super().__init__(code, channel, drift=drift, seed=seed)
        self._plain, self._circuit = False, round_circuit(self._code)
        self._simulator = stim.FlipSimulator(batch_size=1, seed=int(self._rng.integers(2**63)))

    def _errors(self, errors: Array) -> str:
        pair = errors[-1, 1] if has_pairs(self._channel) else 0.0
        qubits = errors[: len(errors) - has_pairs(self._channel)]
        self._simulator.clear()
        self._simulator.do(with_errors(self._circuit, range(self._code.qubits), qubits, pair))
        return syndrome_texts(self._simulator.get_detector_flips().T)[0]


def true_physics(device: LikelihoodDevice) -> Array:
    """[qubit, Term]: a copy of what the device is just now, drift included."""
    return device._physics.copy()  # noqa: SLF001 (our own class)
