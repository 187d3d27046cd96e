"""A simulated chip whose controls drift. Stim samples a circuit for each setting."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.dem.faults import flip_matrix, has_effect
from qec_insitu.dem.instructions import instructions, layers_of, qubits_of, targets_of
from qec_insitu.dem.stim_files import error_model, read_circuit
from qec_insitu.dem.text import ErrorList
from qec_insitu.errors import InputError, whole
from qec_insitu.files.outputs import PathLike
from qec_insitu.steering.controls import Gate

DRIFTS = ("walk", "sine", "none")

_FLOORS = {"DEPOLARIZE1": 5e-4, "DEPOLARIZE2": 3e-3, "measure": 7e-3, "reset": 2e-3}
"""Median errors, near those of good superconducting chips."""
_IDLE = 4e-3
_SPREAD_OF_FLOORS = 0.3
_SPREAD_OF_PACES = 0.5
"""Standard deviations of logarithms."""
_WRONG_CURVATURE = 3
"""The true curvatures are up to this factor from those that the scales give."""
_WALK = 0.05
"""Widths in an epoch."""
_PERIOD = 150
"""Epochs."""
_LARGEST_ERROR = 0.5
_FAINT = 1e-7
"""An error so rare that all else is linear in it."""


class DriftingDevice:
    """A chip with controls on every gate, measurement and reset, to try `Steering` on.

    A gate's error is its floor, plus curvature × (value − optimum)² for each of its controls, up to one half. Qubits
    also depolarize while others are measured, which no control mends. A control's *width* is the distance from the
    optimum that, if all the gate's controls had theirs, would double its error.

    Args:
        circuit: Any circuit with detectors, or its file. Its own noise is dropped.
        each: The number of controls on each gate.
        drift: How the optima move: "walk" by 0.05 widths in an epoch, "sine" by a width either way in 150 epochs, or
            "none".
        speed: A factor on that pace.
        offset: How many widths the optima are from the starting values, as a standard deviation.
        seed: Makes the chip and its shots repeatable.

    Attributes:
        circuit: With no noise.
        controls: The table that `Steering` takes. Its scales are only roughly right.
        optimum: The best value of each control now. Change it to make a jump.
        idle: The error of each qubit while others are measured.

    Raises:
        InputError: The circuit has no detectors that an error flips, or an argument is out of range.
    """

    def __init__(
        self,
        circuit: stim.Circuit | PathLike,
        *,
        each: int = 3,
        drift: str = "walk",
        speed: float = 1.0,
        offset: float = 0.0,
        seed: int | None = None,
    ) -> None:
        if drift not in DRIFTS:
            raise InputError(f"the drift is {', '.join(DRIFTS)}, not {drift!r}.")
        if not (0 <= speed < math.inf and 0 <= offset < math.inf):
            raise InputError(f"speed and offset must be finite and not negative, not {speed:g} and {offset:g}.")
        self.circuit = read_circuit(circuit).without_noise()
        self._drift, self._speed, self._each, self._epoch = drift, speed, whole("each", each), 0
        self._rng = rng = np.random.default_rng(parallel.root_seed(seed))
        self._template = _Template(self.circuit)
        gates = self._template.gates
        self.idle = np.full(self.circuit.num_qubits, _IDLE)
        self._floor = np.array(list(gates.values())) * rng.lognormal(0, _SPREAD_OF_FLOORS, len(gates))
        self._reach = self._template.reach()
        if not self._reach.nnz:
            raise InputError("no error of the circuit's gates flips a detector, so there is nothing to steer by.")

        count = len(gates) * self._each
        scale = 10 ** rng.uniform(-3, 2, count)  # Laboratories mix volts, radians and megahertz.
        start = scale * rng.uniform(-20, 20, count)
        doubling = scale * _WRONG_CURVATURE ** rng.uniform(-0.5, 0.5, count)
        self._curvature = self._floor.repeat(self._each) / doubling**2
        self._width = doubling / math.sqrt(self._each)
        self._pace, self._phase = rng.lognormal(0, _SPREAD_OF_PACES, count), rng.uniform(0, 2 * math.pi, count)
        self.optimum = start + offset * self._width * rng.standard_normal(count)
        rows = [
            (f"{gate}_{'_'.join(map(str, qubits))}.{number}", gate, " ".join(map(str, qubits)))
            for gate, qubits in gates
            for number in range(self._each)
        ]
        self.controls = pd.DataFrame(rows, columns=["name", "gate", "qubits"]).assign(value=start, scale=scale)

    def run(self, settings: Any, shots: int) -> Array:
        """Runs one epoch, after which the optima drift.

        Args:
            settings: [setting, control].
            shots: For each setting.

        Returns:
            The detection events, as bits: [setting, shot, detector].
        """
        seeds = self._rng.integers(2**63, size=len(settings)).tolist()
        dets = [
            self._template.filled(errors).compile_detector_sampler(seed=seed).sample(whole("shots", shots))
            for errors, seed in zip(self._errors(settings), seeds, strict=True)
        ]
        self._epoch += 1
        if self._drift == "walk":
            self.optimum += _WALK * self._speed * self._pace * self._width * self._rng.standard_normal(len(self._pace))
        elif self._drift == "sine":
            before, now = (2 * math.pi * self._speed * epoch / _PERIOD for epoch in (self._epoch - 1, self._epoch))
            self.optimum += self._width * (np.sin(now + self._phase) - np.sin(before + self._phase))
        return np.array(dets)

    def excess(self, settings: Any) -> float:
        """How far some settings are from a perfect calibration now.

        Args:
            settings: [setting, control], or one value for each control.

        Returns:
            Their expected detection events over those at the optimum, less one.
        """
        ran, least = (-np.expm1(-self._reach @ self._errors(each).T).mean() for each in (settings, self.optimum))
        return float(ran / least - 1)

    def noisy_circuit(self, values: Any) -> stim.Circuit:
        """The circuit as it would run now.

        Args:
            values: One for each control.

        Returns:
            It, with the noise that those give.
        """
        return self._template.filled(self._errors(values)[0])

    def _errors(self, settings: Any) -> Array:
        """[setting, slot]."""
        values = np.atleast_2d(np.asarray(settings, float))
        if values.shape[1:] != self.optimum.shape:
            raise InputError(f"a setting needs a value for each of {len(self.optimum):,} controls.")
        gates = np.minimum(self._floor + self._added(values - self.optimum), _LARGEST_ERROR)
        return np.hstack([np.tile(self.idle, (len(values), 1)), gates])

    def _added(self, miss: Array) -> Array:
        """[setting, gate]: the error that miss[setting, control] adds."""
        return np.asarray((self._curvature * miss**2).reshape(len(miss), -1, self._each).sum(axis=2))


class _Template:
    """A circuit's text with a *slot* for each error: the qubits' idling first, and then the gates.

    Attributes:
        gates: The median floor of each, in the order of their slots.
    """

    def __init__(self, circuit: stim.Circuit) -> None:
        self._circuit = circuit
        acting = filter(has_effect, instructions(circuit))
        self._qubits = {qubit for each in acting for qubit in qubits_of(each.targets_copy())}
        self._slots: dict[Gate, int] = {}
        self._first_slot = circuit.num_qubits
        self.gates: dict[Gate, float] = {}
        self._text = "\n".join(self._lines(circuit))

    def filled(self, errors: Array) -> stim.Circuit:
        return stim.Circuit(self._text.format(*(f"({error:.7g})" for error in errors.tolist())))

    def reach(self) -> scipy.sparse.csr_array:
        """[detector, slot]: the detector's attenuation for each unit of that error, from Stim's own analysis."""
        slots, detectors = self._first_slot + len(self.gates), self._circuit.num_detectors
        tagged = stim.Circuit(self._text.format(*(f"[{slot}]({_FAINT})" for slot in range(slots))))
        errors = ErrorList.of(error_model(tagged))
        flips = flip_matrix(errors.targets, detectors, self._circuit.num_observables)[:, :detectors]
        places = (np.arange(len(errors)), np.array(errors.tags, int))
        return scipy.sparse.csr_array(
            flips.T @ scipy.sparse.csr_array((2 * errors.probabilities / _FAINT, places), (len(errors), slots))
        )

    def _lines(self, circuit: stim.Circuit) -> Iterator[str]:
        for item in circuit:
            if isinstance(item, stim.CircuitRepeatBlock):
                yield from (f"REPEAT {item.repeat_count} {{{{", *self._lines(item.body_copy()), "}}")
            elif has_effect(item):
                for layer in layers_of(item):
                    yield from self._noisy(layer)
            else:
                yield str(item).replace("{", "{{").replace("}", "}}")

    def _noisy(self, layer: stim.CircuitInstruction) -> Iterator[str]:
        gate = stim.gate_data(layer.name)
        if not gate.produces_measurements:
            yield str(stim.CircuitInstruction(layer.name, layer.targets_copy()))
        for group in layer.target_groups():
            qubits = qubits_of(group)
            is_directed = gate.is_two_qubit_gate and not gate.is_symmetric_gate
            own = (layer.name, tuple(qubits if is_directed else sorted(set(qubits))))
            targets = str(stim.CircuitInstruction(layer.name, targets_of(layer, [group]))).partition(" ")[2]
            if gate.produces_measurements:
                yield f"{layer.name}{self._slot(own, 'measure')} {targets}"
            elif gate.is_reset:
                yield f"{'Z' if layer.name == 'RX' else 'X'}_ERROR{self._slot(own, 'reset')} {targets}"
            elif len(qubits) == len(group) and (gate.is_single_qubit_gate or gate.is_two_qubit_gate):
                yield f"DEPOLARIZE{len(qubits)}{self._slot(own, f'DEPOLARIZE{len(qubits)}')} {targets}"
        if gate.produces_measurements:
            waiting = self._qubits.difference(qubits_of(layer.targets_copy()))
            yield from (f"DEPOLARIZE1{{{qubit}}} {qubit}" for qubit in sorted(waiting))

    def _slot(self, gate: Gate, kind: str) -> str:
        self.gates[gate] = _FLOORS[kind]
        return f"{{{self._slots.setdefault(gate, self._first_slot + len(self._slots))}}}"
