"""Makes a noise model of anything that is one."""

from pathlib import Path
from typing import TypeAlias, cast

import stim

from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.origin import TUNED, read_comments
from qec_insitu.dem.stim_files import Structure, read_structure
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.device.budget.result import ErrorBudget
from qec_insitu.device.files import is_twin_file
from qec_insitu.device.gates.files import is_gate_model_file
from qec_insitu.device.gates.model import AppliedModel, GateModel
from qec_insitu.device.learned import LearnedTwin
from qec_insitu.device.model import NoiseModel, with_origin
from qec_insitu.device.twin import Twin
from qec_insitu.errors import InputError, warn
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.files.streams import read_text
from qec_insitu.learning.learned import LearnedModel, fit_state_of, origin_of, uncertainty_of

Model: TypeAlias = (
    NoiseModel | LearnedModel | LearnedTwin | ErrorBudget | GateModel | AppliedModel | Structure | PathLike
)
"""Whatever `load_model` takes."""


def load_model(model: Model, circuit: stim.Circuit | PathLike | None = None) -> NoiseModel:
    """Gives the noise model that a file, a circuit or a result holds, with its origin and its uncertainty.

    Args:
        model: A `NoiseModel` or `Twin`; what `learn`, `learn_twin`, `error_budget`, `characterize` or `apply` returns;
            a noisy `stim.Circuit` or a `stim.DetectorErrorModel`; or the file of any of those. A bare
            `stim.DetectorErrorModel` knows whether it is tuned and nothing more, so it is taken as exact.
        circuit: The circuit to put it on, as `NoiseModel.on` does. A gate model needs one.

    Returns:
        The model. One that is a `NoiseModel` already, with no `circuit`, is returned as it is.

    Raises:
        InputError: It is none of those, its file cannot be read, or the circuit does not suit it.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:3", qi.Flips(p=0.05), rounds=2, noise=0.01)
        >>> origin = qi.load_model(qi.learn(qi.sample_circuit(memory, shots=10**4, seed=1))).origin
        >>> origin.kind, origin.shots, origin.fits
        ('learned', 10000, True)
    """
    if not is_gate_model(model):
        return _with_own_circuit(model) if circuit is None else _with_own_circuit(model).on(circuit)
    if circuit is None:
        raise InputError(
            f"{name_of(model)} is a gate model, which belongs to a chip. Give the circuit to put it on, with --circuit."
        )
    return (GateModel.load(model) if is_path(model) else cast(GateModel, model)).on(circuit)


def model_for(model: Model, structure: Structure) -> NoiseModel:
    """For an experiment's shots. A gate model is put on its circuit, and any other model is taken as it is."""
    return load_model(model, structure if isinstance(structure, stim.Circuit) and is_gate_model(model) else None)


def is_gate_model(model: Model) -> bool:
    return isinstance(model, GateModel) or (is_path(model) and is_gate_model_file(Path(model)))


def _with_own_circuit(model: Model) -> NoiseModel:
    if isinstance(model, NoiseModel):
        return model
    if isinstance(model, LearnedTwin):
        return model.twin
    if isinstance(model, ErrorBudget | AppliedModel):
        return with_origin(load_model(model.circuit), model.origin, None)
    if isinstance(model, LearnedModel):
        structure = fit_state_of(model).structure
        plain = NoiseModel(model.dem, structure if isinstance(structure, stim.Circuit) else None)
        return with_origin(plain, origin_of(model), uncertainty_of(model), fit_state_of(model).levels)
    if not is_path(model) and not isinstance(model, stim.Circuit | stim.DetectorErrorModel):
        raise InputError(f"a {type(model).__name__} is no noise model. Give one that was learned, or a noisy circuit.")
    if is_path(model) and is_twin_file(Path(model)):
        return Twin.load(model)

    structure = read_structure(model)
    if isinstance(structure, stim.Circuit):
        if not has_noise(structure):
            warn("the model is a circuit with no noise, so standard noise is assumed. `learn` gives the device's own.")
        loaded = NoiseModel(CircuitStructure(structure).given_model, structure)
    else:
        loaded = NoiseModel(structure)
    if is_path(model) and loaded.origin.kind != TUNED:
        with_origin(loaded, *read_comments(read_text(Path(model)), loaded.errors.num_errors, model))
    return loaded


def name_of(model: Model) -> str:
    """For a message."""
    return str(model) if is_path(model) else "the model"
