"""Finds an experiment's files in a folder with Google's published layout. Names may be in any letter case."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qec_insitu import limits
from qec_insitu.data.shots.formats import FORMATS
from qec_insitu.errors import InputError, listing
from qec_insitu.files.json_files import read_json
from qec_insitu.files.streams import format_of

MANIFEST = "experiment.json"
"""Marks a folder that we wrote, and holds its format version."""
CONTROLS = "controls.json"

_STRUCTURES = (
    "circuit.stim",
    "circuit_noisy.stim",
    "circuit_ideal.stim",
    "circuit.dem",
    "circuit_detector_error_model.dem",
)
"""Where the circuit may be, best first."""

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

        def look_for(role: str) -> None:
            if role not in found and (path := self._shot_file(role)):
                found[role] = path

        if "circuit" not in found:
            found["circuit"] = self._structure_file()
        wants_measurements = found.keys() & {"measurements", "sweep", "registers"}
        if not wants_measurements:
            look_for("dets")
        if "dets" not in found:
            look_for("measurements")
            if "measurements" not in found:
                raise InputError(
                    f"{self._path} holds no detection_events or measurements. Use --dets or --measurements."
                )
            look_for("sweep")
        look_for("obs")
        return {"name": self._path.resolve().name, "controls": self._files.get(CONTROLS), **found}

    def data_files(self) -> list[Path]:
        """The user's data, whether read or passed over. That leaves out circuit.dem, where a learned model may go."""
        return [path for name, path in self._files.items() if is_experiment_file(name) and name != "circuit.dem"]

    def _structure_file(self) -> Path:
        for name in _STRUCTURES:
            if found := self._plain_or_compressed(name):
                return found[0]
        raise InputError(f"{self._path} holds none of {', '.join(_STRUCTURES)}. Name a circuit with --circuit.")

    def _shot_file(self, role: str) -> Path | None:
        for stem in _STEMS[role]:
            found = [path for form in FORMATS for path in self._plain_or_compressed(f"{stem}.{form}")]
            if len(found) > 1:
                raise InputError(f"{listing(found)} could each be the {stem}. Choose one with --{role}.")
            if found:
                return found[0]
        return None

    def _plain_or_compressed(self, name: str) -> list[Path]:
        return [self._files[spelling] for spelling in (name, f"{name}.gz") if spelling in self._files]


def _check_manifest(path: Path) -> None:
    manifest = read_json(path) if path.is_file() else None
    if isinstance(manifest, dict):
        limits.check_version(manifest.get("format_version", limits.FORMAT_VERSION), path)


def is_experiment_file(name: str) -> bool:
    """Whether a file of this name has a part in an experiment."""
    if name.lower().removesuffix(".gz") in (*_STRUCTURES, CONTROLS, MANIFEST):
        return True
    stem = name.lower().partition(".")[0]
    return any(stem in stems for stems in _STEMS.values()) and format_of(Path(name)) in FORMATS


def experiment_folders(path: Path) -> list[Path]:
    """The folder itself, or if it holds only experiments' folders, those."""
    if _holds_experiment(path):
        return [path]
    inner = sorted(entry for entry in path.glob("[!.]*") if _holds_experiment(entry))
    return inner or [path]


def _holds_experiment(path: Path) -> bool:
    return path.is_dir() and any(is_experiment_file(entry.name) and entry.name != MANIFEST for entry in path.iterdir())
