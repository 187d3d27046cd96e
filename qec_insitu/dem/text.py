"""A detector error model's errors as text.

Going through text is many times faster than going through Stim's Python objects, and keeps probabilities whole.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np
import stim

from qec_insitu.arrays import Array

Indices: TypeAlias = tuple[int, ...]
"""Some detectors, or some observables, in rising order."""

END_OF_ERROR = -1
END_OF_PART = -3
_FIRST_OBSERVABLE = -4
"""In `as_numbers`."""

# Each begins with a line break, which is several times quicker to search for than the start of a line.
_ERROR = re.compile(r"\n *error(?:\[([^\]]*)\])?\(([^)]*)\) ?(.*)")
_CONTROL = re.compile(r"\n *(repeat.*|shift_detectors.*|\})")
_DETECTOR = re.compile(r"(?<=D)([0-9]+)")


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
        """Stim can unroll loops too, but spells out every round's probabilities: most of a large model's set-up."""
        pieces = _CONTROL.split(f"\n{dem}")
        segments = [_StraightLines(text) for text in pieces[0::2]]
        controls = pieces[1::2]
        tags = []
        probabilities = []
        targets = []
        for index, shift in _visits(controls):
            tags += segments[index].tags
            probabilities.append(segments[index].probabilities)
            targets += segments[index].targets(shift)
        rest = [f"{each.other_lines}\n{control}" for each, control in zip(segments, [*controls, ""], strict=True)]
        without_errors = stim.DetectorErrorModel("".join(rest)).flattened()
        declarations = _declarations(str(without_errors), dem.num_detectors, dem.num_observables)
        return cls(tags, np.concatenate(probabilities), targets, declarations)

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


class _StraightLines:
    """Lines with no loop or shift among them."""

    def __init__(self, text: str) -> None:
        pieces = _ERROR.split(text)
        self.other_lines = "".join(pieces[0::4])
        self.tags = [tag or "" for tag in pieces[1::4]]
        self.probabilities = np.fromiter(map(cache(float), pieces[2::4]), float, len(self.tags))
        self._targets = pieces[3::4]

    def targets(self, shift: int) -> list[str]:
        if not shift or not self._targets:
            return self._targets
        template, distinct, place = self._pattern
        names = np.array([str(detector + shift) for detector in distinct], object)
        return (template % tuple(names[place].tolist())).split("\n")

    @cached_property
    def _pattern(self) -> tuple[str, list[int], Array]:
        """The targets with a blank for each detector, the distinct detectors, and each blank's place among those."""
        pieces = _DETECTOR.split("\n".join(self._targets))
        distinct, place = np.unique(np.fromstring(" ".join(pieces[1::2]), np.int64, sep=" "), return_inverse=True)
        return "%s".join(pieces[0::2]), distinct.tolist(), place


def _visits(controls: list[str]) -> Iterator[tuple[int, int]]:
    """Each segment as the running model reaches it, with the shift of its detectors. Control k ends segment k."""
    loops: list[tuple[int, int]] = []  # For each that is open: its first segment, and its repeats yet to come.
    index = 0
    shift = 0
    while index < len(controls):
        yield index, shift
        words = controls[index].split()
        index += 1
        if words[0].startswith("shift_detectors"):
            shift += int(words[-1])
        elif words[0].startswith("repeat"):
            if repeats := int(words[-2]):
                loops.append((index, repeats - 1))
            else:
                index = _after_loop(controls, index)
        else:
            first, repeats = loops.pop()
            if repeats:
                loops.append((first, repeats - 1))
                index = first
    yield index, shift


def _after_loop(controls: list[str], index: int) -> int:
    """The segment that follows the loop whose first segment this is."""
    depth = 1
    while depth:
        depth += controls[index].startswith("repeat") - (controls[index] == "}")
        index += 1
    return index
