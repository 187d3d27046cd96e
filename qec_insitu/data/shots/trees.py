"""Finds the experiments in trees of folders, and names them."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from qec_insitu.data.shots.folders import holds_circuit, holds_shots
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.names import natural_key


class Found(NamedTuple):
    folder: Path
    name: str


def experiments_in(roots: Sequence[Path]) -> list[list[Found]]:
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
    return [[Found(folder, name_of[folder]) for folder in tree] for tree in trees]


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
        ends = list(_ends(root, seen=set()))
        with_shots = [folder for folder in ends if holds_shots(folder)]
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}.") from None
    if with_shots and (others := [folder for folder in ends if folder not in with_shots]):
        warn(f"{listing(others)} had a circuit and no shots, and so was passed over.")
    return with_shots or ends or [root]


def _ends(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """The highest folders with shots, and those with a circuit and no shots below it. Each comes once."""
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    if holds_shots(folder):
        yield folder
        return
    inner = [entry for entry in folder.iterdir() if entry.is_dir() and not entry.name.startswith((".", "__"))]
    below = [end for entry in sorted(inner, key=natural_key) for end in _ends(entry, seen)]
    yield from below or ([folder] if holds_circuit(folder) else [])
