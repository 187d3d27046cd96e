"""A digital twin of a device: a detector error model, with hidden states on top."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import stim

from qec_insitu.dem.chains import Chains
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.stim_files import error_model, read_circuit
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.dem.text import ErrorList, detectors_of
from qec_insitu.device import files
from qec_insitu.device.carrying import carried_errors
from qec_insitu.device.effects import Effects
from qec_insitu.device.model import NoiseModel, with_origin
from qec_insitu.device.nearest import MomentMatching
from qec_insitu.device.sampler import Sampler
from qec_insitu.device.states import HiddenState, as_chains, is_number
from qec_insitu.errors import InputError, naming_file
from qec_insitu.files.outputs import PathLike

_LARGEST_LEVEL_STDERR = 10
"""A level of noise that is uncertain by a factor of e¹⁰ is unknown. A learned twin's `doubt` is below 3."""


class Twin(NoiseModel):
    """A model of a device with memory: independent errors, and hidden states such as leakage that add to them.

    `learn_twin` gives one. Build one by hand to simulate leakage.

    Args:
        circuit: The experiment's circuit, or its file.
        hidden_states: Each turns on and off by itself, from round to round.
        errors: The independent errors, which act whatever the hidden states do. By default, the circuit's own noise.
        rounds: Overrides the number of rounds that the circuit shows.
        doubt: The relative standard error of the level of all the noise together, for the interval of a prediction.

    Attributes:
        circuit: As given.
        hidden_states: As given.
        errors: As given, or the circuit's.
        rounds: As given, or the circuit's.
        doubt: As given.
        origin: As for a `NoiseModel`.

    Raises:
        InputError: The errors are of another size than the circuit, a state names what the circuit lacks, or `rounds`
            or `doubt` is out of range.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("surface:3", qi.Flips(), rounds=5, noise=0.001)
        >>> twin = qi.Twin(memory, [qi.HiddenState(qubits=[4], rate=0.01, lifetime=4)])
        >>> twin.sample(shots=1000, seed=1).shots
        1000
    """

    circuit: stim.Circuit

    def __init__(
        self,
        circuit: stim.Circuit | PathLike,
        hidden_states: Iterable[HiddenState] = (),
        *,
        errors: stim.DetectorErrorModel | None = None,
        rounds: int | None = None,
        doubt: float = 0.0,
    ) -> None:
        own = read_circuit(circuit).copy()
        if not own.num_detectors:
            raise InputError("a twin's circuit needs detectors.")
        if not is_number(doubt) or not 0 <= doubt <= _LARGEST_LEVEL_STDERR:
            raise InputError(
                f"a twin's doubt must be between 0 and {_LARGEST_LEVEL_STDERR}, not {reprlib.repr(doubt)}. "
                "It is a relative standard error: 0.05 stands for 5%."
            )
        structure = CircuitStructure(own, rounds)
        if errors is None:
            errors = structure.given_model if has_noise(own) else stim.DetectorErrorModel()
        super().__init__(_declared(errors, own), own)
        self.origin = NoiseModel(errors).origin
        self.hidden_states = tuple(hidden_states)
        self.doubt = doubt
        self.rounds = structure.rounds or structure.layout.rounds
        self._known_effects: Effects | None = None
        if self.hidden_states:
            as_chains(self.hidden_states, self._effects)  # Refuses a state that the circuit cannot have.

    @classmethod
    def load(cls, path: PathLike) -> Twin:
        """Reads a twin.

        Args:
            path: A JSON file that `save` wrote, or one written by hand.

        Returns:
            The twin.

        Raises:
            InputError: The file is no twin, or a later release wrote it.
        """
        with naming_file(path):
            circuit, states, errors, rounds, doubt, origin, uncertainty, levels = files.read_twin(Path(path))
            return with_origin(
                cls(circuit, states, errors=errors, rounds=rounds, doubt=doubt), origin, uncertainty, levels
            )

    @cached_property
    def dem(self) -> stim.DetectorErrorModel:
        """The moment-matched model, for decoders: independent errors whose detectors fire at the twin's rates."""
        if not self.hidden_states:
            return self.errors
        # Errors of probability 0 give the model any mechanisms that only the hidden states have.
        known = set(map(detectors_of, ErrorList.of(self.errors).targets))
        _, caused = self._chains.errors(self._effects)
        targets = {detectors_of(text): text for text in map(self._effects.targets, np.unique(caused))}
        lacking = [text for members, text in targets.items() if members not in known]
        mechanisms = Mechanisms.of(ErrorList.of(self.errors).plus(np.zeros(len(lacking)), lacking).dem())
        matching = MomentMatching(mechanisms.detectors, mechanisms.width, self._effects)
        return mechanisms.dem(matching.attenuations(mechanisms.given, self._chains))

    def on(self, circuit: stim.Circuit | PathLike) -> Twin:
        """The twin itself on its own circuit, and otherwise what `carried_to` gives.

        Args:
            circuit: As for `carried_to`.

        Returns:
            The twin of that circuit.

        Raises:
            InputError: As for `carried_to`.
        """
        other = read_circuit(circuit)
        return self if other.without_noise() == self.circuit.without_noise() else self.carried_to(other)

    def carried_to(self, circuit: stim.Circuit | PathLike) -> Twin:
        """The same device, running another number of rounds.

        Args:
            circuit: A circuit of the same qubits and gates, or its file. Its own noise is not used.

        Returns:
            The twin in which each error has the mean probability of its counterparts here. One that has none gets what
            the rates of the operations give it, with a warning.

        Raises:
            InputError: The circuit has other qubits or gates.
        """
        other = read_circuit(circuit)
        errors, uncertainty = carried_errors(self.errors, self._uncertainty, self.circuit, other, self.origin.shots)
        return with_origin(
            Twin(other, self.hidden_states, errors=errors, doubt=self.doubt), self.origin, uncertainty, self._levels
        )

    @property
    def _effects(self) -> Effects:
        """They are slow to work out, so copies of the twin keep them."""
        if self._known_effects is None:
            self._known_effects = Effects.of(self.circuit, self.rounds)
        return self._known_effects

    @cached_property
    def _chains(self) -> Chains:
        return as_chains(self.hidden_states, self._effects)

    def _contents(self) -> files.Contents:
        return super()._contents()._replace(rounds=self.rounds, doubt=self.doubt)

    def _exact_copy(self) -> Self:
        exact = super()._exact_copy()
        exact.doubt = 0.0
        return exact

    def _sampler(self) -> Sampler:
        return Sampler.of(self.errors, self._chains, self._effects) if self.hidden_states else super()._sampler()


