"""Chooses the detectors: a basis of the fixed parities, less the logical ones, in which few faults flip each."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from qec_insitu.annotation.faults import Regions, faults_in, first_fault
from qec_insitu.annotation.lasting import FixedParities, avoiding, union
from qec_insitu.annotation.sites import FaultRole
from qec_insitu.annotation.sparsity import sparse_basis
from qec_insitu.annotation.vertices import graphlike, opened_far_from_flags
from qec_insitu.bits import Span, members_of, overlap_is_odd, vector_of

_CORRECTING = 3
"""The least distance at which a code corrects a fault."""
_FULL, _AT_START = 4, 3
"""The weights of faults. One at the start counts for less, since on a bridge qubit it spreads as those of gates do."""
_SMALL_READOUT = 50
"""Among at most this many faults of the readout, all triples are tried as logical errors."""


class Basis(NamedTuple):
    detectors: list[list[int]]
    """[detector]: its measurements."""
    unnamed: list[list[int]]
    """The same for logical parities that no named observable accounts for."""
    trivial: list[int]
    """The named observables that are sums of parities which do not last, and so may protect nothing."""
    reads_data: bool
    """Whether the circuit ends with a readout, which could hold an observable."""


class _Choice(NamedTuple):
    rows: list[int]
    """A basis of the detectors."""
    unnamed: list[int]


def local_basis(regions: Regions, observables: int) -> Basis:
    """The last `observables` of the regions are those of observables."""
    count = len(regions.of_parity) - observables
    named = regions.of_parity[count:]
    parities = FixedParities.of(regions, count)
    rows, unnamed = _protecting(named, parities, regions) if named else _guessed(parities, regions)
    local = Span(parities.local)
    return Basis(
        detectors=list(map(regions.measurements, _matchable(rows, regions))),
        unnamed=list(map(regions.measurements, unnamed)),
        trivial=[number for number, row in enumerate(named) if row in local],
        reads_data=parities.reads_data,
    )


def _protecting(named: list[int], parities: FixedParities, regions: Regions) -> _Choice:
    """The first choice that protects the readout of the named observables as well as any does."""
    best, best_distance = _Choice([], []), 0
    for choice in _choices(named, parities, regions):
        if (distance := _distance(choice.rows, named, regions.playing[FaultRole.CLOSING])) > best_distance:
            best, best_distance = choice, distance
        if distance == _CORRECTING:
            break
    return best


def _choices(named: list[int], parities: FixedParities, regions: Regions) -> Iterator[_Choice]:
    """From the usual one, for a memory, to the last resort, for a code whose checks are left to the readout."""
    span = Span(named)
    is_plain = parities.is_memory and all(map(span.add, parities.local))
    lasting = list(filter(span.add, parities.lasting))
    if is_plain and (parities.repeats_checks or lasting):
        yield _Choice(parities.local, lasting)
        if parities.repeats_checks:
            return

    # Where the circuit checks an observable itself, either that check or its sum with the observable can be a
    # detector. The check alone is what catches a faulty preparation, so what lies outside the block comes first.
    unnamed = list(filter(Span([*named, *parities.local]).add, parities.logical))
    block = _block_of(named, parities.by_likeness, regions)
    checks = [] if unnamed else avoiding(parities.by_likeness, block)
    orders = [checks + parities.local + parities.by_likeness] * is_plain + [checks + parities.by_likeness]
    bases = [list(filter(Span(named + unnamed).add, order)) for order in orders]
    yield _Choice(max(bases, key=lambda rows: _distance(rows, named, union(parities.by_likeness))), unnamed)
    if is_plain and not lasting:
        return  # Every check was measured, so the code is known, whatever its distance.
    rows = list(map(vector_of, _sparse(parities.by_likeness, regions)))
    while observable := _first_within(rows, named + unnamed):
        rows = _unflipped(rows, _logical_error(rows, observable, regions.playing[FaultRole.CLOSING], block))
    yield _Choice(rows, unnamed)


def _block_of(observables: Sequence[int], rows: Sequence[int], regions: Regions) -> int:
    """The misreadings of the code block that holds the observables: the measurements that parities tie to theirs.

    The bits of a repetition code are each fixed alone, and show no block. Then it is all the misreadings.
    """
    reduced: dict[int, int] = {}
    for row in sorted(filter(None, map(Span().add, (row & regions.misreadings for row in rows)))):
        for fault in faults_in(row):
            row ^= reduced.get(fault, 0)
        reduced[row.bit_length() - 1] = row
    block, grown = 0, union(observables) & regions.misreadings
    while grown != block:
        block, grown = grown, union(row for row in reduced.values() if row & grown)
    is_random = any(len(regions.measurements(row)) > 1 for row in reduced.values() if row & block)
    return block if is_random else regions.misreadings


def _guessed(parities: FixedParities, regions: Regions) -> _Choice:
    """For a circuit with no named observable."""
    if parities.is_memory and parities.lasting:
        return _Choice(parities.local, parities.lasting)
    if parities.logical or not parities.reads_data:
        return _Choice(list(filter(Span(parities.logical).add, parities.by_likeness)), parities.logical)
    # A logical operator that the circuit itself checks, as in cultivation, does not last but is protected.
    *others, likest = parities.by_likeness
    readout = regions.playing[FaultRole.CLOSING]
    is_all_that_is_read = not any(row & likest & readout for row in others) and len(parities.lasting) <= 1
    if likest & readout and (is_all_that_is_read or _distance(others, [likest], readout) == _CORRECTING):
        return _Choice(others, [likest])
    return _Choice(parities.by_likeness, [])


def _matchable(rows: Iterable[int], regions: Regions) -> list[int]:
    edges = set(faults_in(regions.flips))
    vertices = graphlike(_sparse(rows, regions), edges)
    counted = edges.union(faults_in(regions.playing[FaultRole.WAITING]))
    return list(map(vector_of, opened_far_from_flags(vertices, edges, counted)))


def _sparse(rows: Iterable[int], regions: Regions) -> list[set[int]]:
    return sparse_basis([set(faults_in(row)) for row in sorted(rows, key=first_fault)], _weights(regions))


def _weights(regions: Regions) -> Counter[int]:
    """Of the faults of phenomenological noise: flips of what is read, and errors of the data between rounds.

    A fault among a check's gates flips a flag and other checks at once. Were such faults counted, adding the flag to
    those checks would make them sparser, and would make its own flip a hyperedge. So they only break ties.
    """
    at_start = regions.playing[FaultRole.OPENING] & ~regions.flips
    weights: Counter[int] = Counter()
    for faults, weight in ((regions.flips, _FULL), (regions.playing[FaultRole.WAITING], _FULL), (at_start, _AT_START)):
        weights.update(dict.fromkeys(faults_in(faults), weight))
    return weights


def _symptoms(rows: Sequence[int], faults: int) -> defaultdict[int, int]:
    """For each of the faults, the places of the rows that it flips."""
    flipped: defaultdict[int, int] = defaultdict(int)
    for place, row in enumerate(rows):
        for fault in faults_in(row & faults):
            flipped[fault] |= 1 << place
    return flipped


def _distance(detectors: Sequence[int], observables: Sequence[int], faults: int) -> int:
    """The fewest of these faults that flip an observable and no detector, up to `_CORRECTING`."""
    symptoms = set(_symptoms([*observables, *detectors], faults).values())
    seen = {symptom >> len(observables) for symptom in symptoms}
    return 1 if 0 in seen else 2 if len(seen) < len(symptoms) else _CORRECTING


def _unflipped(rows: Sequence[int], error: int) -> list[int]:
    """A basis of the sums of rows that an error leaves alone, if it flips the rows at some places."""
    dropped, *changed = sorted(members_of(error), key=lambda place: -rows[place].bit_count())
    return [row ^ rows[dropped] if place in changed else row for place, row in enumerate(rows) if place != dropped]


def _first_within(rows: Sequence[int], observables: Sequence[int]) -> int:
    """The places of some rows whose sum is a sum of observables; 0 if there are none."""
    width = len(rows)
    span = Span(observable << width for observable in observables)
    for place, row in enumerate(rows):
        if not (remainder := span.add(row << width | 1 << place)) >> width:
            return remainder
    return 0


def _logical_error(rows: Sequence[int], observable: int, readout: int, block: int) -> int:
    """The places of the rows that a logical error flips, for the observable that is the sum of those at some places.

    It is made of faults of the block's readout, takes many of them, and leaves sparse detectors.
    """
    singles = set(_symptoms(rows, readout).values())
    possible = Span(_symptoms(rows, readout & block).values())

    def merit(error: int) -> tuple[bool, int, int]:
        distance = 1 if error in singles else 2 if any(error ^ one in singles for one in singles) else _CORRECTING
        largest, *others = sorted((rows[place] for place in members_of(error)), key=int.bit_count, reverse=True)
        saved = largest.bit_count() - sum((row ^ largest).bit_count() - row.bit_count() for row in others)
        return error in possible, distance, saved

    errors = [1 << place for place in members_of(observable)]
    if len(singles) <= _SMALL_READOUT:
        # In a small code, logical operators are as light as the checks, and several of the rows may be such.
        sums = {a ^ b ^ c for a, b, c in itertools.combinations([0, *sorted(singles)], _CORRECTING)}
        errors += sorted(error for error in sums if overlap_is_odd(error, observable))
    return max(errors, key=merit)
