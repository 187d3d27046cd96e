"""Tells the fixed parities that may be logical observables from those that are surely detectors.

A parity *lasts* if it reaches from the preparation to the readout, and is no sum of parities that do not. A memory
measures all its stabilizers, so whatever lasts in it is logical. A circuit that only prepares a state leaves some
stabilizers to the readout, and those last too. There a parity is logical only if the others protect it.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qec_insitu.annotation.faults import Regions, first_fault
from qec_insitu.annotation.sites import FaultRole
from qec_insitu.bits import Span


class FixedParities(NamedTuple):
    """The fixed parities, as regions."""

    local: list[int]
    """A basis of those that do not last."""
    lasting: list[int]
    """The rest of a basis of all."""
    repeats_checks: bool
    """Whether some check is compared with an earlier reading, clear of the preparation and the readout."""
    is_memory: bool
    """Whether the local ones protect the readout of all that last, as the checks of a code do."""
    logical: list[int]
    """The sums of lasting ones that are certainly logical."""
    by_likeness: list[int]
    """Another basis of all, which ends with those that are most like a logical observable."""
    reads_data: bool
    """Whether the circuit ends with a readout that could hold an observable."""

    @classmethod
    def of(cls, regions: Regions, count: int) -> "FixedParities":
        """For the first `count` of the regions."""
        rows = _shortest(regions.of_parity[:count])
        opening, closing = regions.playing[FaultRole.OPENING], regions.playing[FaultRole.CLOSING]
        brief, spanning = _split(rows, opening, closing)
        # An ancilla is known by a fault that does the same after its reset as before its measurement.
        of_data = opening & ~regions.playing[FaultRole.DONE], closing & ~regions.playing[FaultRole.FRESH]
        by_likeness = sorted(brief, key=lambda row: (bool(row & of_data[1]), bool(row & closing)))
        by_likeness += sorted(spanning, key=lambda row: regions.measurements(row)[-1])  # Ancillas are read first.
        reads_data = bool(spanning or of_data[1])
        if any(len(regions.measurements(row)) > 1 for row in avoiding(rows, opening | closing)):
            return cls(brief, spanning, True, True, spanning, by_likeness, reads_data)

        # No check is repeated between the two ends, so an ancilla's reading may span them too. In a longer circuit
        # they are not set apart, since the data of a moving code can pass for ancillas.
        local, lasting = _split(rows, *of_data)
        is_memory = not union(lasting) & of_data[1] & ~union(local)
        return cls(local, lasting, False, is_memory, avoiding(lasting, ~union(brief)), by_likeness, reads_data)


def _split(rows: Sequence[int], opening: int, closing: int) -> tuple[list[int], list[int]]:
    """A basis of the sums of parities that miss the opening faults or the closing ones, and the rest of a basis."""
    span = Span()
    return _new_in(span, {*avoiding(rows, opening), *avoiding(rows, closing)}), _new_in(span, rows)


def union(rows: Iterable[int]) -> int:
    return functools.reduce(operator.or_, rows, 0)


def avoiding(rows: Iterable[int], faults: int) -> list[int]:
    """A basis of the sums of these rows that none of the faults flips.

    >>> avoiding([0b0011, 0b0101, 0b1000], faults=0b0001)
    [6, 8]
    """
    by_last_fault: dict[int, int] = {}
    found = []
    for row in rows:
        while pivot := by_last_fault.get(last := (row & faults).bit_length()):
            row ^= pivot
        if last:
            by_last_fault[last] = row
        else:
            found.append(row)
    return found


def _new_in(span: Span, rows: Iterable[int]) -> list[int]:
    """Adds the rows to the span, the shortest first, and returns those that enlarged it."""
    return [row for row in sorted(rows, key=lambda row: (row.bit_length() - first_fault(row), row)) if span.add(row)]


def _shortest(regions: Sequence[int]) -> list[int]:
    """A basis in which no two regions start together or end together. No basis has shorter ones.

    This is the minimal-span form of a trellis: Kschischang and Sorokine, IEEE Trans. Inf. Theory 41, 1924 (1995).

    >>> _shortest([0b1001, 0b0011, 0b0101])
    [3, 6, 12]
    """
    span = Span()
    by_start: dict[int, int] = {}
    for region in sorted(filter(None, map(span.add, regions))):
        while earlier := by_start.get(first_fault(region)):
            region ^= earlier
        by_start[first_fault(region)] = region
    return list(by_start.values())
