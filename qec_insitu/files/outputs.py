"""Writes files whole or not at all, and never over an input."""

import glob
import gzip
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias, TypeGuard, cast

from qec_insitu.errors import InputError, InsituError
from qec_insitu.files.locks import exclusive
from qec_insitu.files.streams import is_gzip

PathLike: TypeAlias = str | os.PathLike[str]

CONTENTS = "contents"
"""Stands for a folder's own name in the hidden files that are kept within it."""
_GZIP_LEVEL = 3
"""Higher levels give smaller files, more slowly."""


def is_path(source: object) -> TypeGuard[PathLike]:
    """Whether an argument names a file, and is not the data itself."""
    return isinstance(source, str | os.PathLike)


def check_outputs(
    outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = (), *, folders: bool = False
) -> None:
    """Refuses, before any work is done, outputs that could not be written or that would replace something needed.

    None stands for a file that was not asked for. With `folders`, an output may be a folder.
    """
    sources = [path for path in _given(inputs) if path.exists()]
    targets = set()
    for path in _given(outputs):
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path} is an input, and would be overwritten. Choose another name for the output.")
        if is_device(path):
            continue
        if not folders:
            _refuse_folder(path)
        if path.resolve() in targets:
            raise InputError(f"{path} is named for two outputs.")
        targets.add(path.resolve())
        folder = path if path.is_dir() else _nearest_existing_parent(path)
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {path}: {folder} is not a writable folder.")


def _given(paths: Iterable[PathLike | None]) -> list[Path]:
    return [Path(path) for path in paths if path is not None]


def _refuse_folder(path: PathLike) -> None:
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder; give the name of a file.")


def _nearest_existing_parent(path: Path) -> Path:
    """Where writing would first make something. The root has no parent, and stands for itself."""
    return next((parent for parent in path.resolve().parents if parent.exists()), path)


def is_device(path: Path) -> bool:
    """Whether it is something like /dev/null or a pipe, which is written to and never replaced."""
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
def draft_of(path: Path, output: object) -> Iterator[Path]:
    """A hidden name beside `path`, of which nothing is left afterwards. Only one run at a time gets one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    with exclusive(path.with_name(f".{path.name}.lock"), output):
        _remove_abandoned_drafts(path)
        try:
            yield draft
        finally:
            _remove(draft)


def _remove_abandoned_drafts(path: Path) -> None:
    """A process that was killed leaves its draft behind."""
    prefix = f".{path.name}."
    for entry in path.parent.glob(f"{glob.escape(prefix)}*[0-9].partial"):
        process = entry.name.removeprefix(prefix).removesuffix(".partial")
        if process.isdigit():
            _remove(entry)


@contextmanager
def new_file(path: PathLike) -> Iterator[BinaryIO]:
    """A file to write, which takes its name only once it is whole."""
    with writing(path):
        _refuse_folder(path)
        if is_device(Path(path)):
            with Path(path).open("wb") as stream:
                yield stream
            return
        target = Path(path).resolve()
        with draft_of(target, path) as draft:
            with draft.open("wb") as stream:
                yield stream
            draft.replace(target)


@contextmanager
def new_stream(path: PathLike) -> Iterator[BinaryIO]:
    """As `new_file`, and compressed if the name ends with .gz. The same data always give the same bytes."""
    with new_file(path) as file:
        if not is_gzip(Path(path)):
            yield file
            return
        # By default the header would hold the time, and the draft's name.
        with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) as compressed:
            yield cast(BinaryIO, compressed)


def write_text(path: PathLike, text: str) -> None:
    """Writes UTF-8, as `new_stream` does."""
    with new_stream(path) as stream:
        stream.write(text.encode(errors="replace"))
