"""A twin of a device: a detector error model, with hidden states on top."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.dem.blueprint import Blueprint
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.stim_files import Structure, error_model, read_circuit
from qec_insitu.dem.text import ErrorList, detectors_of
from qec_insitu.errors import InputError, naming_file, whole
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.files.streams import format_of
from qec_insitu.simulate.experiments import sample_source
from qec_insitu.twin import files
from qec_insitu.twin.carrying import carried_errors
from qec_insitu.twin.effects import Effects
from qec_insitu.twin.nearest import MomentMatching as Imitation
from qec_insitu.twin.sampler import Sampler
from qec_insitu.twin.states import HiddenState, as_chains, is_number

_LARGEST_DOUBT = 10
"""A level of noise that is uncertain by a factor of e¹⁰ is unknown. A learned twin's doubt is below 3."""


class Twin:
    """A model of a device with memory: independent errors, and hidden states such as leakage that add to them.

    `learn_twin` gives one. Build one by hand to simulate leakage.

    Args:
        circuit: The experiment's circuit, or its file.
        hidden_states: Each turns on and off by itself, from round to round.
        errors: The independent errors, which act whatever the hidden states do. By default, the circuit's own noise.
        rounds: Overrides the number of rounds that the circuit shows.
        doubt: The relative standard error of the level of noise, for the interval of a prediction.
        fits: False if the twin failed its test against the shots that it was learned from. A prediction then says so.

    Attributes:
        circuit: As given.
        hidden_states: As given.
        errors: As given, or the circuit's.
        rounds: As given, or the circuit's.
        doubt: As given.
        fits: As given.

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

    def __init__(
        self,
        circuit: stim.Circuit | PathLike,
        hidden_states: Iterable[HiddenState] = (),
        *,
        errors: stim.DetectorErrorModel | None = None,
        rounds: int | None = None,
        doubt: float = 0.0,
        fits: bool = True,
    ) -> None:
        self.circuit = read_circuit(circuit).copy()
        self.hidden_states = tuple(hidden_states)
        if not self.circuit.num_detectors:
            raise InputError("a twin's circuit needs detectors.")
        if not is_number(doubt) or not 0 <= doubt <= _LARGEST_DOUBT:
            raise InputError(
                f"a twin's doubt must be between 0 and {_LARGEST_DOUBT}, not {reprlib.repr(doubt)}. "
                "It is a relative standard error: 0.05 stands for 5%."
            )
        if not isinstance(fits, bool):
            raise InputError(f"a twin's fits must be true or false, not {reprlib.repr(fits)}.")
        self.doubt = doubt
        self.fits = fits
        blueprint = Blueprint(self.circuit)
        self.rounds = blueprint.layout.rounds if rounds is None else _checked_rounds(rounds, self.circuit)
        if errors is None:
            errors = blueprint.given_model if has_noise(self.circuit) else stim.DetectorErrorModel()
        self.errors = _declared(errors, self.circuit)
        self._effects = Effects.of(self.circuit, self.rounds)
        self._chains = as_chains(self.hidden_states, self._effects)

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
            circuit, states, errors, rounds, doubt, fits = files.read_twin(Path(path))
            return cls(circuit, states, errors=errors, rounds=rounds, doubt=doubt, fits=fits)

    def save(self, path: PathLike) -> None:
        """Writes the whole twin, with its circuit.

        Args:
            path: The JSON file to write.

        Raises:
            InsituError: The file cannot be written.
        """
        contents = files.Contents(self.circuit, self.hidden_states, self.errors, self.rounds, self.doubt, self.fits)
        files.write_twin(path, contents)

    @cached_property
    def dem(self) -> stim.DetectorErrorModel:
        """The nearest model of independent errors, for decoders. Its detectors fire at the twin's rates."""
        if not self.hidden_states:
            return self.errors
        # Errors of probability 0 give the model any mechanisms that only the hidden states have.
        known = set(map(detectors_of, ErrorList.of(self.errors).targets))
        _, caused = self._chains.errors(self._effects)
        targets = {detectors_of(text): text for text in map(self._effects.targets, np.unique(caused))}
        lacking = [text for members, text in targets.items() if members not in known]
        mechanisms = Mechanisms.of(ErrorList.of(self.errors).plus(np.zeros(len(lacking)), lacking).dem())
        imitation = Imitation(mechanisms.detectors, mechanisms.width, self._effects)
        return mechanisms.dem(imitation.nearest(mechanisms.given, self._chains))

    def sample(
        self, *, shots: int, out: PathLike | None = None, seed: int | None = None, workers: parallel.Workers = 1
    ) -> Experiment:
        """Samples detection events and logical outcomes.

        Args:
            shots: How many to take.
            out: A folder to stream them to, instead of holding them in memory. A stopped run then resumes.
            seed: Makes the shots repeatable, whatever the workers.
            workers: A number of local processes, None for one a core, or an executor.

        Returns:
            An ordinary experiment, with the twin's circuit.

        Raises:
            InputError: `out` holds an experiment that sampling did not write.
            InsituError: The output cannot be written, or the workers keep dying.
        """
        identity = (str(self.errors), self.hidden_states, self.rounds)
        return sample_source(self.circuit, sampler_of(self).rows, identity, whole("shots", shots), out, seed, workers)

    def carried_to(self, circuit: stim.Circuit | PathLike) -> Twin:
        """The same device, running another number of rounds.

        Args:
            circuit: A circuit of the same qubits and gates, or its file. Its own noise is not used.

        Returns:
            The twin in which each error has the mean probability of its counterparts here.

        Raises:
            InputError: The circuit has other qubits, gates or detectors, or this twin has too few rounds to go by.
        """
        other = read_circuit(circuit)
        errors = carried_errors(self.errors, self.circuit, other)
        return Twin(other, self.hidden_states, errors=errors, doubt=self.doubt, fits=self.fits)

    def __repr__(self) -> str:
        return f"<Twin of {self.circuit.num_detectors:,} detectors, with {len(self.hidden_states):,} hidden states>"


