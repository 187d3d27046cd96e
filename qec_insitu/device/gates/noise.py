"""A chip's noise, and how it is put on a circuit."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.faults import MISREAD
from qec_insitu.dem.mechanisms import Mechanisms, incidence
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
from qec_insitu.device.model import NoiseModel, sampler_of, with_origin, with_rates
from qec_insitu.device.sampler import Sampler
from qec_insitu.device.states import HiddenState, as_chains
from qec_insitu.device.twin import twin_of

_MOST_COMPARED = 100_000
"""The dispersion is from at most this many shots of each experiment."""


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
    donor: Sequence[int] | None = None
    """[state]: where states are copies of those that were measured, the number of each one's original."""

    def on(
        self, circuit: stim.Circuit, operations: CircuitOperations, rounds: int | None = None, shots: int | None = None
    ) -> tuple[NoiseModel, list[ChipOperation]]:
        """The circuit's noise model, and the operations whose rates were guessed.

        Given the `shots` that were fitted, the model's uncertainty includes their misfit.
        """
        rates, guessed = rates_for(self.rates, operations.components)
        noisy = with_noise(circuit, operations.table, operations.shares @ rates.attenuation)
        structure = CircuitStructure(noisy, rounds)
        mechanisms = structure.mechanisms
        written = mechanisms.error_list(mechanisms.given)
        model = NoiseModel(written.dem(), noisy)
        states: dict[int, HiddenState] = {}
        if self.states:
            effects = Effects.of(circuit, rounds or structure.layout.rounds, operations.table)
            states = self._states_on(effects, operations.names)
            model = twin_of(noisy, states.values(), model.errors, effects)
        uncertainty = None
        if len(rates.draws):
            of_errors = _mechanism_draws(operations, rates, mechanisms)[mechanisms.owners_of(written)]
            uncertainty = self._uncertainty(
                model, np.vstack([of_errors, self._state_draws(len(rates.draws))[list(states)]]), shots
            )
        return with_rates(with_origin(model, model.origin, uncertainty), CircuitRates(operations, rates)), guessed

    def sampler(self, operations: CircuitOperations, mechanisms: Array, effects: Effects | None) -> Sampler:
        """Of the detection events alone, on a padded table of mechanisms. It spares writing the circuit's noise."""
        table = operations.table
        attenuation = operations.design(mechanisms) @ rates_for(self.rates, operations.components)[0].attenuation
        flips = scipy.sparse.csr_array(incidence(mechanisms, table.flips.shape[1]).T)
        if effects is None:
            return Sampler.of_flips(flips, attenuation, table.detectors)
        chains = as_chains(list(self._states_on(effects, operations.names).values()), effects)
        return Sampler.of_flips(flips, attenuation, table.detectors, chains, effects)

    def _states_on(self, effects: Effects, names: Mapping[int, str]) -> dict[int, HiddenState]:
        """By their numbers. An effect that a state has not been seen to have gets the mean of its like ones."""
        index = {names[qubit]: qubit for qubit in effects.by_cause}
        on_chip = effects.on_chip(names).names
        states = {}
        for number, state in enumerate(self.states):
            qubits = [index[self.qubits[qubit]] for qubit in state.qubits if self.qubits[qubit] in index]
            if not qubits:
                continue
            effect = state.effect
            if isinstance(effect, Mapping):
                owner = self.qubits[state.qubits[0]] if len(state.qubits) == 1 else None
                own = range(len(on_chip)) if owner is None else effects.caused_by(qubits)
                known = _filled_in(effect, [on_chip[each] for each in own], owner)
                effect = {effects.names[each]: known[on_chip[each]] for each in own}
            states[number] = replace(state, qubits=qubits, effect=effect)
        return states

    def _state_draws(self, count: int) -> Array:
        """[state, draw]: relative changes. They are the same on every circuit, and for all copies of a state."""
        donor = np.arange(len(self.states)) if self.donor is None else np.array(self.donor, int)
        normal = np.random.default_rng(0).standard_normal((donor.max(initial=0) + 1, count))
        return np.asarray(normal[donor] * np.reshape([state.relative_stderr for state in self.states], (-1, 1)))

    def _uncertainty(self, model: NoiseModel, draws: Array, shots: int | None) -> Uncertainty:
        """From draws[error and then state, draw]. Where only groups can be kept they are all one, the safe side."""
        events = sampler_of(model).detection_events()
        if model.hidden_states:  # A fit trades states against other errors, and keeps the sum that the shots show.
            draws = draws - events @ draws / max(events.sum(), np.finfo(float).tiny)
        if shots:
            level = self._relative_misfit(shots, events.sum() / model.errors.num_detectors)
            draws = draws + level * (-1.0) ** np.arange(draws.shape[1])
        stderr = np.sqrt(np.mean(draws[: model.errors.num_errors] ** 2, axis=1))
        return Uncertainty.of(np.ones(len(stderr)), stderr, np.zeros(len(stderr), int))._replace(draws=draws)

    def _relative_misfit(self, shots: int, detection_rate: float) -> float:
        """How far it misses a detector's rate beyond the counting error, and an experiment's mean, in quadrature.

        The level of all the noise is taken to be as uncertain as that.
        """
        if self.dispersion <= 1:
            return 0.0
        counted = detection_rate * min(shots / max(len(self.events), 1), _MOST_COMPARED)
        of_means = np.mean(np.log(list(self.events.values()) or [1]) ** 2)
        return min(math.sqrt((self.dispersion - 1) / max(counted, 1) + of_means), 1)


def _filled_in(effect: Mapping[str, float], wanted: Sequence[str], owner: str | None) -> dict[str, float]:
    """Effects are alike if they are one Pauli on the same side of one kind of operation, on the owner or not."""

    def likeness(name: str) -> tuple[object, ...]:
        words = name.split()
        return (*words[:1], *words[2:4], words[1:2] == [owner]) if words[:1] != [MISREAD] else (MISREAD,)

    alike = defaultdict(list)
    for name, probability in effect.items():
        alike[likeness(name)].append(probability)
    means = {key: float(np.mean(values)) for key, values in alike.items()}
    typical = float(np.median(list(effect.values()) or 0))
    return {name: effect.get(name, means.get(likeness(name), typical)) for name in wanted}


def _mechanism_draws(operations: CircuitOperations, rates: OperationRates, mechanisms: Mechanisms) -> Array:
    """[mechanism, draw]: relative changes. A spare last row, of zeros, serves errors that have no mechanism."""
    design = operations.design(mechanisms.detectors) * rates.attenuation
    draws = design @ rates.draws.T / np.maximum(design.sum(axis=1), np.finfo(float).tiny)[:, None]
    return np.vstack([draws, np.zeros(len(rates.draws))])
