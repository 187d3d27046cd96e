"""The running totals of a long count, saved now and then. Their size does not grow with the count."""

import time
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.errors import warn
from qec_insitu.files.outputs import writing

_LEAST_SECONDS = 1.0
"""Between saves. A count that is done sooner writes nothing."""
_BYTES_A_SECOND = 2**24
"""Large totals are saved more seldom, so that saving takes a few percent of the time on a common disk."""


class Snapshot:
    """With no path, it keeps nothing."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._last_save = time.monotonic()

    def restore(self, take: Callable[[Sequence[Array]], None]) -> int:
        """Hands over the totals that a stopped run left, and says how far it had come: 0 if it left none."""
        if self._path is None:
            return 0
        try:
            with self._path.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
                done, *totals = saved.values()
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # A damaged snapshot only costs its work.
            return 0
        warn("resuming a run that was stopped.")
        take(totals)
        return int(done)

    def save_if_due(self, done: int, totals: Sequence[Array], *, is_last: bool) -> None:
        if self._path is None:
            return
        interval = max(_LEAST_SECONDS, sum(array.nbytes for array in totals) / _BYTES_A_SECOND)
        if time.monotonic() - self._last_save < interval and not (is_last and self._path.exists()):
            return
        draft = self._path.with_name(f"{self._path.name}.draft")
        with writing(self._path):
            with draft.open("wb") as stream:
                np.savez(stream, done, *totals)
            draft.replace(self._path)
        self._last_save = time.monotonic()
