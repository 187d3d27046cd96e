"""The noise of one circuit, whatever it came from."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self, TypeVar

import numpy as np
import scipy.sparse
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, recording_of
from qec_insitu.dem.attenuation import attenuation, probability
from qec_insitu.dem.levels import STATES, Levels
from qec_insitu.dem.origin import TUNED, Origin, Uncertainty, is_marked_as_tuned, model_text
from qec_insitu.dem.stim_files import Structure, read_circuit
from qec_insitu.dem.text import ErrorList
from qec_insitu.device import files
from qec_insitu.device.gates.rates import CircuitRates
from qec_insitu.device.sampler import Sampler, scaled_onset
from qec_insitu.device.states import HiddenState
from qec_insitu.errors import InputError, whole
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.files.streams import format_of
from qec_insitu.simulate.experiments import sample_source


class NoiseModel:
    """The noise of one circuit: it can be sampled, decoded with, tested against shots and asked for a prediction.

    A learned model may also have levels of noise that vary from shot to shot. Its samples and its files have them.

    `load_model` makes one of a file, a noisy circuit or a result. Every function that takes a model does so itself.

    Args:
        errors: The independent errors.
        circuit: The circuit that they are of, if it is known. It names the qubits and operations.

    Attributes:
        errors: As given.
        circuit: As given.
        hidden_states: Those of a twin, which add to the errors.
        origin: Its `kind`: "given", "learned", or "tuned" for a decoder. For a learned one, also the number of `shots`
            and whether it `fits` them.

    Examples:
        >>> model = NoiseModel(stim.DetectorErrorModel("error(1) D0"))
        >>> model.origin.kind, model.sample(shots=2).detection_events().tolist()
        ('given', [[1], [1]])
    """

    def __init__(self, errors: stim.DetectorErrorModel, circuit: stim.Circuit | None = None) -> None:
        self.errors = errors
        self.circuit = circuit
        self.hidden_states: tuple[HiddenState, ...] = ()
        self.origin = Origin(TUNED) if is_marked_as_tuned(errors) else Origin()
        self._uncertainty: Uncertainty | None = None
        self._levels: Levels | None = None
        self._rates: CircuitRates | None = None
        if circuit is not None:
            check_size(self, "the model", circuit, "the circuit (only a twin can be carried over to another)")

    @property
    def dem(self) -> stim.DetectorErrorModel:
        """What a decoder is given: the model of independent errors whose detectors fire at this one's rates."""
        return self.errors

    def on(self, circuit: stim.Circuit | PathLike) -> NoiseModel:
        """The same noise, as that of a circuit.

        Args:
            circuit: The model's own circuit, or its file. A twin also takes one with another number of rounds.

        Returns:
            The model, with that circuit.

        Raises:
            InputError: The circuit does not suit the model.
        """
        return with_origin(NoiseModel(self.errors, read_circuit(circuit)), self.origin, self._uncertainty, self._levels)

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
            An ordinary experiment, with the model's circuit if it has one.

        Raises:
            InputError: The model is tuned, or `out` holds an experiment that sampling did not write.
            InsituError: The output cannot be written, or the workers keep dying.
        """
        identity = (str(self.errors), self.hidden_states, self._contents().rounds, self._levels)
        structure = self.errors if self.circuit is None else self.circuit
        return sample_source(structure, sampler_of(self).rows, identity, whole("shots", shots), out, seed, workers)

    def draw(self, rng: np.random.Generator) -> Self:
        """One of the models that the shots leave plausible. The spread of a result over such draws is its uncertainty.

        Each error's attenuation, and the rate of each hidden state, gets a log-normal factor whose mean is 1.

        Args:
            rng: The source of randomness.

        Returns:
            A model that is taken as exact. For one that was not learned, it has the same noise.
        """
        directions = uncertain_directions(self)
        variance = directions.power(2).sum(axis=1)
        log_variance = np.log1p(variance)
        normal = directions @ rng.standard_normal(directions.shape[1]) / np.sqrt(np.maximum(variance, 1e-300))
        factors = np.exp(np.sqrt(log_variance) * normal - log_variance / 2)

        return scaled_model(self, factors)

    def save(self, path: PathLike) -> None:
        """Writes the model with its origin and its uncertainty, for `load_model`.

        Args:
            path: The file to write. One that ends in .dem is a detector error model, with no circuit and no hidden
                states. Any other is JSON, and holds those too.

        Raises:
            InputError: The file's format cannot hold this model.
            InsituError: The file cannot be written.
        """
        if format_of(Path(path)) != "dem":
            files.write_twin(path, self._contents())
        elif self.hidden_states or self._contents().doubt:
            raise InputError(f"{path} would lose the twin's hidden states or its doubt. Name a .json file.")
        else:
            write_text(path, model_text(self.errors, self.origin, self._uncertainty, self._levels))

    def __repr__(self) -> str:
        states = f", with {len(self.hidden_states):,} hidden states" if self.hidden_states else ""
        return f"<{type(self).__name__} of {self.errors.num_detectors:,} detectors{states}>"

    # What a twin does otherwise.

    def _contents(self) -> files.Contents:
        return files.Contents(
            self.circuit, self.hidden_states, self.errors, None, 0.0, self.origin, self._uncertainty, self._levels
        )

    def _exact_copy(self) -> Self:
        exact = copy.copy(self)
        with_rates(exact, None)
        for name, member in vars(type(self)).items():
            if isinstance(member, cached_property):
                vars(exact).pop(name, None)
        return with_origin(exact, self.origin._replace(shots=None), None, self._levels)

    def _sampler(self) -> Sampler:
        return Sampler.of(self.errors)


AnyModel = TypeVar("AnyModel", bound=NoiseModel)


def with_origin(
    model: AnyModel, origin: Origin, uncertainty: Uncertainty | None, levels: Levels | None = None
) -> AnyModel:
    """The model, which is changed to have them."""
    model.origin = origin
    model._uncertainty = uncertainty  # noqa: SLF001 (our own class)
    model._levels = levels  # noqa: SLF001
    return model


def scaled_model(model: AnyModel, factors: Array) -> AnyModel:
    """A copy that is taken as exact, with the attenuation of each error and the onsets of each state scaled."""
    errors = ErrorList.of(model.errors)
    of_errors, of_states, _ = np.split(factors, [len(errors), len(errors) + len(model.hidden_states)])
    scaled = probability(attenuation(errors.probabilities) * of_errors)
    scaled = np.where(errors.probabilities > 0.5, 1 - scaled, scaled)
    exact = model._exact_copy()  # noqa: SLF001 (our own class)
    exact.errors = errors.with_probabilities(np.where(of_errors == 1, errors.probabilities, scaled)).dem()
    onsets = scaled_onset(
        np.reshape([(each.rate, each.start) for each in model.hidden_states], (-1, 2)), of_states[:, None]
    )
    exact.hidden_states = tuple(
        replace(state, rate=rate, start=start, stderr={})
        for state, (rate, start) in zip(model.hidden_states, onsets.tolist(), strict=True)
    )
    return exact


def levels_of(model: NoiseModel) -> Levels | None:
    """Their states follow the errors among the model's causes. A model with hidden states has none."""
    return model._levels  # noqa: SLF001 (our own class)


