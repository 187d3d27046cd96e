"""Finds experiments in trees of folders, and each one's files by Google's published layout, in any letter case."""

import os
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from qec_insitu import limits
from qec_insitu.data.shots.formats import FORMAT_RANKS, FORMATS
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.json_files import read_json
from qec_insitu.files.names import names_any_file, natural_key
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
    "circuit.qasm",
    "circuit.qpy",
)
"""Where the circuit may be, best first. The * is a model of noise, as in circuit_noisy_si1000.stim."""
_JOBS = ("job*.json", "measurements*.json")
"""Several results of one circuit, which are joined."""
_RESULT = "result.json"
"""Many programs write a file of this name, so it counts only beside a circuit, and where there are no other shots."""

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
        found |= {role: self._located(found[role]) for role in found.keys() & {"circuit", *_STEMS}}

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

    def _located(self, source: Any) -> Any:
        """A relative path is from the working directory if it is there, and otherwise from this folder."""
        if isinstance(source, list) and all(map(is_path, source)):
            return [self._located(each) for each in source]
        if not is_path(source) or names_any_file(source) or "\n" in str(source):
            return source
        if not names_any_file(self._path / source):
            raise InputError(f"{source} does not exist, and is not in {self._path} either.")
        return self._path / source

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
        for pattern in (*_JOBS, _RESULT):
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


def _holds_shots(path: Path) -> bool:
    """Whether a folder has detection events or measurements."""
    stems = (*_STEMS["dets"], *_STEMS["measurements"])
    patterns = [*_JOBS, *(f"{stem}.{form}" for stem in stems for form in FORMATS)]
    return _holds_any(path, patterns)


def _holds_circuit(path: Path) -> bool:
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


class NamedFolder(NamedTuple):
    folder: Path
    name: str


def experiments_in(roots: Sequence[Path]) -> list[list[NamedFolder]]:
    """For each root: itself, or the experiments at any depth below it.

    Each is named by its path from the folder that holds all the roots. Folders that are given one by one keep their
    own names, unless two of those are the same.
    """
    trees = [_experiment_folders(root) for root in roots]
    folders = [folder for tree in trees for folder in tree]
    names = [folder.resolve().name for folder in folders]
    if folders != list(roots) or len(set(names)) < len(names):
        tops = [
            _absolute(root).parent if tree == [root] else _absolute(root)
            for root, tree in zip(roots, trees, strict=True)
        ]
        names = _relative_names(folders, tops)
    name_of = dict(zip(folders, names, strict=True))
    return [[NamedFolder(folder, name_of[folder]) for folder in tree] for tree in trees]


def _relative_names(folders: Sequence[Path], tops: Sequence[Path]) -> list[str]:
    try:
        top = os.path.commonpath(tops)
    except ValueError:  # They are on different drives.
        return [folder.as_posix() for folder in folders]
    return [_absolute(folder).relative_to(top).as_posix() for folder in folders]


def _absolute(path: Path) -> Path:
    """Links are kept, since their names are the ones that the user knows."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def _experiment_folders(root: Path) -> list[Path]:
    """Where there is none, the root stands for itself, and whoever opens it says what it lacks."""
    if not root.is_dir():
        return [root]
    try:
        candidates = list(_candidates(root, seen=set()))
        with_shots = [folder for folder in candidates if _holds_shots(folder) or _holds_any(folder, [_RESULT])]
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}.") from None
    if with_shots and (others := [folder for folder in candidates if folder not in with_shots]):
        warn(f"{listing(others)} had a circuit and no shots, and so was passed over.")
    return with_shots or candidates or [root]


def _candidates(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """The highest folders with shots, and those with a circuit and no shots below it. Each comes once."""
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    if _holds_shots(folder):
        yield folder
        return
    inner = [entry for entry in folder.iterdir() if entry.is_dir() and not entry.name.startswith((".", "__"))]
    below = [each for entry in sorted(inner, key=natural_key) for each in _candidates(entry, seen)]
    yield from below or ([folder] if _holds_circuit(folder) else [])
