"""Finds an experiment's files in a folder with Google's published layout. Names may be in any letter case."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from qec_insitu import limits
from qec_insitu.data.shots.formats import FORMAT_RANKS, FORMATS
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.json_files import read_json
from qec_insitu.files.names import natural_key
from qec_insitu.files.outputs import is_path
from qec_insitu.files.streams import format_of

MANIFEST = "experiment.json"
"""Marks a folder that we wrote, and holds its format version."""
CONTROLS = "controls.json"
METADATA = "metadata.json"

_STRUCTURES = (
    "circuit.stim",
    "circuit_noisy.stim",
    "circuit_ideal.stim",
    "circuit.dem",
    "circuit_detector_error_model.dem",
    "circuit_noisy_*.stim",
)
"""Where the circuit may be, best first. The last has a model's noise, as in circuit_noisy_si1000.stim."""
_JOBS = ("job*.json", "measurements*.json")
"""Several results of one circuit, which are joined."""

_STEMS = {
    "dets": ("detection_events",),
    "measurements": ("measurements", "job"),
    "sweep": ("sweep", "sweep_bits"),
    "obs": ("obs_flips_actual",),
}
"""For each of `Experiment`'s files of shots, what it may be called, best first."""


class ExperimentFolder:
    """The files of one experiment's folder."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        if not path.is_dir():
            raise InputError(f"{path} is not a folder. Name a file of shots with --dets.")
        _check_manifest(path / MANIFEST)
        self._path = path
        self._files = {file.name.lower(): file for file in sorted(path.iterdir()) if file.is_file()}

    def arguments(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `Experiment`: the overrides that are not None, and the folder's files for the rest."""
        found = {name: value for name, value in overrides.items() if value is not None}

        def look_for(role: str, ranks: Sequence[Sequence[str]]) -> None:
            for forms in ranks:
                if role not in found and (path := self._shot_file(role, forms)):
                    found[role] = path

        if "circuit" not in found:
            found["circuit"] = self._structure_file()
        wants_measurements = found.keys() & {"measurements", "sweep", "registers"}
        for forms in FORMAT_RANKS:
            if not wants_measurements and "measurements" not in found:
                look_for("dets", [forms])
            if "dets" not in found:
                look_for("measurements", [forms])
        if not found.keys() & {"dets", "measurements"}:
            found["measurements"] = self._jobs()
        if "dets" not in found:
            # Beside other shots, sweep.csv is more likely a list of settings.
            is_table = is_path(found["measurements"]) and format_of(Path(found["measurements"])) in FORMAT_RANKS[-1]
            look_for("sweep", FORMAT_RANKS if is_table else FORMAT_RANKS[:-1])
        look_for("obs", FORMAT_RANKS)
        beside = {"controls": self._files.get(CONTROLS), "metadata": self._files.get(METADATA)}
        return {"name": self._path.resolve().name, **beside, **found}

    def data_files(self) -> list[Path]:
        """The user's data, whether read or passed over. That leaves out circuit.dem, where a learned model may go."""
        return [path for name, path in self._files.items() if is_experiment_file(name) and name != "circuit.dem"]

    def _structure_file(self) -> Path:
        for name in _STRUCTURES:
            if found := self._plain_or_compressed(name):
                return found[0]
        raise InputError(f"{self._path} holds none of {', '.join(_STRUCTURES)}. Name a circuit with --circuit.")

    def _shot_file(self, role: str, forms: Sequence[str]) -> Path | None:
        for stem in _STEMS[role]:
            found = [path for form in forms for path in self._plain_or_compressed(f"{stem}.{form}")]
            if len(found) > 1:
                raise InputError(f"{listing(found)} could each be the {stem}. Choose one with --{role}.")
            if found:
                return found[0]
        return None

    def _jobs(self) -> list[Path]:
        for pattern in _JOBS:
            if found := self._plain_or_compressed(pattern):
                return sorted(found, key=natural_key)
        raise InputError(f"{self._path} holds no detection_events or measurements. Use --dets or --measurements.")

    def _plain_or_compressed(self, pattern: str) -> list[Path]:
        return [path for name, path in self._files.items() if fnmatchcase(name.removesuffix(".gz"), pattern)]


def _check_manifest(path: Path) -> None:
    manifest = read_json(path) if path.is_file() else None
    if isinstance(manifest, dict):
        limits.check_version(manifest.get("format_version", limits.FORMAT_VERSION), path)


def is_experiment_file(name: str) -> bool:
    """Whether a file of this name has a part in an experiment."""
    plain_name = name.lower().removesuffix(".gz")
    if any(fnmatchcase(plain_name, pattern) for pattern in (*_STRUCTURES, *_JOBS, CONTROLS, MANIFEST, METADATA)):
        return True
    stem = name.lower().partition(".")[0]
    return any(stem in stems for stems in _STEMS.values()) and format_of(Path(name)) in FORMATS


def holds_shots(path: Path) -> bool:
    """Whether a folder has detection events or measurements."""
    stems = (*_STEMS["dets"], *_STEMS["measurements"])
    patterns = [*_JOBS, *(f"{stem}.{form}" for stem in stems for form in FORMATS)]
    return _holds_any(path, patterns)


def holds_circuit(path: Path) -> bool:
    return _holds_any(path, _STRUCTURES)


def _holds_any(path: Path, patterns: Sequence[str]) -> bool:
    names = [entry.name.lower().removesuffix(".gz") for entry in path.iterdir() if entry.is_file()]
    return any(fnmatchcase(name, pattern) for name in names for pattern in patterns)


def read_metadata(path: Path) -> dict[str, Any]:
    """Nothing depends on it, so a file that cannot be read stops no work."""
    try:
        metadata = read_json(path)
        if not isinstance(metadata, dict):
            raise InputError(f"{path} is no JSON object.")
    except InputError as error:
        warn(f"{error} It was passed over.")
        return {}
    return metadata
