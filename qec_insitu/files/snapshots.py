"""The running totals of a long count, saved now and then. Their size does not grow with the count."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.errors import warn
from qec_insitu.files.outputs import writing
from qec_insitu.files.stored_arrays import ArrayLog

_LEAST_SECONDS = 1.0
"""Between saves. A count that is done sooner writes nothing."""
_BYTES_A_SECOND = 2**24
"""Large totals are saved more seldom, so that saving takes a few percent of the time on a common disk."""


class Snapshot:
    """With no path, it keeps nothing. It takes up only totals that were saved under the same `key`."""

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
        if self._path is None:
            return
        interval = max(_LEAST_SECONDS, sum(array.nbytes for array in totals) / _BYTES_A_SECOND)
        if time.monotonic() - self._last_save >= interval or (is_last and self._path.exists()):
            self.save(done, totals)

    def save(self, done: int, totals: Sequence[Array]) -> None:
        """If this fails, the last snapshot stands."""
        if self._path is None:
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