def twin_of(
    circuit: stim.Circuit, states: Iterable[HiddenState], errors: stim.DetectorErrorModel, effects: Effects
) -> Twin:
    """From the circuit's effects, and states that have only those."""
    twin = Twin(circuit, errors=errors, rounds=effects.rounds)
    twin.hidden_states = tuple(states)
    twin._known_effects = effects  # noqa: SLF001 (our own class)
    return twin


def share_on_by_qubit(twin: Twin) -> dict[int, float]:
    """For each qubit, the share of rounds in which its own states are on."""
    shares = dict.fromkeys(twin._effects.by_cause, 0.0)  # noqa: SLF001 (our own class)
    on = twin._chains.on_probability(twin.rounds).mean(axis=1)  # noqa: SLF001
    for state, share in zip(twin.hidden_states, on.tolist(), strict=True):
        if len(state.qubits) == 1:
            shares[state.qubits[0]] += share
    return shares


def _declared(errors: stim.DetectorErrorModel, circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """With the circuit's detectors, their coordinates and its observables."""
    if errors.num_detectors > circuit.num_detectors or errors.num_observables > circuit.num_observables:
        ours, theirs = ((each.num_detectors, each.num_observables) for each in (errors, circuit))
        raise InputError(f"a twin's errors have {ours} detectors and observables, and its circuit has {theirs}.")
    listed = ErrorList.of(errors)
    blank = ErrorList.of(error_model(circuit.without_noise()))
    return blank.with_errors(listed.probabilities, listed.targets).dem()
