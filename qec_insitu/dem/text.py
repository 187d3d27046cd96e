"""A detector error model's errors as text.

Going through text is many times faster than going through Stim's Python objects, and keeps probabilities whole.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.unrolling import unrolled

Indices: TypeAlias = tuple[int, ...]
"""Some detectors, or some observables, in rising order."""

END_OF_ERROR = -1
END_OF_PART = -3
_FIRST_OBSERVABLE = -4
"""In `as_numbers`."""


@dataclass(frozen=True, eq=False)
class ErrorList:
    """A model with its loops unrolled. The first three fields have an entry for each error.

    >>> errors = ErrorList.of(stim.DetectorErrorModel("error(0.1) D0 ^ D1 L0"))
    >>> print(errors.with_probabilities(np.array([0.25])))
    error(0.25) D0 ^ D1 L0
    detector D1
    logical_observable L0
    """

    tags: Sequence[str]
    probabilities: Array
    targets: Sequence[str]
    """As Stim writes them, such as "D0 D1 ^ D2 L0"."""
    declarations: str
    """The lines that give the detectors' coordinates, and fix the numbers of detectors and observables."""

    @classmethod
    def of(cls, dem: stim.DetectorErrorModel) -> ErrorList:
        tags, probabilities, targets, rest = unrolled(dem)
        return cls(tags, probabilities, targets, _declarations(str(rest), dem.num_detectors, dem.num_observables))

    def with_probabilities(self, probabilities: Array) -> ErrorList:
        return replace(self, probabilities=probabilities)

    def with_errors(self, probabilities: Array, targets: Sequence[str]) -> ErrorList:
        """Other errors on the same detectors and observables."""
        return ErrorList([""] * len(targets), probabilities, targets, self.declarations)

    def plus(self, probabilities: Array, targets: Sequence[str]) -> ErrorList:
        """With more errors at the end."""
        return ErrorList(
            [*self.tags, *[""] * len(targets)],
            np.append(self.probabilities, probabilities),
            [*self.targets, *targets],
            self.declarations,
        )

    def taken(self, errors: Sequence[int]) -> ErrorList:
        """These errors, in this order."""
        tags, targets = ([column[error] for error in errors] for column in (self.tags, self.targets))
        return ErrorList(tags, self.probabilities[list(errors)], targets, self.declarations)

    def dem(self) -> stim.DetectorErrorModel:
        return stim.DetectorErrorModel(str(self))

    def __str__(self) -> str:
        spelled = map(cache(repr), self.probabilities.tolist())  # Rounds repeat their values, and digits are slow.
        lines = [
            f"error[{tag}]({probability}) {targets}" if tag else f"error({probability}) {targets}"
            for tag, probability, targets in zip(self.tags, spelled, self.targets, strict=True)
        ]
        return "\n".join([*lines, self.declarations])

    def __len__(self) -> int:
        return len(self.targets)


def _declarations(text: str, detectors: int, observables: int) -> str:
    """The model's own declarations, and one of its last detector and observable: its size must outlive its errors."""
    lines = text.splitlines()
    declared = {line.rpartition(" ")[2] for line in lines}
    if detectors and f"D{detectors - 1}" not in declared:
        lines.append(f"detector D{detectors - 1}")
    if observables and f"L{observables - 1}" not in declared:
        lines.append(f"logical_observable L{observables - 1}")
    return "\n".join(lines)


def detectors_of(targets: str) -> Indices:
    """The detectors that an error flips. One that is named twice cancels.

    >>> detectors_of("D3 D1 ^ D3 D7 L0")
    (1, 7)
    """
    return _named_oddly(targets, "D")


def as_numbers(targets: Sequence[str]) -> Array:
    """The words of many errors in one array. A detector is its index, and observables count down from −4.

    >>> as_numbers(["D3 ^ D7 L1", "D0"]).tolist()
    [3, -3, 7, -5, -1, 0, -1]
    """
    text = f" {END_OF_ERROR} ".join([*targets, ""]).replace("L", "-2 ").replace("^", str(END_OF_PART))
    numbers = np.fromstring(text.replace("D", " "), np.int64, sep=" ")
    marks = np.flatnonzero(numbers == -2)  # Each stands before an observable's index.
    numbers[marks + 1] = _FIRST_OBSERVABLE - numbers[marks + 1]
    return np.delete(numbers, marks)


def all_detectors_of(targets: Sequence[str]) -> tuple[Array, Array]:
    """`detectors_of` for many errors at once: the error and the detector of each flip, in rising order.

    >>> all_detectors_of(["D3 D1 ^ D3 D7 L0", "L0", "D0"])
    (array([0, 0, 2]), array([1, 7, 0]))
    """
    return _named_oddly_in_each(as_numbers(targets))


def all_bits_of(targets: Sequence[str], detectors: int) -> tuple[Array, Array]:
    """Like `all_detectors_of`, with the observables too, which are numbered on from the model's `detectors`.

    >>> all_bits_of(["D1 L0", "L0 ^ L0"], 5)
    (array([0, 0]), array([1, 5]))
    """
    numbers = as_numbers(targets)
    is_observable = numbers < END_OF_PART
    numbers[is_observable] = detectors + _FIRST_OBSERVABLE - numbers[is_observable]
    return _named_oddly_in_each(numbers)


def _named_oddly_in_each(numbers: Array) -> tuple[Array, Array]:
    """The error and the number, of those that are not negative."""
    is_named = numbers >= 0
    error = np.cumsum(numbers == END_OF_ERROR)[is_named]
    width = numbers.max(initial=0) + 1
    flips, times = np.unique(error * width + numbers[is_named], return_counts=True)
    return np.divmod(flips[times % 2 == 1], width)


def observables_of(targets: str) -> Indices:
    return _named_oddly(targets, "L")


def parts_of(targets: str) -> list[str]:
    """The pieces into which an error is decomposed."""
    return targets.split("^")


def targets_text(detectors: Iterable[int], observables: Iterable[int] = ()) -> str:
    """The targets of an error, or of one part of it.

    >>> targets_text([4, 1], [0])
    'D1 D4 L0'
    """
    return " ".join([*(f"D{index}" for index in sorted(detectors)), *(f"L{index}" for index in sorted(observables))])


def joined(parts: Iterable[str]) -> str:
    """The inverse of `parts_of`."""
    return " ^ ".join(parts)


def undecomposed(targets: str) -> str:
    return targets_text(detectors_of(targets), observables_of(targets))


def _named_oddly(targets: str, letter: str) -> Indices:
    named = sorted([int(word[1:]) for word in targets.split() if word[0] == letter])
    if len(set(named)) < len(named):
        named = [index for index in dict.fromkeys(named) if named.count(index) % 2]
    return tuple(named)
