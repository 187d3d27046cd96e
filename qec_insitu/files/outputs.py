"""Writes files and folders whole or not at all, one run at a time, and never over an input."""

import errno
import glob
import gzip
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, TypeAlias, TypeGuard, cast

from qec_insitu.errors import InputError, InsituError
from qec_insitu.files.streams import is_gzip

PathLike: TypeAlias = str | os.PathLike[str]

CONTENTS = "contents"
"""Stands for a folder's own name in the hidden files that are kept within it."""
_GZIP_LEVEL = 3
"""Higher levels give smaller files, more slowly."""

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EACCES)

_PUT_OFF: ContextVar[list[Callable[[], None]]] = ContextVar("put_off")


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


@contextmanager
def new_folder(path: PathLike, outdated: Iterable[Path] = (), mark: str = "") -> Iterator[Path]:
    """A folder to fill, whose contents appear only once they are whole. They replace the `outdated` entries.

    A file named `mark` says that its folder is ours. It leaves last and arrives first, so that even after a power cut
    the same command may replace what is left.
    """
    target = Path(path).resolve()
    if target.exists() and not target.is_dir():
        raise InputError(f"{path} is a file; give the name of a folder.")
    # A folder that exists holds the draft itself: its parent may not be writable, or be on another disk.
    with writing(path), ExitStack() as drafting:
        draft = drafting.enter_context(draft_of(target / CONTENTS if target.exists() else target, path))
        new = draft / "new"
        new.mkdir(parents=True)
        yield new
        with _signals_deferred(), drafting.pop_all():
            leaving = sorted(outdated, key=lambda entry: entry.name == mark)
            _swap(new, target, leaving, draft, mark)


def _swap(new: Path, target: Path, leaving: list[Path], attic: Path, mark: str) -> None:
    """By renaming alone, which is quick, and is undone if any of it fails."""
    done: list[tuple[Path, Path]] = []

    def move(source: Path, place: Path) -> None:
        source.rename(place)
        done.append((source, place))

    def put_away(entry: Path) -> None:
        if entry.exists() or entry.is_symlink():
            move(entry, attic / str(len(done)))

    def merge(source: Path, place: Path) -> None:
        if source.is_dir() and place.is_dir():
            for entry in sorted(source.iterdir(), key=lambda entry: entry.name != mark):
                merge(entry, place / entry.name)
            return
        if place.exists() and source.is_dir() != place.is_dir():
            advice = "Move it, or choose a new folder."
            raise InputError(f"{place} is in the way of the output. {advice}") from FileExistsError(place)
        put_away(place)
        move(source, place)

    try:
        for entry in leaving:
            put_away(entry)
        merge(new, target)
    except BaseException:
        for source, place in reversed(done):
            place.rename(source)
        raise


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Ctrl-C and its like take effect at the end. Only the main thread hears them, or may change what they do."""
    heard: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {
        number: handler for number in _STOP_SIGNALS if is_main and (handler := signal.getsignal(number)) is not None
    }
    for number in handlers:
        signal.signal(number, lambda number, _: heard.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if heard:
            signal.raise_signal(heard[0])


@contextmanager
def exclusive(lock: Path, output: object) -> Iterator[None]:
    """Holds a lock file, which the system frees if we are killed. A second run is refused, and does not wait."""
    descriptor = _acquired(lock)
    if descriptor is None:
        raise InsituError(f"another run is writing {output}. Wait for it to end, or choose another output.")
    try:
        yield
    finally:
        # The file goes while it is still held, so that nobody locks it in vain. Windows cannot remove an open file.
        if sys.platform == "win32":
            os.close(descriptor)
        with suppress(OSError):
            lock.unlink()
        if sys.platform != "win32":
            os.close(descriptor)


def _acquired(lock: Path) -> int | None:
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        if not _try_to_lock(descriptor):
            os.close(descriptor)
            return None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)  # Its last holder removed it just as we opened it.


def _try_to_lock(descriptor: int) -> bool:
    """Some network disks have no locks. That must not stop a run."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _HELD_BY_ANOTHER
    return True


@contextmanager
def whole_command() -> Iterator[None]:
    """Whatever is handed to `on_success` within it is done at its end, unless it fails.

    So `learn`, which writes its outputs long after its counts end, keeps those counts until then.
    """
    steps: list[Callable[[], None]] = []
    token = _PUT_OFF.set(steps)
    try:
        yield
    finally:
        _PUT_OFF.reset(token)
    for step in steps:
        step()


def on_success(step: Callable[[], None]) -> None:
    """Outside a command, the step is done at once."""
    if (steps := _PUT_OFF.get(None)) is None:
        step()
    else:
        steps.append(step)
