"""Keeps a long run's finished chunks on disk, so that the same command takes up where it was stopped."""

from __future__ import annotations

import glob
import hashlib
import itertools
import json
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from types import TracebackType
from typing import Any, BinaryIO, Self

import numpy as np
import stim

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array
from qec_insitu.errors import InputError, InsituError, warn
from qec_insitu.files.outputs import CONTENTS, PathLike, exclusive, is_device, on_success, writing
from qec_insitu.files.stored_arrays import ArrayLog
from qec_insitu.sources import release_digest

_SNAPSHOT = ".totals"
_HEADER_BYTES = 1000
"""Room to spare for a header, and a bound on what is read of a file that is no journal."""
_SEED = re.compile(rb'"seed": ([0-9]+)')

_LEAST_SECONDS = 1.0
"""Between saves. A count that is done sooner writes nothing."""
_BYTES_PER_SECOND = 2**24
"""Large totals are saved more seldom, so that saving takes a few percent of the time on a common disk."""


class Journal:
    """A header line that identifies the job, then each chunk's result as an array, in order.

    Work whose results add up keeps snapshots of its totals instead, in files beside the journal.

    It lives beside the output until that is written, and keeps a second run off it. A run with no output keeps none.
    A run that fails leaves it, unless the input is at fault and no earlier run's work is in it.
    The `repr` of `job` must show everything that the results depend on, apart from the seed and our own code.
    """

    def __init__(self, out: PathLike | None, job: object, seed: int | None) -> None:
        self._out = out
        self._path = None if out is None else _journal_path(Path(out))
        self._job = (job, seed)
        self._held = ExitStack()
        self._header = b""
        self._log: ArrayLog | None = None
        self._is_new = True
        self._has_resumed = False
        self._snapshots = 0
        self.seed = parallel.root_seed(seed)
        """The seed to use: the stopped run's, if it chose its own."""

    def __enter__(self) -> Self:
        if self._path is None:
            return self
        with writing(self._path), ExitStack() as held:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(exclusive(_lock_of(self._path), self._out))
            self._path.touch()
            stream = self._path.open("r+b")
            held.callback(_close, stream)
            self._take_up_or_start(self._path, stream)
            self._log = ArrayLog(stream, self._header)
            self._held = held.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        path = self._path
        if path is None:
            return
        with self._held:
            has_snapshots = bool(_snapshots_of(path))
            has_work = has_snapshots or (path.exists() and path.stat().st_size > len(self._header))
        if error is None and has_snapshots:
            on_success(lambda: _remove(path))
        elif error is None or not has_work or (_is_bad_input(error) and self._is_new):
            _remove(path)

    def run(
        self,
        function: Callable[..., Array],
        tasks: Iterable[tuple[Any, ...]],
        workers: parallel.Workers,
        *,
        threads: bool = False,
    ) -> Iterator[Array]:
        """Like `parallel.run`, with the chunks that are already done read back."""
        done = 0
        for result in self.replay():
            done += 1
            yield result
        yield from self.recorded(parallel.run(function, itertools.islice(tasks, done, None), workers, threads=threads))

    def replay(self) -> Iterator[Array]:
        """The results that a stopped run left, as far as they are sound and have not been given yet."""
        for result in self._log or ():
            if not self._has_resumed:
                warn("resuming a run that was stopped.")
            self._has_resumed = True
            yield result

    def recorded(self, results: Iterable[Array]) -> Iterator[Array]:
        """Keeps each result as it passes. They follow those of `replay`."""
        for result in results:
            if self._log is not None and self._path is not None:
                with writing(self._path):
                    self._log.append(result)
            yield result

    def next_snapshot(self) -> Snapshot:
        """For the job's next count. The same job makes the same counts in the same order."""
        if self._path is None:
            return Snapshot(None)
        ending = f"{_SNAPSHOT}{self._snapshots}"
        self._snapshots += 1
        return Snapshot(self._path.with_name(self._path.name + ending), key=self._header + ending.encode())

    def _take_up_or_start(self, path: Path, stream: BinaryIO) -> None:
        """Leaves the stream after this job's header. The header keys every checksum, which guards its seed too."""
        # Stim and NumPy repeat a seed only within a version.
        job = hashlib.sha256(repr((self._job, release_digest(), stim.__version__, np.__version__)).encode()).hexdigest()
        found = stream.readline(_HEADER_BYTES)
        _, chosen_seed = self._job
        if chosen_seed is None and (stopped := _SEED.search(found)) and found == _header(job, int(stopped[1])):
            self.seed = int(stopped[1])
        self._header = _header(job, self.seed)
        self._is_new = found != self._header
        if self._is_new:
            for snapshot in _snapshots_of(path):
                snapshot.unlink()
            stream.seek(0)
            stream.truncate()
            stream.write(self._header)
            stream.flush()