def twin_or_other(model: Twin | Structure | PathLike) -> Twin | Structure | PathLike:
    """Reads a twin's file, which is known by its extension. Anything else stays as it is."""
    return Twin.load(model) if is_path(model) and format_of(Path(model)) == "json" else model


def sampler_of(twin: Twin) -> Sampler:
    return Sampler.of(twin.errors, twin._chains, twin._effects)  # noqa: SLF001 (our own class)


def detection_sampler(twin: Twin) -> Callable[[int, int], Array]:
    """From a number of shots and a seed to their packed detection events."""
    sampler = sampler_of(twin)
    return lambda shots, seed: np.ascontiguousarray(sampler.rows(shots, seed)[:, : row_bytes(sampler.detectors)])


def share_on_by_qubit(twin: Twin) -> dict[int, float]:
    """For each qubit, the share of rounds in which its own states are on."""
    shares = dict.fromkeys(twin._effects.by_cause, 0.0)  # noqa: SLF001 (our own class)
    on = twin._chains.on_chance(twin.rounds).mean(axis=1)  # noqa: SLF001
    for state, share in zip(twin.hidden_states, on.tolist(), strict=True):
        if len(state.qubits) == 1:
            shares[state.qubits[0]] += share
    return shares


def _checked_rounds(rounds: int, circuit: stim.Circuit) -> int:
    """Each round has a measurement or a detector of its own, which bounds the arrays that have an entry for each."""
    count = whole("rounds", rounds)
    if count > max(circuit.num_measurements, circuit.num_detectors):
        raise InputError(
            f"a circuit of {circuit.num_measurements:,} measurements cannot have {reprlib.repr(count)} rounds. "
            "For a longer memory, give its circuit."
        )
    return count


def _declared(errors: stim.DetectorErrorModel, circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """With the circuit's detectors, their coordinates and its observables."""
    if errors.num_detectors > circuit.num_detectors or errors.num_observables > circuit.num_observables:
        ours, theirs = ((each.num_detectors, each.num_observables) for each in (errors, circuit))
        raise InputError(f"a twin's errors have {ours} detectors and observables, and its circuit has {theirs}.")
    listed = ErrorList.of(errors)
    blank = ErrorList.of(error_model(circuit.without_noise()))
    return blank.with_errors(listed.probabilities, listed.targets).dem()
