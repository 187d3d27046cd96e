"""A chip's noise, and how it is put on a circuit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.operations import (
    ChipOperation,
    CircuitOperations,
)
from qec_insitu.dem.origin import Uncertainty
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.device.effects import Effects
from qec_insitu.device.gates.assignment import rates_for
from qec_insitu.device.gates.rates import CircuitRates, OperationRates
from qec_insitu.device.gates.writing import with_noise
from qec_insitu.device.model import NoiseModel, with_origin, with_rates
from qec_insitu.device.states import HiddenState
from qec_insitu.device.twin import Twin


@dataclass(frozen=True, eq=False)
class ChipNoise:
    """The rates of a chip's operations, its hidden states, and how they compared with the shots."""

    rates: OperationRates
    states: Sequence[HiddenState]
    """Their effects have the names of `Effects.on_chip`."""
    qubits: Sequence[str]
    """The names of the qubits that the states number."""
    p_value: float = 1.0
    dispersion: float = 1.0
    """The factor by which the misfit has widened the variances."""
    events: Mapping[str, float] = field(default_factory=dict)
    """By experiment: its mean number of detection events, over that of the model's samples."""

    def on(
        self, circuit: stim.Circuit, operations: CircuitOperations, rounds: int | None = None
    ) -> tuple[NoiseModel, list[ChipOperation]]:
        """The circuit's noise model, and the operations whose rates were guessed."""
        rates, guessed = rates_for(self.rates, operations.components)
        noisy = with_noise(circuit, operations.table, operations.shares @ rates.attenuation)
        structure = CircuitStructure(noisy, rounds)
        mechanisms = structure.mechanisms
        written = mechanisms.error_list(mechanisms.given)
        model = NoiseModel(written.dem(), noisy)
        if self.states:
            rounds = rounds or structure.layout.rounds
            states = self._states_on(Effects.of(circuit, rounds, operations.table), operations.names)
            model = Twin(noisy, states, errors=model.errors, rounds=rounds)
        uncertainty = _uncertainty(operations, rates, mechanisms, mechanisms.owners_of(written))
        return with_rates(with_origin(model, model.origin, uncertainty), CircuitRates(operations, rates)), guessed

    def _states_on(self, effects: Effects, names: Mapping[int, str]) -> list[HiddenState]:
        """An effect that a state has not been seen to have, as at a new gate of its qubit, gets that state's median."""
        index = {names[qubit]: qubit for qubit in effects.by_cause}
        on_chip = effects.on_chip(names).names
        states = []
        for state in self.states:
            qubits = [index[self.qubits[qubit]] for qubit in state.qubits if self.qubits[qubit] in index]
            if not qubits:
                continue
            effect = state.effect
            if isinstance(effect, Mapping):
                typical = float(np.median(list(effect.values()) or 0))
                own = effects.caused_by(qubits) if len(state.qubits) == 1 else range(len(on_chip))
                effect = {effects.names[each]: effect.get(on_chip[each], typical) for each in own}
            states.append(replace(state, qubits=qubits, effect=effect))
        return states


def _uncertainty(
    operations: CircuitOperations, rates: OperationRates, mechanisms: Mechanisms, owner: Array
) -> Uncertainty | None:
    """For errors of these mechanisms. Where only groups can be kept, they are all one, which is the safe side."""
    if not len(rates.draws):
        return None
    design = operations.design(mechanisms.detectors) * rates.attenuation
    draws = design @ rates.draws.T / np.maximum(design.sum(axis=1), np.finfo(float).tiny)[:, None]
    stderr = np.sqrt(np.mean(draws**2, axis=1))
    by_error = Uncertainty.of(np.ones(len(stderr)), stderr, np.zeros(len(stderr), int)).taken(owner)
    return by_error._replace(draws=np.vstack([draws, np.zeros(len(rates.draws))])[owner])
