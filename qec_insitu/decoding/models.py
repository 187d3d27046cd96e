"""The model that a user brings to an experiment."""

import stim

from qec_insitu.data.shots.experiment import Experiment, recording_of
from qec_insitu.dem.blueprint import Blueprint
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.stim_files import Structure, read_structure
from qec_insitu.errors import InputError, warn
from qec_insitu.files.outputs import PathLike
from qec_insitu.learning.provenance import Provenance


def read_model(source: PathLike | Structure) -> stim.DetectorErrorModel:
    """A detector error model, or a circuit's."""
    structure = read_structure(source)
    if isinstance(structure, stim.Circuit) and not has_noise(structure):
        warn("the model is a circuit with no noise, so standard noise is assumed. `learn` gives the device's own.")
    return Blueprint(structure).given_model


def check_size(dem: stim.DetectorErrorModel, name: object, structure: Structure, label: str) -> None:
    """Refuses a model of other detectors or observables than the experiment's."""
    ours, theirs = ((each.num_detectors, each.num_observables) for each in (dem, structure))
    if ours != theirs:
        raise InputError(
            f"{name} has {ours[0]:,} detectors and {ours[1]:,} observables, and {label} has {theirs[0]:,} and "
            f"{theirs[1]:,}. Is it the model of another circuit?"
        )


def was_learned_from(path: PathLike, experiment: Experiment) -> bool:
    """Whether the model's file bears the mark of these very shots."""
    return recording_of(experiment).dets.fingerprint() in Provenance.of_file(path).fingerprints
