"""Finds the array that is meant among several with names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from qec_insitu.data.shots.expected import ExpectedBits
from qec_insitu.data.shots.tables.arrays import Stored
from qec_insitu.data.shots.tables.hdf5 import hdf5_arrays
from qec_insitu.data.shots.tables.numpy_files import npz_arrays
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.names import file_part
from qec_insitu.files.outputs import is_path
from qec_insitu.files.streams import format_of

ARCHIVE_FORMATS = ("npz", "h5", "hdf5")

_DETECTORS = "(detection|detector|det)s?(_?(events?|data|flips))?|events|defects"
_USUAL_NAMES = {
    "detectors": _DETECTORS,
    "detectors and observables": _DETECTORS,
    "observables": "(actual_)?(obs|observables?|logicals?)(_?(flips?|data|outcomes?))?(_actual)?|labels",
    "measurements": "(raw_)?(measurements?|meas)(_?(data|records?))?",
    "sweep bits": "sweep(_?bits)?",
}
"""By what the bits are."""
_LISTED_ARRAYS = 30


@dataclass(frozen=True)
class Archive:
    """Named arrays: an npz or HDF5 file, or a dictionary."""

    arrays: Mapping[str, Stored]
    where: object
    chosen: str | None = None
    """The one that the user named."""

    @classmethod
    def open(cls, source: Any, what: str) -> Archive | None:
        """None if the source is something else. After a colon, a file's name may choose an array or a group."""
        if isinstance(source, Mapping) and source and all(map(_is_numeric, source.values())):
            where = f"the {what} given"
            return cls({str(name): Stored.of(item, f"{name} in {where}") for name, item in source.items()}, where)
        if not is_path(source):
            return None
        path, part = file_part(source)
        if format_of(path) not in ARCHIVE_FORMATS:
            return None
        part = part and part.strip("/")
        whole = cls(npz_arrays(path) if format_of(path) == "npz" else hdf5_arrays(path, part or ""), path)
        return whole._narrowed(part) if part else whole

    def _narrowed(self, part: str) -> Archive:
        """To a group, or to an array with those beside it."""
        if part in self.arrays:
            beside = {name: array for name, array in self.arrays.items() if _group_of(name) == _group_of(part)}
            return Archive(beside, self.where, chosen=part)
        group = f"{part}/"
        within = {name.removeprefix(group): array for name, array in self.arrays.items() if name.startswith(group)}
        if not within:
            raise InputError(f"{self.where} has no array or group {part}. It holds {self.contents()}.")
        return Archive(within, self.where)

    def find(self, expected: ExpectedBits) -> Stored | None:
        """The array that was chosen, the only one, the one with a usual name, or else the only one that fits."""
        if self.chosen is not None:
            return self.arrays[self.chosen]
        if len(self._distinct(self.arrays)) == 1:
            return next(iter(self.arrays.values()))
        if named := self._distinct(self._named_as(expected.what)):
            return self.arrays[named[0]] if len(named) == 1 else None
        others = (self.arrays[name] for name in self._distinct(self.of_no_usual_name()))
        fitting = [array for array in others if array.fits(expected)]
        if len(fitting) != 1:
            return None
        warn(f"{fitting[0].where} was taken for the {expected.what}, as the only array of their shape.")
        return fitting[0]

    def pick(self, expected: ExpectedBits) -> Stored:
        """As `find`, where there must be one."""
        if (array := self.find(expected)) is None:
            raise InputError(
                f"{self.where} holds {self.contents()}, and neither names nor shapes single out the {expected}. "
                "Name the array after a colon, as in FILE:NAME."
            )
        return array

    def companion(self, what: str) -> Stored | None:
        """The array that its name marks as the shots' observables, or as their sweep bits."""
        named = [name for name in self._distinct(self._named_as(what)) if name != self.chosen]
        return self.arrays[named[0]] if len(named) == 1 and len(self.arrays) > 1 else None

    def of_no_usual_name(self) -> dict[str, Stored]:
        usual = {name for what in _USUAL_NAMES for name in self._named_as(what)}
        return {name: array for name, array in self.arrays.items() if name not in usual}

    def contents(self) -> str:
        """For a message."""
        return listing((f"{name} {array.shape}" for name, array in self.arrays.items()), _LISTED_ARRAYS) or "no arrays"

    def _distinct(self, names: Iterable[str]) -> list[str]:
        """One name for each array, since links can give it several."""
        return list({id(self.arrays[name]): name for name in names}.values())

    def _named_as(self, what: str) -> list[str]:
        return [name for name in self.arrays if re.fullmatch(_USUAL_NAMES[what], name.rpartition("/")[2].lower())]


def _group_of(name: str) -> str:
    return name.rpartition("/")[0]


def _is_numeric(value: Any) -> bool:
    """Whether it is an array, and no count of shots or list of bit strings."""
    if isinstance(value, list):
        return bool(value) and isinstance(value[0], list | int | float)
    return bool(getattr(value, "shape", ())) and getattr(getattr(value, "dtype", None), "kind", "U") in "biuf"
