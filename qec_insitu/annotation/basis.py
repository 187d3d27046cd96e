"""Chooses, among the parities that have a fixed value, a basis in which each is flipped by few faults."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qec_insitu.annotation.faults import Regions
from qec_insitu.annotation.sparsity import sparse_basis
from qec_insitu.bits import Span


class Basis(NamedTuple):
    detectors: list[list[int]]
    """[detector]: its measurements."""
    unnamed: list[list[int]]
    """The same for parities that last as a logical observable does, and that no named one accounts for."""
    trivial: list[int]
    """The named observables that are sums of parities which do not last, and so protect nothing."""


def local_basis(regions: Regions, observables: int) -> Basis:
    """The last so many of the regions are those of observables."""
    parities = len(regions.of_parity) - observables
    taken = Span(regions.of_parity[parities:])
    shortest = sorted(_shortest(regions.of_parity[:parities]), key=lambda row: (regions.lasts(row), _length(row)))
    kept = [row for row in shortest if taken.add(row)]
    detectors = sparse_basis([_members(row) for row in sorted(kept, key=_start) if not regions.lasts(row)])
    unnamed = [_members(row) for row in kept if regions.lasts(row)]

    def measurements(region: Iterable[int]) -> list[int]:
        return sorted(index for fault in region for index in regions.misreading.get(fault, ()))

    local = Span(row for row in shortest if not regions.lasts(row))
    trivial = [number for number, row in enumerate(regions.of_parity[parities:]) if row in local]
    return Basis(list(map(measurements, detectors)), list(map(measurements, unnamed)), trivial)


def _shortest(regions: Sequence[int]) -> list[int]:
    """A basis in which no two regions start together or end together. No basis has shorter ones.

    This is the minimal-span form of a trellis: Kschischang and Sorokine, IEEE Trans. Inf. Theory 41, 1924 (1995).

    >>> _shortest([0b1001, 0b0011, 0b0101])
    [3, 6, 12]
    """
    span = Span()
    by_start: dict[int, int] = {}
    for region in sorted(filter(None, map(span.add, regions))):
        while earlier := by_start.get(_start(region)):
            region ^= earlier
        by_start[_start(region)] = region
    return list(by_start.values())


def _start(region: int) -> int:
    return (region & -region).bit_length() - 1


def _length(region: int) -> int:
    return region.bit_length() - _start(region)


def _members(region: int) -> set[int]:
    start = _start(region)
    return {start + place for place, digit in enumerate(reversed(f"{region >> start:b}")) if digit == "1"}
