"""Shares the counting of shots out among workers, and keeps a long count safe from interruption."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.b8_files import OutOfReach
from qec_insitu.data.shots.packed import Shots, chunk_shots
from qec_insitu.errors import warn
from qec_insitu.files.journal import Journal, Snapshot
from qec_insitu.progress import progress

_STEPS_PER_TASK = 2**33
"""For a worker that reads its own shots: a few seconds, beside which the counts that it sends back cost little."""
_MOST_SHOTS_PER_TASK = 2**31
"""So that a task's counts fit 32 bits."""


class Accumulator(Protocol):
    """Counts that add, so that it does not matter how the shots are shared out."""

    steps_per_shot: float
    """The work, in steps of about a cycle of the processor."""

    def stop_of_task(self, start: int, most_shots: int) -> int:
        """Where the task that begins with this shot should end."""

    def task(self, start: int, stop: int) -> Callable[[Shots], Any]:
        """What counts those shots. It can be sent to a worker."""

    def add(self, start: int, part: Any) -> None:
        """Takes what a task has counted."""

    def arrays(self) -> Sequence[Array]:
        """All that it holds."""

    def restore(self, arrays: Sequence[Array]) -> None:
        """The inverse of `arrays`."""


@dataclass
class ShotCounter:
    """Who counts, and where the counts of a run that is stopped are kept."""

    workers: parallel.Workers
    journal: Journal | None = None
    _reach_files: bool = True
    """Whether the workers are still thought to see the same files as this process."""

    @property
    def threads(self) -> int:
        """For work that stays in this process."""
        return self.workers if isinstance(self.workers, int) else parallel.cores()

    def count(self, shots: Shots, accumulator: Accumulator, label: str) -> None:
        """Adds all the shots to the accumulator."""
        snapshot = Snapshot(None) if self.journal is None else self.journal.next_snapshot()
        done = snapshot.restore(accumulator.restore)
        with progress(label, shots.count - done) as advance:
            while done < shots.count:
                try:
                    for stop, part in self._parts(shots, accumulator, done):
                        accumulator.add(done, part)
                        advance(stop - done)
                        done = stop
                        snapshot.save_if_due(done, accumulator.arrays(), is_last=done == shots.count)
                except OutOfReach as error:
                    warn(f"{error}, so the shots are sent to the workers from here, which is slower.")
                    self._reach_files = False

    def _parts(self, shots: Shots, accumulator: Accumulator, start: int) -> Iterator[tuple[int, Any]]:
        """Each task's last shot and counts, from this shot on."""
        is_remote = isinstance(self.workers, Executor) and not isinstance(self.workers, ThreadPoolExecutor)
        by_name = is_remote and shots.in_named_files and self._reach_files
        most_shots = chunk_shots(shots.width)
        if by_name:
            most_shots = int(min(max(_STEPS_PER_TASK / accumulator.steps_per_shot, most_shots), _MOST_SHOTS_PER_TASK))

        def ranges(first: int = start) -> Iterator[tuple[int, int]]:
            while first < shots.count:
                stop = min(accumulator.stop_of_task(first, most_shots), shots.count)
                yield first, stop
                first = stop

        def handed_over(part: Shots) -> Shots:
            return part.loaded() if is_remote and not by_name else part

        tasks = ((accumulator.task(first, stop), handed_over(shots[first:stop])) for first, stop in ranges())
        parts = parallel.run(operator.call, tasks, self.workers, threads=True)
        return zip((stop for _, stop in ranges()), parts, strict=True)
