"""Arrays in HDF5 files, through the optional h5py."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.data.shots.tables.arrays import Stored
from qec_insitu.errors import InputError, gist, optional_module
from qec_insitu.files.streams import open_bytes


def hdf5_arrays(path: Path) -> dict[str, Stored]:
    """By their path within the file. Links to other files are not followed."""
    found = {}

    def note(name: str, item: Any) -> None:
        if hasattr(item, "dtype"):
            where = f"{path}:{name}"
            found[name] = Stored(tuple(item.shape or ()), item.dtype, partial(_chunks, path, name, where), where)

    with _opened(path) as file:
        file.visititems(note)
    return found


def _chunks(path: Path, name: str, where: str) -> Iterator[Array]:
    with _opened(path) as file:
        dataset = file[name]
        if dataset.is_virtual or dataset.external:
            raise InputError(f"{where} keeps its values in other files, which are not opened. Save a plain copy.")
        # What was never written would be read as zeros, and so as quiet shots.
        if dataset.size and not dataset.id.get_storage_size():
            raise InputError(f"{where} was declared, and nothing was written to it.")
        limits.EXPANDED_SHOTS.check(len(dataset), where)
        yield from Stored.of(dataset, where).chunks()


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = optional_module("h5py", extra="hdf5", purpose=f"reading {path}")
    with open_bytes(path) as stream:
        try:
            with h5py.File(stream, "r") as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            raise InputError(f"{path} is not readable as HDF5: {gist(error)}.") from None
