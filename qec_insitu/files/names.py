"""How users name files: with a part of one after a colon, or many by a pattern."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from qec_insitu.files.outputs import PathLike

_SYSTEM_FILES = re.compile(
    r"\._.*|\.DS_Store|\.localized|\.directory|Icon\r|(eh)?thumbs\.db|desktop\.ini", re.IGNORECASE
)
"""What the file managers of macOS, Windows and KDE leave in a folder that was looked at or copied."""


class FilePart(NamedTuple):
    """A file, and the part of it that is meant, as in run.h5:events or job.json:2."""

    path: Path
    part: str | None


def file_part(name: PathLike) -> FilePart:
    """A file whose own name has a colon is taken whole."""
    path = Path(name)
    before, colon, part = str(name).rpartition(":")
    if colon and part and not path.exists() and Path(before).is_file():
        return FilePart(Path(before), part.replace("\\", "/"))
    return FilePart(path, None)


def matching_files(name: PathLike) -> list[PathLike]:
    """The files that a pattern such as job*.json stands for, in natural order. Any other name stands for itself."""
    if file_part(name).path.exists():
        return [name]
    matches = glob.glob(str(name))  # noqa: PTH207 (Path.glob takes no absolute pattern)
    return [*naturally_sorted(match for match in matches if not is_system_file(Path(match)))] or [name]


def names_any_file(name: PathLike) -> bool:
    """Whether it is that of a file or of a part of one, or a pattern that some file matches."""
    try:
        return file_part(matching_files(name)[0]).path.exists()
    except OSError:  # It is too long for a name.
        return False


def is_system_file(path: Path) -> bool:
    """Whether the system made it, so that it is neither data nor anything of the user's."""
    return bool(_SYSTEM_FILES.fullmatch(path.name))


def naturally_sorted(names: Iterable[str]) -> list[str]:
    """With numbers in the order of their values.

    >>> naturally_sorted(["round_10", "round_2", "data"])
    ['data', 'round_2', 'round_10']
    """
    return sorted(names, key=natural_key)


def natural_key(name: object) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name))
