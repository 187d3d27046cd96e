"""Digests of source code, so that nothing which older code made is taken for the work of this code."""

import functools
import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from importlib.machinery import all_suffixes
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

_IMPORT = re.compile(rb"\n[ \t]*(?:from +([.\w]+) +)?import +(\([^)]*\)|(?:.*\\\r?\n)*.*)")
"""Captures the module of a `from`, and the names. Parsing the files instead would slow every command's start."""
_NAME = re.compile(rb"#.*|\bas +\w+|([.\w]+)")
"""Captures the names that are in no comment, and are no alias."""
_INSTALLED = ("site-packages", "dist-packages")


class _File(NamedTuple):
    digest: bytes
    imports: list[Path]


class CodeDigests:
    """Modules' files, each as it was when it was first read."""

    def __init__(self) -> None:
        self._files: dict[Path, _File] = {}
        self._found = functools.cache(_file_of)

    def digest(self, module: ModuleType) -> str:
        """Of its file, and of all that it imports from its own project, directly or not.

        A project is an installed package, or else the whole folder from which the module is imported.
        """
        if not getattr(module, "__file__", None):
            return ""
        start = Path(str(module.__file__)).absolute()
        root = start.parents[module.__name__.count(".") + (start.stem == "__init__")]
        reached: dict[Path, bytes] = {}
        waiting = [start]
        while waiting:
            if (path := waiting.pop()) not in reached:
                file = self._files[path] = self._files.get(path) or self._read(path, root)
                reached[path] = file.digest
                waiting += file.imports
        return _combined(reached.values())

    def _read(self, path: Path, root: Path) -> _File:
        try:
            text = path.read_bytes()
        except OSError:  # Code that cannot be read, as in an archive, may have changed at any time.
            return _File(os.urandom(16), [])
        package = path.relative_to(root).parent.parts
        names = dict.fromkeys(_imported(text, package))
        own = [name for name in names if root.name not in _INSTALLED or name[:1] == package[:1]]
        return _File(hashlib.sha256(text).digest(), [file for name in own if (file := self._found(root, name))])


def _imported(text: bytes, package: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Each full name that a file of this package imports, as its parts, and those of the modules that hold it."""
    for source, names in _IMPORT.findall(b"\n" + text):
        dots = len(source) - len(source.lstrip(b"."))
        base = package[: len(package) + 1 - dots] if dots else ()
        for name in [b"", *_NAME.findall(names)]:
            parts = (*base, *(source + b"." + name).decode().replace(".", " ").split())
            yield from (parts[:length] for length in range(1, len(parts) + 1))


def _file_of(root: Path, name: tuple[str, ...]) -> Path | None:
    """None if the name is that of no module under the root."""
    stem = root.joinpath(*name)
    if not stem.parent.is_dir():
        return None
    files = (f"{stem}{ending}" for ending in ("/__init__.py", *all_suffixes()))
    return next((Path(file) for file in files if os.access(file, os.F_OK)), None)


@functools.cache
def release_digest() -> str:
    """Of this whole package. Its version number does not change with every release."""
    files = []
    for folder, inner, names in os.walk(Path(__file__).parent):
        inner[:] = set(inner) - {"__pycache__"}
        files += [f"{folder}/{name}" for name in names if name.endswith(".py") and not name.startswith(".")]
    return _combined(Path(file).read_bytes() for file in sorted(files))


def _combined(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()
