"""Keeps two runs from writing one output."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qec_insitu.errors import InsituError

_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EACCES)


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
