"""Writes a folder's contents whole or not at all."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from qec_insitu.errors import InputError
from qec_insitu.files.outputs import CONTENTS, PathLike, draft_of, writing

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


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
