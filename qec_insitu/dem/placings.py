"""The ways in which detectors may be given a site and a time. `layout` chooses among them."""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from qec_insitu.dem.readings import Readings, turns

Site: TypeAlias = tuple[float, ...]


class Placing(NamedTuple):
    """A site and a time for each detector."""

    sites: Sequence[Site]
    times: Sequence[float]


def by_coordinates(coordinates: Sequence[Sequence[float]], measured: Placing | None) -> Iterator[Placing]:
    """Each use of coordinates that some library or laboratory makes, the commonest first.

    `measured` gives the times where the coordinates hold none.
    """
    lengths = set(map(len, coordinates))
    if 0 in lengths:
        return
    if lengths != {3} and all(length % 3 == 0 for length in lengths):
        yield _by_listed_shape(coordinates)
        yield _by_lasting_place(coordinates)
    # Stim's own order is (x, t), (x, y, t) or (x, y, t, kind).
    axes = range(min(lengths)) if min(lengths) > 1 else []  # A time alone leaves no site.
    for axis in sorted(axes, key=lambda axis: axis != min(2, axes[-1])):
        yield Placing([(*own[:axis], *own[axis + 1 :]) for own in coordinates], [own[axis] for own in coordinates])
    # Coordinates that the circuit never shifts hold no time.
    sites = [tuple(own) for own in coordinates]
    yield Placing(sites, turns(sites) if measured is None else measured.times)


def _by_listed_shape(coordinates: Sequence[Sequence[float]]) -> Placing:
    """Google lists (x, y, t) for each measurement of a detector. Here the whole list, less its time, is the site."""
    times = [max(own[2::3]) for own in coordinates]
    sites = [
        tuple(value - time if axis % 3 == 2 else value for axis, value in enumerate(own))
        for own, time in zip(coordinates, times, strict=True)
    ]
    return Placing(sites, times)


def _by_lasting_place(coordinates: Sequence[Sequence[float]]) -> Placing:
    """Here the site is the (x, y) of the list that is listed most often: the ancilla's, and not a data qubit's."""
    places = [list(zip(own[0::3], own[1::3], strict=True)) for own in coordinates]
    listed = Counter(place for own in places for place in own)
    return Placing([max(own, key=listed.__getitem__) for own in places], [max(own[2::3]) for own in coordinates])


def by_moving_checks(readings: Readings, rounds: Sequence[int]) -> Placing:
    """A detector's site is what it reads last."""
    names = (readings.observed[own[-1]] if own else "" for own in readings.compared)
    return Placing([(float(zlib.crc32(name.encode())),) for name in names], rounds)


def by_readings(readings: Readings) -> Placing:
    """A detector's site is what it reads round after round, and its time is how often that has been read."""
    turn = turns(readings.observed)
    sites = []
    times = []
    for measurements in readings.compared:
        repeats = [readings.times_read[readings.observed[index]] for index in measurements]
        most = max(repeats, default=0)
        lasting = [index for index, count in zip(measurements, repeats, strict=True) if count == most]
        if most == 1:
            lasting = lasting[:1]  # In a single round, the ancilla is read before the data.
        name = " ".join(sorted({readings.observed[index] for index in lasting}))
        sites.append((float(zlib.crc32(name.encode())),))
        closes_the_memory = bool(lasting) and measurements[-1] > lasting[-1]
        times.append(turn[lasting[-1]] + closes_the_memory if lasting else 0)
    return Placing(sites, times)