def _header(job: str, seed: int) -> bytes:
    return json.dumps({"format_version": limits.FORMAT_VERSION, "job": job, "seed": seed}).encode() + b"\n"


def _is_bad_input(error: BaseException) -> bool:
    """Other input is another job, so this one's work is of no use. A failure of the disk or a decoder has a cause."""
    return isinstance(error, InputError) and error.__cause__ is None


def _close(stream: BinaryIO) -> None:
    """Every write is flushed, so only one whose failure has been raised already can fail here."""
    with suppress(OSError):
        stream.close()


def _remove(journal: Path) -> None:
    """Unless another run has taken it up since. What cannot be removed does no harm."""
    with suppress(InsituError, OSError), exclusive(_lock_of(journal), journal):
        for path in (*_snapshots_of(journal), journal):
            path.unlink(missing_ok=True)


def _lock_of(journal: Path) -> Path:
    return journal.with_name(f"{journal.name}.lock")


def _snapshots_of(journal: Path) -> list[Path]:
    return list(journal.parent.glob(f"{glob.escape(journal.name)}{_SNAPSHOT}*"))


def _journal_path(out: Path) -> Path | None:
    """A hidden name beside the output, or within a folder that exists. A device or a pipe has no such place."""
    target = out.resolve()
    if is_device(target):
        return None
    beside = target.parent / f".{target.name}.resume"
    return target / f".{CONTENTS}.resume" if target.is_dir() and not beside.exists() else beside


class Snapshot:
    """The running totals of a long count, saved now and then. Their size does not grow with the count.

    With no path, it keeps nothing. It takes up only totals that were saved under the same `key`.
    """

    def __init__(self, path: Path | None, key: bytes = b"") -> None:
        self._path = path
        self._key = key
        self._last_save = time.monotonic()

    def restore(self, take: Callable[[Sequence[Array]], None]) -> int:
        """Hands over the totals that a stopped run left, and says how far it had come: 0 if it left none."""
        if self._path is None:
            return 0
        try:
            with self._path.open("rb") as stream:
                (done, count), *totals = ArrayLog(stream, self._key)
        except (OSError, ValueError):  # A damaged snapshot only costs its work.
            return 0
        if len(totals) < count:
            return 0
        warn("resuming a run that was stopped.")
        take(totals)
        return int(done)

    def save_if_due(self, done: int, totals: Sequence[Array], *, is_last: bool) -> None:
        """If this fails, the last snapshot stands."""
        if self._path is None:
            return
        interval = max(_LEAST_SECONDS, sum(array.nbytes for array in totals) / _BYTES_PER_SECOND)
        if time.monotonic() - self._last_save < interval and not (is_last and self._path.exists()):
            return
        draft = self._path.with_name(f"{self._path.name}.draft")
        with writing(self._path):
            try:
                with draft.open("wb") as stream:
                    log = ArrayLog(stream, self._key)
                    for array in (np.array([done, len(totals)]), *totals):
                        log.append(array)
                draft.replace(self._path)
            finally:
                draft.unlink(missing_ok=True)
        self._last_save = time.monotonic()
