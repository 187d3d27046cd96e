"""Where a model came from and how uncertain it is, and the comments in which its file keeps that."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import SMALLEST_ATTENUATION, attenuation
from qec_insitu.dem.levels import Levels
from qec_insitu.dem.stim_files import Structure, file_text
from qec_insitu.dem.text import ErrorList
from qec_insitu.errors import InputError, warn

GIVEN = "given"
LEARNED = "learned"
TUNED = "tuned"
KINDS = (GIVEN, LEARNED, TUNED)

_LARGEST_RELATIVE_STDERR = 10.0
"""Beyond this, it says only that the rate is unknown."""
_NUMBERS_PER_LINE = 500

# These words are a stored format.
_LEARNED = re.compile(r"^# learned from the shots ([^(\n]*)(?:\(([0-9]{1,18}) shots in all\))?", re.MULTILINE)
_MISFIT = "it does not fit those shots"
_TUNED = "tuned for a decoder"
_TUNED_TAG = f"logical_observable[{_TUNED}] L0"
"""Stim's object has no comments, so there a tuned model is marked by this line."""
_LEVELS = "levels of noise:"
_COLUMNS = ("relative standard errors:", "groups:")


class Origin(NamedTuple):
    """Where a model came from. The defaults are those of one that was given."""

    kind: str = GIVEN
    """Either "given", "learned", or "tuned": weights for a decoder, which do not describe the device."""
    shots: int | None = None
    """How many it was learned from."""
    fits: bool = True
    """False if it failed its test against those shots."""
    fingerprints: str = ""
    """Of each experiment's shots, with spaces between them."""


class Uncertainty(NamedTuple):
    """Each array is [error]. The errors of a group were learned together, so they are too high or too low together."""

    relative_stderr: Array
    """Of its attenuation."""
    group: Array
    draws: Array | None = None
    """[error and then hidden state, draw]: relative changes that scatter together. A file keeps only the groups."""

    @classmethod
    def of(cls, value: Array, stderr: Array, group: Array) -> Uncertainty:
        relative = np.clip(stderr / np.maximum(value, SMALLEST_ATTENUATION), 0, _LARGEST_RELATIVE_STDERR)
        unit = 10.0 ** (np.floor(np.log10(np.where(relative > 0, relative, 1))) - 1)
        return cls(np.round(relative / unit) * unit, group)  # An error is itself known to two digits at best.

    @classmethod
    def of_counting(cls, errors: ErrorList, shots: int) -> Uncertainty:
        """If each error had been counted in this many shots. That is the least that a learned model can have."""
        count = shots * attenuation(errors.probabilities) / 2
        return cls.of(count, np.sqrt(count), np.arange(len(errors)))

    @classmethod
    def parsed(cls, texts: Sequence[str], errors: int, where: object) -> Uncertainty | None:
        """The inverse of `texts`, with the lines of each column joined."""
        try:
            relative, group = np.array(texts[0].split(), float), np.array(texts[1].split(), int)
        except (ValueError, OverflowError):
            raise InputError(f"{where} has standard errors or groups that are not numbers.") from None
        if not len(relative) == len(group) == errors:
            warn(
                f"{where} has {errors:,} errors and {len(relative):,} standard errors, as if errors had been added or "
                "removed by hand. Its uncertainty is taken from its number of shots instead."
            )
            return None
        if not ((relative >= 0) & (relative <= 2 * _LARGEST_RELATIVE_STDERR)).all():
            raise InputError(f"{where} has a relative standard error that is negative or far too large.")
        return cls(relative, group)

    def taken(self, rows: Array) -> Uncertainty:
        """Those of these rows. The row −1 stands for something that is certain."""
        return Uncertainty(np.append(self.relative_stderr, 0)[rows], np.append(self.group, 0)[rows])

    def texts(self) -> list[list[str]]:
        """[column, line]."""
        words = [list(map(cache("{:.2g}".format), self.relative_stderr.tolist())), list(map(str, self.group.tolist()))]
        starts = range(0, len(self.group), _NUMBERS_PER_LINE)
        return [[" ".join(column[start : start + _NUMBERS_PER_LINE]) for start in starts] for column in words]


def marked_as_tuned(errors: ErrorList) -> stim.DetectorErrorModel:
    return stim.DetectorErrorModel(f"{errors}\n{_TUNED_TAG}")


def is_marked_as_tuned(dem: stim.DetectorErrorModel) -> bool:
    return bool(len(dem) and str(dem[-1]) == _TUNED_TAG)


def model_text(
    errors: ErrorList | Structure, origin: Origin, uncertainty: Uncertainty | None, levels: Levels | None = None
) -> str:
    """The text of a .dem or .stim file. Our mark becomes a comment, since not every reader of models knows tags."""
    if isinstance(errors, stim.DetectorErrorModel) and is_marked_as_tuned(errors):
        errors, origin = errors[:-1], origin._replace(kind=TUNED)
    comments = [f"learned from the shots {origin.fingerprints} ({origin.shots} shots in all)"] if origin.shots else []
    comments += [_MISFIT] * (not origin.fits) + [_TUNED] * (origin.kind == TUNED)
    comments += [f"{_LEVELS} {levels}"] if levels else []
    columns = zip(_COLUMNS, uncertainty.texts(), strict=True) if uncertainty else ()
    return file_text(errors, *comments) + "".join(f"# {name} {line}\n" for name, lines in columns for line in lines)


def read_comments(text: str, errors: int, where: object) -> tuple[Origin, Uncertainty | None, Levels | None]:
    """The inverse of `model_text`, for a model with this many errors."""
    header = text.partition("\nerror")[0]
    origin = Origin(fits=f"# {_MISFIT}" not in header)
    if learned := _LEARNED.search(header):
        origin = Origin(LEARNED, int(learned[2]) if learned[2] else None, origin.fits, learned[1].strip())
    if f"# {_TUNED}" in header:
        origin = origin._replace(kind=TUNED)
    columns = [" ".join(re.findall(f"\n# {name}(.*)", text)) for name in _COLUMNS]
    uncertainty = Uncertainty.parsed(columns, errors, where) if any(columns) else None
    levels = re.search(f"^# {_LEVELS}(.*)", header, re.MULTILINE)
    return origin, uncertainty, None if levels is None else Levels.parsed(levels[1], where)
