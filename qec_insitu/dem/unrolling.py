"""The errors of a model's text, with its loops unrolled.

Stim can unroll them too, but would then spell out every round's probabilities, which is most of a large model's set-up.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array

# Each begins with a line break, which is several times quicker to search for than the start of a line.
_ERROR = re.compile(r"\n *error(?:\[([^\]]*)\])?\(([^)]*)\) ?(.*)")
_CONTROL = re.compile(r"\n *(repeat.*|shift_detectors.*|\})")
_DETECTOR = re.compile(r"(?<=D)([0-9]+)")


class Unrolled(NamedTuple):
    """The first three have an entry for each error."""

    tags: list[str]
    probabilities: Array
    targets: list[str]
    without_errors: stim.DetectorErrorModel


class _Stretch:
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


def unrolled(dem: stim.DetectorErrorModel) -> Unrolled:
    pieces = _CONTROL.split(f"\n{dem}")
    stretches = [_Stretch(text) for text in pieces[0::2]]
    controls = pieces[1::2]
    tags = []
    probabilities = []
    targets = []
    for index, shift in _visits(controls):
        tags += stretches[index].tags
        probabilities.append(stretches[index].probabilities)
        targets += stretches[index].targets(shift)
    rest = [f"{stretch.other_lines}\n{control}" for stretch, control in zip(stretches, [*controls, ""], strict=True)]
    return Unrolled(tags, np.concatenate(probabilities), targets, stim.DetectorErrorModel("".join(rest)).flattened())


def _visits(controls: list[str]) -> Iterator[tuple[int, int]]:
    """Each stretch as the running model reaches it, with the shift of its detectors. Control k ends stretch k."""
    loops: list[tuple[int, int]] = []  # For each that is open: its first stretch, and its turns yet to come.
    index = 0
    shift = 0
    while index < len(controls):
        yield index, shift
        words = controls[index].split()
        index += 1
        if words[0].startswith("shift_detectors"):
            shift += int(words[-1])
        elif words[0].startswith("repeat"):
            if turns := int(words[-2]):
                loops.append((index, turns - 1))
            else:
                index = _after_loop(controls, index)
        else:
            first, turns = loops.pop()
            if turns:
                loops.append((first, turns - 1))
                index = first
    yield index, shift


def _after_loop(controls: list[str], index: int) -> int:
    """The stretch that follows the loop whose first stretch this is."""
    depth = 1
    while depth:
        depth += controls[index].startswith("repeat") - (controls[index] == "}")
        index += 1
    return index
