"""Finds the time structure of a model: which mechanisms are one fault, repeated in different rounds."""

import itertools
from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array, scrambled
from qec_insitu.dem.mechanisms import Mechanisms


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and when each detector is."""

    site: Array
    """A key that the detectors of one stabilizer share, across experiments too."""
    time: Array
    position: Array
    """[detector, 2], for drawing."""

    @property
    def rounds(self) -> int:
        """A memory of r rounds has r + 1 layers of detectors."""
        return max(int(np.unique(self.site, return_counts=True)[1].max()) - 1, 1)

    @property
    def patch(self) -> int:
        """Equal for memories of one code on the same qubits in one basis, which the first layer shows."""
        return hash((frozenset(self.site.tolist()), frozenset(self.site[self.time == self.time.min()].tolist())))


def layout_of(mechanisms: Mechanisms) -> Layout:
    """From the detectors' coordinates; failing that, from the period with which their numbering repeats."""
    coordinates, count = mechanisms.coordinates, len(mechanisms.coordinates)
    if all(coordinates):
        # Coordinates that repeat hold no time: the circuit does not shift them.
        timeless = len(set(map(tuple, coordinates))) <= count / 2
        places = [(tuple(c), 0.0) if timeless else _split(c) for c in coordinates]
        if len({site for site, _ in places}) < count:
            times = [time for _, time in places]
            if timeless:
                turns = {site: itertools.count() for site, _ in places}
                times = [next(turns[site]) for site, _ in places]
            positions = [(*site, 0.0, 0.0)[:2] for site, _ in places]
            sites = np.array([hash(tuple(2 * x + 0.5 for x in site)) for site, _ in places])
            return Layout(sites, np.round(np.array(times) * 1024).astype(np.int64), np.array(positions))
    time, site = np.divmod(np.arange(count), period := _period(mechanisms))
    side = int(np.ceil(period**0.5))
    return Layout(site + hash((period, count)) // 2, time, np.column_stack(np.divmod(site, side)[::-1]))


def _split(coordinates: list[float]) -> tuple[tuple[float, ...], float]:
    """Stim's order is (x, t), (x, y, t) or (x, y, t, kind). Google lists (x, y, t) for each measurement involved."""
    if len(coordinates) % 3 == 0:
        time = max(coordinates[2::3])
        return tuple(x - time * (place % 3 == 2) for place, x in enumerate(coordinates)), time
    place = min(2, len(coordinates) - 1)
    return (*coordinates[:place], *coordinates[place + 1 :]), coordinates[place]


def _period(mechanisms: Mechanisms) -> int:
    """The commonest step between mechanisms that are shifted copies; the number of detectors if there are few."""
    count, first = len(mechanisms.coordinates), mechanisms.detectors[:, 0]
    keys = translation_keys(mechanisms, Layout(np.zeros(count, int), np.arange(count), np.empty(0)))
    order = np.lexsort((first, keys))
    steps = np.bincount(np.diff(first[order])[keys[order][1:] == keys[order][:-1]], minlength=1)
    return int(steps.argmax()) if steps.max() > len(mechanisms) / 10 else count


def translation_keys(mechanisms: Mechanisms, layout: Layout) -> Array:
    """Equal for mechanisms of one shape and one given probability. The first and last rounds differ in the latter."""
    level = np.round(np.log(np.maximum(mechanisms.given, 1e-300)) * 1e4).astype(np.int64)
    return np.asarray(_shapes(mechanisms.detectors, layout) + scrambled(level))


def _shapes(detectors: Array, layout: Layout) -> Array:
    time = np.where(detectors >= 0, layout.time[detectors], np.iinfo(np.int64).max)
    shape = scrambled(scrambled(layout.site[detectors]) + (time - time.min(axis=1, keepdims=True)).astype(np.uint64))
    return np.asarray(np.where(detectors >= 0, shape, 0).sum(axis=1, dtype=np.uint64))


def kinship(mechanisms: Mechanisms, layout: Layout) -> Array:
    """[mechanism, kind, key], 0 for none. Mechanisms that share a key may share a cause: a bad qubit or gate.

    The kinds are: one shape, the same stabilizers, two stabilizers in common, and one.
    """
    sites = np.sort(np.where(mechanisms.detectors >= 0, scrambled(layout.site)[mechanisms.detectors], 0), axis=1)
    sites[:, 1:][sites[:, 1:] == sites[:, :-1]] = 0
    keys = np.zeros((len(sites), 4, 6), np.uint64)
    keys[:, 0, 0], keys[:, 1, 0] = _shapes(mechanisms.detectors, layout), sites.sum(axis=1)
    sites = np.sort(sites, axis=1)[:, ::-1][:, :4]
    keys[:, 3, : sites.shape[1]] = sites
    for place, (a, b) in enumerate(itertools.combinations(sites.T, 2)):
        keys[:, 2, place] = np.where(b > 0, a + b, 0)
    return keys
