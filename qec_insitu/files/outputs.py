"""Writes files whole or not at all, and never over an input."""

import glob
import gzip
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias, TypeGuard

from qec_insitu.errors import InputError, InsituError
from qec_insitu.files.streams import is_gzip

PathLike: TypeAlias = str | os.PathLike[str]


def is_path(source: object) -> TypeGuard[PathLike]:
    """Whether an argument names a file, and is not the data itself."""
    return isinstance(source, str | os.PathLike)


def check_outputs(
    outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = (), *, folders: bool = False
) -> None:
    """Refuses, before any work is done, outputs that could not be written or that would replace something needed."""
    sources = [Path(path) for path in inputs if path is not None and Path(path).exists()]
    seen = set()
    for path in (Path(path) for path in outputs if path is not None):
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path} is an input, and would be overwritten. Choose another name for the output.")
        if _is_device(path):
            continue
        if path.is_dir() and not folders:
            raise InputError(f"{path} is a folder; give the name of a file.")
        if path.resolve() in seen:
            raise InputError(f"{path} is named for two outputs.")
        seen.add(path.resolve())
        folder = next(parent for parent in path.resolve().parents if parent.exists()) if path.resolve().name else path
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {path}: {folder} is not a writable folder.")


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turns the system's errors into one that names the output."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InsituError(f"cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    """A hidden name beside `path`, of which nothing is left afterwards."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    for killed in path.parent.glob(f".{glob.escape(path.name)}.*[0-9].partial"):
        if killed.name.removeprefix(f".{path.name}.").removesuffix(".partial").isdigit():
            _remove(killed)
    try:
        yield draft
    finally:
        _remove(draft)


@contextmanager
def new_file(path: PathLike) -> Iterator[BinaryIO]:
    """A file to write, which takes its name only once it is whole."""
    with writing(path):
        if Path(path).is_dir():
            raise InputError(f"{path} is a folder; give the name of a file.")
        if _is_device(Path(path)):
            with Path(path).open("wb") as stream:
                yield stream
            return
        target = Path(path).resolve()
        with _draft(target) as draft:
            with draft.open("wb") as stream:
                yield stream
            draft.replace(target)


@contextmanager
def new_folder(path: PathLike, outdated: Iterable[Path] = ()) -> Iterator[Path]:
    """A folder to fill, whose contents appear only once they are whole. They replace the `outdated` entries."""
    target = Path(path).resolve()
    if target.exists() and not target.is_dir():
        raise InputError(f"{path} is a file; give the name of a folder.")
    with writing(path), _draft(target / "contents" if target.exists() else target) as draft:
        draft.mkdir()
        yield draft
        if not target.exists():
            draft.rename(target)
            return
        for entry in outdated:
            _remove(entry)
        for entry in [entry for entry in draft.rglob("*") if entry.is_file()]:
            (moved := target / entry.relative_to(draft)).parent.mkdir(parents=True, exist_ok=True)
            entry.replace(moved)


def write_text(path: PathLike, text: str) -> None:
    with new_file(path) as stream:
        data = text.encode(errors="replace")
        stream.write(gzip.compress(data, mtime=0) if is_gzip(Path(path)) else data)
