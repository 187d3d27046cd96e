"""Runs seeded chunks of work in order, here or on any `concurrent.futures` executor."""

import itertools
import logging
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias, TypeVar

import numpy as np

from qec_insitu.errors import InputError, InsituError, gist, unmasking_interrupts, warn, whole

T = TypeVar("T")
Workers: TypeAlias = int | Executor | None
"""A number of local workers, an executor, or None for a worker on each core."""

_Task: TypeAlias = tuple[Any, ...]
"""The arguments of one call."""

_TASKS_PER_WORKER = 2
"""One running and one waiting, so that no worker idles and few results pile up."""
_ASSUMED_WORKERS = 128
"""Dask's executor does not tell its size. Assuming a large cluster keeps any smaller one busy too."""
_RESTARTS = 2
"""Workers that die more often than this are probably killed by the work itself."""

_MOST_PROCESSES_ON_WINDOWS = 61
"""Python refuses a larger pool there."""

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 60
"""How long to wait for a scheduler, and for its first worker. Longer waits are slower to report a wrong address."""
_WATCH_SECONDS = 1.0
"""How often a wait for a result checks that the scheduler is still there."""

_FRESH_SEEDS = 2**53
"""A seed below this survives any reader of JSON that holds numbers as floats."""


class WorkersDied(InsituError):
    """Work was lost, and doing it again did not help."""


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def root_seed(seed: int | None) -> int:
    """The seed as given, or a fresh one that can be recorded."""
    if seed is None:
        return int(np.random.default_rng().integers(_FRESH_SEEDS))
    return whole("seed", seed, least=0)


def chunk_seed(seed: int, *position: int) -> int:
    """A seed of 63 bits that depends on a chunk's place in the job alone, never on the worker that runs it."""
    (word,) = np.random.SeedSequence(seed, spawn_key=position).generate_state(1, np.uint64)
    return int(word) >> 1


def spans(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """Cuts a range into pieces of a fixed size.

    >>> list(spans(0, 5, 2))
    [(0, 2), (2, 4), (4, 5)]
    """
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def run(function: Callable[..., T], tasks: Iterable[_Task], workers: Workers, *, threads: bool = False) -> Iterator[T]:
    """Yields `function(*task)` for each task, in order, with a bounded number under way.

    Local workers are processes, since Stim and PyMatching hold the GIL; `threads` is for kernels that do not.
    """
    if isinstance(workers, Executor):
        size = getattr(workers, "_max_workers", _ASSUMED_WORKERS)
        yield from _in_order(function, tasks, _BorrowedPool(workers, size))
        return
    size = cores() if workers is None else whole("workers", workers)
    if size == 1:
        with unmasking_interrupts():
            yield from (function(*task) for task in tasks)
    else:
        yield from _in_order(function, tasks, _OwnPool(ThreadPoolExecutor if threads else _processes, size))


class _BorrowedPool:
    """The user's executor, which is not ours to restart or to shut down."""

    def __init__(self, executor: Executor, size: int) -> None:
        self.executor = executor
        self.size = size

    def restart(self) -> bool:
        return False

    def close(self, abandoning_work: bool) -> None:
        pass


class _OwnPool:
    """Local workers, started for one run."""

    def __init__(self, start: Callable[[int], Executor], size: int) -> None:
        self._start = start
        self._restarts_left = _RESTARTS
        self.executor = start(size)
        self.size = size

    def restart(self) -> bool:
        """Replaces the workers after one has died, and says whether it did."""
        if not self._restarts_left:
            return False
        self._restarts_left -= 1
        warn("a worker died; its work is being done again.")
        self.executor.shutdown()
        self.executor = self._start(self.size)
        return True

    def close(self, abandoning_work: bool) -> None:
        if abandoning_work:  # After an interrupt, running chunks are of no use: do not wait for them.
            for process in list(getattr(self.executor, "_processes", {}).values()):
                process.terminate()
        self.executor.shutdown(cancel_futures=True)


def _in_order(function: Callable[..., T], tasks: Iterable[_Task], pool: _OwnPool | _BorrowedPool) -> Iterator[T]:
    remaining = iter(tasks)
    unfinished: deque[_Task] = deque()  # Kept until their results are in, to be done again if a worker dies.
    futures: deque[Future[T]] = deque()  # For the first of those, in the same order.
    try:
        while True:
            room = _TASKS_PER_WORKER * pool.size - len(unfinished)
            unfinished.extend(itertools.islice(remaining, room))
            if not unfinished:
                return
            try:
                for task in itertools.islice(unfinished, len(futures), None):
                    futures.append(pool.executor.submit(function, *task))
                value = _result(futures[0], pool.executor)
            except Exception as error:
                if _has_lost_scheduler(pool.executor, error):
                    raise WorkersDied("the connection to the Dask scheduler was lost.") from error
                if not _is_lost_worker(error):
                    raise
                if not pool.restart():
                    raise WorkersDied(f"workers keep dying, perhaps for lack of memory: {gist(error)}.") from error
                futures.clear()
                continue
            unfinished.popleft()
            futures.popleft()
            yield value
    finally:
        for future in futures:
            future.cancel()
        pool.close(abandoning_work=bool(futures))


def _result(future: Future[T], executor: Executor) -> T:
    """Dask may never finish a future that was sent as its scheduler went, so the wait watches the connection too."""
    while not future.done():
        if _is_disconnected(executor):
            raise CancelledError
        with suppress(TimeoutError):
            future.exception(timeout=_WATCH_SECONDS)
    return future.result()


def _is_disconnected(executor: Executor) -> bool:
    client = getattr(executor, "_client", None)
    return getattr(client, "status", "running") != "running"


def _has_lost_scheduler(executor: Executor, error: Exception) -> bool:
    """Dask then cancels what is under way, and refuses new work, with errors that say nothing of the cause."""
    return _is_disconnected(executor) or type(error).__name__ == "CommClosedError"


def _is_lost_worker(error: Exception) -> bool:
    """Dask's own error is known by its name, since Dask may not be installed."""
    return isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker"


def _processes(count: int) -> Executor:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    # Forking starts at once and needs no main guard, but is safe only on Linux, in a process with one thread.
    method = "fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn"
    if sys.platform == "win32":
        count = min(count, _MOST_PROCESSES_ON_WINDOWS)
    return ProcessPoolExecutor(count, multiprocessing.get_context(method), initializer=_follow_parent)


def _follow_parent() -> None:
    """Leaves Ctrl-C to the parent, and exits if the parent is killed."""
    import multiprocessing

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def cluster(address: str) -> Iterator[Executor]:
    """Connects to a Dask cluster, for the length of a `with` block.

    Args:
        address: The scheduler's address, as `dask scheduler` prints it.

    Yields:
        An executor, to pass as `workers`.

    Raises:
        InputError: Dask is not installed, no scheduler answers, or it has had no worker for a minute.
    """
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask. In a clone of qec-insitu, run: pip install ".[dask]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {gist(error)}.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"the Dask scheduler at {address} has had no worker for a minute.") from None
        try:
            yield client.get_executor(pure=False)
        finally:
            if client.status != "running":  # Dask would log its failure to reconnect as several tracebacks.
                logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
