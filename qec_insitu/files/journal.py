"""Keeps a long run's finished chunks on disk, so that the same command takes up where it was stopped."""

import glob
import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Any, BinaryIO, Self

import numpy as np
import stim

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array
from qec_insitu.errors import InsituError, warn
from qec_insitu.files.locks import exclusive
from qec_insitu.files.outputs import CONTENTS, PathLike, is_device, writing
from qec_insitu.files.snapshots import Snapshot
from qec_insitu.version import VERSION

_SNAPSHOT = ".totals"
_HEADER_BYTES = 1000
"""Room to spare for a header, and a bound on what is read of a file that is no journal."""


class Journal:
    """A header line that identifies the job, then each chunk's result as an array, in order.

    Work whose results add up keeps snapshots of its totals instead, in files beside the journal.

    It lives beside the output until that is written, and keeps a second run off it. A run with no output keeps none.
    The `repr` of `job` must show everything that the results depend on, apart from the seed.
    """

    def __init__(self, out: PathLike | None, job: object, seed: int | None) -> None:
        self._out = out
        self._held = ExitStack()
        self._path = None if out is None else _journal_path(Path(out))
        # Stim repeats a seed only within a version.
        self._job = hashlib.sha256(repr((job, seed, VERSION, stim.__version__)).encode()).hexdigest()
        self._stream: BinaryIO | None = None
        self._snapshots = itertools.count()
        self.seed = parallel.root_seed(seed)
        """The seed to use: the stopped run's, if it chose its own."""

    def __enter__(self) -> Self:
        if self._path is None:
            return self
        with writing(self._path), ExitStack() as held:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(exclusive(self._path.with_name(f"{self._path.name}.lock"), self._out))
            self._path.touch()
            self._stream = self._path.open("r+b")
            stopped_seed = self._read_header(self._stream)
            if stopped_seed is None:
                self._start_afresh(self._stream)
            else:
                self.seed = stopped_seed
            self._held = held.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._stream is None or self._path is None:
            return
        # Only a run that was cut short is worth resuming: bad input or a full disk would stop it again.
        cut_short = isinstance(error, KeyboardInterrupt | parallel.WorkersDied)
        try:
            self._stream.close()
        except OSError as failure:
            raise InsituError(f"cannot write {self._path}: {failure.strerror}.") from failure
        finally:
            with self._held:
                if not cut_short:
                    self._remove_snapshots()
                    self._path.unlink(missing_ok=True)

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
        for result in self._replay():
            if not done:
                warn("resuming a run that was stopped.")
            done += 1
            yield result
        for result in parallel.run(function, itertools.islice(tasks, done, None), workers, threads=threads):
            self._record(result)
            yield result

    def next_snapshot(self) -> Snapshot:
        """For the job's next count. The same job makes the same counts in the same order."""
        if self._path is None:
            return Snapshot(None)
        return Snapshot(self._path.with_name(f"{self._path.name}{_SNAPSHOT}{next(self._snapshots)}"))

    def _remove_snapshots(self) -> None:
        if self._path is not None:
            for path in self._path.parent.glob(f"{glob.escape(self._path.name)}{_SNAPSHOT}*"):
                path.unlink(missing_ok=True)

    def _read_header(self, stream: BinaryIO) -> int | None:
        """The seed of the run that left this journal, if that was the same job."""
        try:
            header = json.loads(stream.readline(_HEADER_BYTES))
        except ValueError:
            return None
        is_same_job = isinstance(header, dict) and header.get("job") == self._job
        return header["seed"] if is_same_job and isinstance(header.get("seed"), int) else None

    def _start_afresh(self, stream: BinaryIO) -> None:
        self._remove_snapshots()
        header = {"format_version": limits.FORMAT_VERSION, "job": self._job, "seed": self.seed}
        stream.seek(0)
        stream.truncate()
        stream.write(json.dumps(header).encode() + b"\n")
        stream.flush()

    def _record(self, result: Array) -> None:
        if self._stream is None or self._path is None:
            return
        with writing(self._path):
            np.save(self._stream, result, allow_pickle=False)
            self._stream.flush()

    def _replay(self) -> Iterator[Array]:
        while self._stream is not None:
            start = self._stream.tell()
            try:
                result = np.lib.format.read_array(self._stream, allow_pickle=False)
            except (ValueError, EOFError):  # The end, or a chunk that was being written.
                self._stream.seek(start)
                self._stream.truncate()
                return
            yield result


def _journal_path(out: Path) -> Path | None:
    """A hidden name beside the output, or within a folder that exists. A device or a pipe has no such place."""
    target = out.resolve()
    if is_device(target):
        return None
    beside = target.parent / f".{target.name}.resume"
    return target / f".{CONTENTS}.resume" if target.is_dir() and not beside.exists() else beside
