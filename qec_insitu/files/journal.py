"""Keeps a long run's finished chunks on disk, so that the same command takes up where it was stopped."""

import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Any, BinaryIO, Self

import numpy as np
import stim

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array
from qec_insitu.errors import InsituError, warn
from qec_insitu.files.outputs import PathLike, writing
from qec_insitu.version import VERSION


class Journal:
    """A header line that identifies the job, then each chunk's result as an array, in order.

    It lives beside the output until that is written. A run with no output keeps none.
    """

    def __init__(self, out: PathLike | None, job: object, seed: int | None) -> None:
        target = None if out is None else Path(out).resolve()
        regular = target is not None and (not target.exists() or target.is_file() or target.is_dir())
        self._path = target.with_name(f".{target.name}.resume") if target and regular else None
        # Stim repeats a seed only within a version.
        self._job = hashlib.sha256(repr((job, seed, VERSION, stim.__version__)).encode()).hexdigest()
        self._stream: BinaryIO | None = None
        self.seed = parallel.root_seed(seed)
        """The seed to use: the stopped run's, if it chose its own."""

    def __enter__(self) -> Self:
        if self._path is None:
            return self
        with writing(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.touch()
            self._stream = stream = self._path.open("r+b")
            try:
                header = json.loads(stream.readline(1000))
            except ValueError:
                header = None
            if isinstance(header, dict) and header.get("job") == self._job and isinstance(header.get("seed"), int):
                self.seed = header["seed"]
            else:
                stream.seek(0)
                stream.truncate()
                header = {"format_version": limits.FORMAT_VERSION, "job": self._job, "seed": self.seed}
                stream.write(json.dumps(header).encode() + b"\n")
                stream.flush()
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
            if not cut_short:
                self._path.unlink(missing_ok=True)

    def run(
        self, function: Callable[..., Array], tasks: Iterable[tuple[Any, ...]], workers: parallel.Workers
    ) -> Iterator[Array]:
        """Like `parallel.run`, with the chunks that are already done read back."""
        done = 0
        for done, result in enumerate(self._replay(), 1):
            if done == 1:
                warn("resuming a run that was stopped.")
            yield result
        for result in parallel.run(function, itertools.islice(tasks, done, None), workers):
            if self._stream is not None:
                with writing(self._path or ""):
                    np.save(self._stream, result, allow_pickle=False)
                    self._stream.flush()
            yield result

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
