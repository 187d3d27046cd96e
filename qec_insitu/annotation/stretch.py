"""Finds the detectors of a long memory from those of a short one. A search of all its rounds grows with their square.

Whole *units* of repeated rounds are taken out of the circuit's middle. The detectors that end in one unit of what is
left are then repeated in their place.
"""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.annotation.basis import Basis
from qec_insitu.arrays import Array

_UNIT = 6
"""Periods of the circuit's text. Its detectors may repeat only after two or three of those, as with no resets."""
_UNITS_KEPT = 4
"""Two that are compared, and one on each side to keep them from the circuit's ends."""
_MOST_PERIODS_TRIED = 64
_TAG = re.compile(r"^(\w+)\[[^\]]*\]", re.MULTILINE)
_LOOKBACK = re.compile(r"rec\[-(\d+)\]")
_OBSERVABLE = "OBSERVABLE_INCLUDE"


class Stretch(NamedTuple):
    """How a circuit differs from a shorter one. The numbers count measurements."""

    short: stim.Circuit
    cut: int
    """Where units were taken out."""
    unit: int
    removed: int

    @classmethod
    def of(cls, circuit: stim.Circuit) -> Stretch | None:
        """For a flat circuit. It is None unless its middle repeats many times, and its observables with it."""
        items = [item for item in circuit if item.name != _OBSERVABLE]
        lines = list(map(str, items))
        measured = np.cumsum([0, *(item.num_measurements for item in items)])
        found = _repeated_lines(np.unique(_TAG.sub(r"\1", "\n".join(lines)).split("\n"), return_inverse=True)[1])
        observables = _observables(circuit)
        if found is None or observables is None:
            return None
        first, unit, units = found
        start = first + _UNITS_KEPT // 2 * unit
        stop = start + (units - _UNITS_KEPT) * unit
        short = stim.Circuit("\n".join(lines[:start] + lines[stop:]))
        stretch = cls(short, *map(int, (measured[start], *(measured[[start + unit, stop]] - measured[start]))))
        if max(map(int, _LOOKBACK.findall("\n".join(lines))), default=0) >= stretch.unit:
            return None
        for number, parity in enumerate(observables):
            own = stretch.shortened(parity)
            if stretch.lengthened(own) != parity:
                return None
            short.append(_OBSERVABLE, [stim.target_rec(index - short.num_measurements) for index in own], number)
        return stretch

    def shortened(self, parity: list[int]) -> list[int]:
        after = self.cut + self.removed
        return [index - self.removed * (index >= after) for index in parity if not self.cut <= index < after]

    def lengthened(self, parity: list[int]) -> list[int]:
        """For one that lasts: it takes in each unit what it takes in the one at the cut."""
        own = [index for index in parity if self.cut <= index < self.cut + self.unit]
        copies = [index + shift for shift in range(0, self.removed, self.unit) for index in own]
        return sorted(copies + [index + self.removed * (index >= self.cut) for index in parity])

    def basis_from(self, short: Basis) -> Basis | None:
        """None if the detectors on the two sides of the cut are not alike."""

        def ending(start: float, stop: float) -> list[list[int]]:
            return sorted(own for own in short.detectors if start <= own[-1] < stop)

        repeated = ending(self.cut, self.cut + self.unit)
        if _shifted(ending(self.cut - self.unit, self.cut), self.unit) != repeated:
            return None
        copies = [own for shift in range(0, self.removed, self.unit) for own in _shifted(repeated, shift)]
        detectors = ending(0, self.cut) + copies + _shifted(ending(self.cut, np.inf), self.removed)
        return short._replace(detectors=detectors, unnamed=list(map(self.lengthened, short.unnamed)))


def _shifted(parities: Iterable[list[int]], shift: int) -> list[list[int]]:
    return [[index + shift for index in own] for own in parities]


def _repeated_lines(line: Array) -> tuple[int, int, int] | None:
    """Of a stretch that holds most of the lines: its first line, the lines in a unit, and its number of units."""
    middle = len(line) // 2
    for period in itertools.islice(np.flatnonzero(line[middle + 1 :] == line[middle]) + 1, _MOST_PERIODS_TRIED):
        breaks = np.flatnonzero(line[:-period] != line[period:])
        first = breaks[breaks < middle].max(initial=-1) + 1
        length = breaks[breaks > middle].min(initial=len(line) - period) + period - first
        if length > middle and (units := length // (_UNIT * period)) > _UNITS_KEPT:
            return int(first), int(_UNIT * period), int(units)
    return None


def _observables(circuit: stim.Circuit) -> list[list[int]] | None:
    """Each one's measurements. It is None if any holds a Pauli operator."""
    held: defaultdict[int, set[int]] = defaultdict(set)
    measured = 0
    for item in circuit:
        measured += item.num_measurements
        for target in item.targets_copy() if item.name == _OBSERVABLE else ():
            if not target.is_measurement_record_target:
                return None
            held[int(item.gate_args_copy()[0])] ^= {measured + target.value}
    return [sorted(held[number]) for number in range(circuit.num_observables)]
