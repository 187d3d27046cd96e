"""Arrays in HDF5 files, through the optional h5py."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.data.shots.tables.arrays import Stored
from qec_insitu.errors import InputError, gist, optional_module
from qec_insitu.files.streams import open_bytes


def hdf5_arrays(path: Path, wanted: str = "") -> dict[str, Stored]:
    """By their path within the file. One that has several names is the same object under each.

    A group with several names is listed under one: that on the way to `wanted`, if there is such.
    """
    h5py = _h5py(path)
    found: dict[str, Stored] = {}
    stored: dict[Any, Stored] = {}
    entered = set()

    def enter(group: Any, prefix: str) -> None:
        limits.NESTING.check(prefix.count("/"), path)
        entered.add(group)
        for key in sorted(group, key=lambda key: not f"{wanted}/".startswith(f"{prefix}{key}/")):
            name = f"{prefix}{key}"
            item = _within_file(h5py, group, key)
            if item is None and f"{wanted}/".startswith(f"{name}/"):
                raise InputError(f"{path}:{name} is a link to nothing, or to another file, which is not opened.")
            if isinstance(item, h5py.Dataset):
                array = Stored(tuple(item.shape or ()), item.dtype, partial(_chunks, path, name), f"{path}:{name}")
                found[name] = stored.setdefault(item, array)
            elif isinstance(item, h5py.Group) and item not in entered:
                enter(item, f"{name}/")

    with _opened(path) as file:
        enter(file["/"], "")
    return found


def _within_file(h5py: Any, group: Any, key: str) -> Any:
    """What a name stands for, or None if it is a link that leads nowhere or out of the file."""
    link = group.get(key, getlink=True)
    if isinstance(link, h5py.HardLink):
        return group[key]
    with suppress(KeyError, RuntimeError):
        if isinstance(link, h5py.SoftLink) and group[key].id.fileno == group.id.fileno:
            return group[key]
    return None


def _chunks(path: Path, name: str) -> Iterator[Array]:
    where = f"{path}:{name}"
    with _opened(path) as file:
        dataset = file[name]
        if dataset.is_virtual or dataset.external:
            raise InputError(f"{where} keeps its values in other files, which are not opened. Save a plain copy.")
        _check_written(dataset, where)
        limits.EXPANDED_SHOTS.check(len(dataset), where)
        yield from Stored.of(dataset, where).chunks()


def _check_written(dataset: Any, where: str) -> None:
    """What was never written would be read as zeros, and so as shots in which nothing fired."""
    if dataset.size and not dataset.id.get_storage_size():
        raise InputError(f"{where} was declared, and nothing was written to it.")
    if dataset.chunks is None:
        return
    declared = math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    if (written := dataset.id.get_num_chunks()) < declared:
        raise InputError(
            f"{where} was declared for {len(dataset):,} shots, and only {written:,} of its {declared:,} chunks were "
            "written. If the run was stopped, resize it to the shots that were taken, or save a copy of those."
        )


def _h5py(path: Path) -> Any:
    return optional_module("h5py", extra="hdf5", purpose=f"reading {path}")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = _h5py(path)
    with open_bytes(path) as stream:
        try:
            with h5py.File(stream, "r") as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            raise InputError(f"{path} is not readable as HDF5: {gist(error)}.") from None
