"""The time structure of a model: which detectors are one stabilizer, and which mechanisms one fault, in each round."""

import itertools
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, scrambled
from qec_insitu.dem.mechanisms import PADDING, Mechanisms

_TICKS = 1024
"""Times are kept as whole numbers of this fraction of a coordinate's unit, so that they compare exactly."""
_LEVEL_STEPS = 1e4
"""Given probabilities count as equal when they agree to about one part in this many."""
_REPEATING_SHARE = 1 / 10
"""A step in the detectors' numbering is their period if it carries at least this share of mechanisms onto others."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and when each detector is."""

    site: Array
    """[detector]: a key that the detectors of one stabilizer share, across experiments too."""
    time: Array
    """[detector]: a whole number, in any unit."""
    position: Array
    """[detector, 2], for drawing."""

    @cached_property
    def site_number(self) -> Array:
        """[detector]: its site, counted from 0."""
        return np.asarray(np.unique(self.site, return_inverse=True)[1])

    @property
    def sites(self) -> int:
        return int(self.site_number.max()) + 1

    @property
    def rounds(self) -> int:
        """A memory of r rounds has r + 1 layers of detectors."""
        return max(int(np.bincount(self.site_number).max()) - 1, 1)

    @property
    def patch(self) -> int:
        """Equal for memories of one code on the same qubits in one basis, which the first layer shows."""
        first_layer = self.site[self.time == self.time.min()]
        return hash((frozenset(self.site.tolist()), frozenset(first_layer.tolist())))

    @cached_property
    def successor(self) -> Array:
        """[detector]: the next detector of its site, or `PADDING`. A spare last entry lets padding follow padding."""
        order = np.lexsort((self.time, self.site_number))
        same_site = np.diff(self.site_number[order]) == 0
        following = np.full(len(order) + 1, PADDING)
        following[order[:-1]] = np.where(same_site, order[1:], PADDING)
        return following


class _Place(NamedTuple):
    site: tuple[float, ...]
    time: float


def layout_of(mechanisms: Mechanisms) -> Layout:
    """From the detectors' coordinates; failing that, from the period with which their numbering repeats."""
    if all(mechanisms.coordinates):
        places = _places(mechanisms.coordinates)
        sites_repeat = len({place.site for place in places}) < len(places)
        if sites_repeat:
            return _layout_at(places)
    return _layout_by_numbering(mechanisms)


def _places(coordinates: list[list[float]]) -> list[_Place]:
    # Coordinates that mostly repeat hold no time, since the circuit does not shift them. Time is then their turn.
    if len(set(map(tuple, coordinates))) <= len(coordinates) / 2:
        turns: defaultdict[tuple[float, ...], itertools.count[int]] = defaultdict(itertools.count)
        return [_Place(site, next(turns[site])) for site in map(tuple, coordinates)]
    return [_split_off_time(own) for own in coordinates]


def _split_off_time(coordinates: list[float]) -> _Place:
    """Stim's order is (x, t), (x, y, t) or (x, y, t, kind). Google lists (x, y, t) for each measurement involved."""
    if len(coordinates) % 3 == 0:
        time = max(coordinates[2::3])
        return _Place(tuple(x - time if axis % 3 == 2 else x for axis, x in enumerate(coordinates)), time)
    axis = min(2, len(coordinates) - 1)
    return _Place((*coordinates[:axis], *coordinates[axis + 1 :]), coordinates[axis])


def _layout_at(places: list[_Place]) -> Layout:
    # Python gives −1 and −2 one hash, so coordinates are moved off the whole numbers first.
    keys = [hash(tuple(2 * x + 0.5 for x in place.site)) for place in places]
    times = np.array([place.time for place in places])
    positions = [(*place.site, 0.0, 0.0)[:2] for place in places]
    return Layout(np.array(keys), np.round(times * _TICKS).astype(np.int64), np.array(positions))


def _layout_by_numbering(mechanisms: Mechanisms) -> Layout:
    period = _period(mechanisms)
    time, site = np.divmod(np.arange(mechanisms.width), period)
    # Numbers mean nothing in another circuit, so these keys match only those of one with the same sizes.
    keys = site + hash((period, mechanisms.width)) // 2
    row, column = np.divmod(site, int(np.ceil(period**0.5)))
    return Layout(keys, time, np.column_stack([column, row]))


def _period(mechanisms: Mechanisms) -> int:
    """The commonest step between mechanisms that are shifted copies; the number of detectors if there are few."""
    one_line = Layout(site=np.zeros(mechanisms.width, int), time=np.arange(mechanisms.width), position=np.empty(0))
    keys = translation_keys(mechanisms, one_line)
    first_detector = mechanisms.detectors[:, 0]
    order = np.lexsort((first_detector, keys))
    is_copy = keys[order][1:] == keys[order][:-1]
    votes = np.bincount(np.diff(first_detector[order])[is_copy], minlength=1)
    return int(votes.argmax()) if votes.max() > _REPEATING_SHARE * len(mechanisms) else mechanisms.width


def translation_keys(mechanisms: Mechanisms, layout: Layout) -> Array:
    """Equal for mechanisms of one shape and one given probability. The first and last rounds differ in the latter."""
    level = np.round(np.log(np.maximum(mechanisms.given, 1e-300)) * _LEVEL_STEPS).astype(np.int64)
    return np.asarray(shape_keys(mechanisms.detectors, layout) + scrambled(level))


def shape_keys(detectors: Array, layout: Layout) -> Array:
    """Equal for sets of detectors that differ only by a shift in time."""
    present = detectors != PADDING
    time = np.where(present, layout.time[detectors], np.iinfo(np.int64).max)
    delay = (time - time.min(axis=1, keepdims=True)).astype(np.uint64)
    members = scrambled(scrambled(layout.site[detectors]) + delay)
    return np.asarray(np.where(present, members, 0).sum(axis=1, dtype=np.uint64))