def sampler_of(model: NoiseModel) -> Sampler:
    if model.origin.kind == TUNED:
        raise InputError(
            "the model is tuned for a decoder: its probabilities are weights, and its samples would not be like the "
            "device's shots. Give the model as it was learned."
        )
    sampler, levels = model._sampler(), levels_of(model)  # noqa: SLF001 (our own class)
    return sampler if levels is None else sampler.with_levels(levels)


def uncertain_directions(model: NoiseModel) -> scipy.sparse.csr_array:
    """[error and then hidden state, direction]: the relative change of its rate, for one standard error that way.

    The directions are independent: each group of errors, each hidden state, and the level of all the noise together.
    A gate model has the draws of its posterior in place of the first two.
    """
    contents = model._contents()  # noqa: SLF001 (our own class)
    errors = ErrorList.of(model.errors)
    uncertainty = contents.uncertainty or Uncertainty(np.zeros(len(errors)), np.zeros(len(errors), int))
    if contents.uncertainty is None and contents.origin.shots:
        uncertainty = Uncertainty.of_counting(errors, contents.origin.shots)
    if uncertainty.draws is None:
        groups, group = np.unique(uncertainty.group, return_inverse=True)
        places = np.arange(len(errors)), group
        of_errors = scipy.sparse.csr_array((uncertainty.relative_stderr, places), (len(errors), len(groups)))
        of_states = np.diag(
            [0.0] * STATES if contents.levels else [each.relative_stderr for each in model.hidden_states]
        )
        apart = scipy.sparse.block_diag([of_errors, scipy.sparse.csr_array(of_states)])
    else:
        apart = scipy.sparse.csr_array(uncertainty.draws / np.sqrt(uncertainty.draws.shape[1]))
    return scipy.sparse.csr_array(scipy.sparse.hstack([apart, np.full((apart.shape[0], 1), contents.doubt)]))


def with_rates(model: AnyModel, rates: CircuitRates | None) -> AnyModel:
    """The model, which is changed to know the rates that it was made from."""
    model._rates = rates  # noqa: SLF001 (our own class)
    return model


def known_rates(model: NoiseModel) -> CircuitRates | None:
    return model._rates  # noqa: SLF001 (our own class)


def check_size(model: NoiseModel, name: object, structure: Structure, label: str) -> None:
    """Refuses a model of other detectors or observables than the structure's."""
    ours, theirs = ((each.num_detectors, each.num_observables) for each in (model.errors, structure))
    if ours != theirs:
        raise InputError(
            f"{name} has {ours[0]:,} detectors and {ours[1]:,} observables, and {label} has {theirs[0]:,} and "
            f"{theirs[1]:,}. Is it the model of another circuit?"
        )


def was_learned_from(model: NoiseModel, experiment: Experiment) -> bool:
    return bool(model.origin.fingerprints) and recording_of(experiment).dets.fingerprint() in model.origin.fingerprints
