"""The time structure of a model: which detectors are one stabilizer, and which mechanisms one fault, in each round.

A *site* is the place of one stabilizer, which has a detector in round after round. A *layer* is one time's detectors.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array, distinct, scrambled
from qec_insitu.dem.cycles import Cycles
from qec_insitu.dem.mechanisms import PADDING, Mechanisms, holding_any
from qec_insitu.dem.readings import Readings, turns
from qec_insitu.dem.stim_files import Structure
from qec_insitu.dem.text import detectors_of, parts_of

_TICKS = 1024
"""Times are kept as whole numbers of this fraction of a coordinate's unit, so that they compare exactly."""
_LEVEL_STEPS = 1e4
"""Given probabilities count as equal when they agree to about one part in this many."""
_REPEATING_SHARE = 1 / 10
"""A step in the detectors' numbering is their period if it carries at least this share of mechanisms onto others."""
_STEPS_TRIED = 16
"""The commonest steps between mechanisms of one shape, which are tried as that period."""
_FEW_COINCIDENCES = 1 / 3
"""Fewer detectors than this on another's coordinates are a closing layer that kept the last round's time.

More are a second stabilizer in each place, as a colour code has.
"""
_CHRONOLOGICAL = 0.7
"""The least correlation of a time with the detectors' true order. Two layers give 0.87, and a space axis up to 0.5."""
_CLEARLY_MORE = 1.1
"""Coordinates name sites across experiments, so another layout must show this many times their repetition to win."""
_LONGEST_CYCLE = 3
"""The most rounds after which a check is measured again."""
_LINKING_SHARE = 1 / 3
"""More than this share of the edges joins consecutive rounds. Only unsplit Y errors join X checks to Z checks."""


class _Placement(NamedTuple):
    """A site and a time for each detector: one of the ways to read them off, which `layout_of` chooses among."""

    sites: Sequence[tuple[float, ...]]
    times: Sequence[float]


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and when each detector is."""

    site: Array
    """[detector]: a key that the detectors of one stabilizer share, across experiments too."""
    time: Array
    """[detector]: a whole number, in any unit."""
    position: Array
    """[detector, 2], for drawing."""
    rounds: int = 1
    moves: bool = False
    """Whether consecutive rounds have different sites, so that no site has a detector in every round."""
    gates: Array | None = None
    """[detector]: a key for the gates that measure it, or 0 if they are the same in every round of its site."""

    @cached_property
    def site_number(self) -> Array:
        """[detector]: its site, counted from 0."""
        return np.asarray(np.unique(self.site, return_inverse=True)[1])

    @property
    def sites(self) -> int:
        return int(self.site_number.max()) + 1

    @property
    def layers(self) -> int:
        """The most detectors on one site, or on one check if it moves."""
        return len(np.unique(self.time // _TICKS)) if self.moves else int(np.bincount(self.site_number).max())

    @property
    def stabilizers(self) -> int:
        """The sites, or if they move, the most of one round."""
        return int(np.unique(self.time // _TICKS, return_counts=True)[1].max()) if self.moves else self.sites

    @property
    def patch(self) -> int:
        """Equal for memories of one code on the same qubits in one basis, which the first layer shows."""
        # Where a moving code is read out depends on the length of the memory, so only its first two rounds count.
        end = self.time.min() + 2 * _TICKS if self.moves else self.time.max()
        first_layer, later = self.site[self.time == self.time.min()], self.site[self.time < end]
        return hash((frozenset(later.tolist()), frozenset(first_layer.tolist())))

    @cached_property
    def successor(self) -> Array:
        """[detector]: the next detector of its site, or `PADDING`. A spare last entry lets padding follow padding."""
        order = np.lexsort((self.time, self.site_number))
        same_site = np.diff(self.site_number[order]) == 0
        following = np.full(len(order) + 1, PADDING)
        following[order[:-1]] = np.where(same_site, order[1:], PADDING)
        return following


def layout_of(mechanisms: Mechanisms, structure: Structure, rounds: int | None = None) -> Layout:
    """The layout in which the mechanisms repeat most, among those whose time runs forward.

    The candidates come from the coordinates and from what the circuit measures; failing those, from the detectors'
    numbering. `rounds` overrides the number of rounds, and rules out the candidates that have another.
    """
    cycles = Cycles.of(Readings.of(structure)) if isinstance(structure, stim.Circuit) else None
    order = _chronological_order(mechanisms.width, None if cycles is None else cycles.readings)
    measured, repeats = (None, None) if cycles is None else _measured(cycles)

    def has_fitting_layers(layout: Layout) -> bool:
        if rounds is not None:
            return abs(layout.layers - rounds) <= 1
        # A site may alternate between two ancillas, and so have twice as many detectors as either has readings.
        return layout.layers > 1 and (repeats is None or layout.moves or layout.layers <= 2 * repeats)

    def has_whole_cycles(layout: Layout) -> bool:
        """Whether the user takes a cycle of its rounds for one, or each step of its round for one."""
        fewer, more = sorted([layout.layers, rounds or 0])
        return fewer > 1 and any(abs(more - steps * fewer) <= steps for steps in range(2, _LONGEST_CYCLE + 1))

    def forward(placements: Iterable[_Placement]) -> list[Layout]:
        layouts = [_layout_at(placement) for placement in placements if _runs_forward(placement.times, order)]
        # A moving code may repeat more along its path than in time, so the commonest use of coordinates is trusted.
        return [replace(layouts[0], moves=True)] if layouts and _moves(mechanisms, layouts[0], cycles) else layouts

    from_coordinates = forward(_by_coordinates(mechanisms.coordinates, measured))
    from_readings = [_on_a_grid(layout) for layout in forward([] if measured is None else [measured])]
    if any(layout.moves and has_fitting_layers(layout) for layout in from_coordinates):
        from_readings = []
    fits = has_fitting_layers if any(map(has_fitting_layers, from_coordinates + from_readings)) else has_whole_cycles
    if any(map(fits, from_coordinates + from_readings)):
        best = _most_repetitive(mechanisms, list(filter(fits, from_coordinates)), list(filter(fits, from_readings)))
    else:
        best = _by_numbering(mechanisms.width, _period(mechanisms))
        if not has_fitting_layers(best):
            best = _by_numbering(mechanisms.width, _period_for(mechanisms.width, rounds))
    gates = None if cycles is None else cycles.varying_gates(best.site, best.successor)
    return replace(best, rounds=rounds or _rounds(best.layers, None if best.moves else repeats), gates=gates)


def _measured(cycles: Cycles) -> tuple[_Placement, int]:
    """The placement by what the circuit measures, and how often it measures a check."""
    if (moving := cycles.moving_rounds) is not None:
        return _by_moving_checks(cycles.readings, moving), max(moving)
    return _by_readings(cycles.readings), cycles.readings.most_repeats


def _moves(mechanisms: Mechanisms, layout: Layout, cycles: Cycles | None) -> bool:
    """Whether there are more rounds than any site has detectors.

    More times than that are not enough: X checks and Z checks, or each check, may have a time of their own. Times are
    rounds if the circuit's readings count as many, or if edges join each to the next and none reaches beyond a cycle.
    """
    step = np.unique(layout.time // _TICKS, return_inverse=True)[1]
    steps = int(step.max()) - 1  # The first and last may have sites of their own.
    most = np.bincount(layout.site_number[(step > 0) & (step <= steps)]).max(initial=0)
    if most >= steps or steps < 2:
        return False
    if cycles is not None and cycles.moving_rounds is not None and abs(max(cycles.moving_rounds) - step.max()) <= 1:
        return True
    parts = {part for targets in mechanisms.errors.targets for part in parts_of(targets)}
    edges = [edge for edge in set(map(detectors_of, parts)) if len(edge) == 2]
    if not edges or layout.layers == 1:  # If no site comes twice, the sites themselves may hold the time.
        return False
    first, last = np.sort(step[np.array(edges)], axis=1).T
    starting = np.bincount(first, minlength=steps)[1:steps]
    linking = np.bincount(first, last == first + 1, steps)[1:steps]
    is_linked = linking > _LINKING_SHARE * starting
    # Flags may join every other time to the next, so a mere half will not do.
    return bool((last - first).max() <= _LONGEST_CYCLE and is_linked.mean() > 2 / 3)


def _most_repetitive(mechanisms: Mechanisms, preferred: list[Layout], others: list[Layout]) -> Layout:
    # Most often all agree on which detectors share a site, and nothing need be scored.
    by_partition: dict[bytes, Layout] = {}
    for layout in [*preferred, *others]:
        by_partition.setdefault(_sites_by_appearance(layout).tobytes(), layout)
    if len(by_partition) == 1:
        return next(iter(by_partition.values()))

    def score(layout: Layout) -> float:
        return _copies(mechanisms, layout) * (_CLEARLY_MORE if layout in preferred else 1)

    return max(by_partition.values(), key=score)


def _sites_by_appearance(layout: Layout) -> Array:
    """[detector]: its site, numbered in the order of the sites' first detectors."""
    return distinct(layout.site[:, None])[1]


def _rounds(layers: int, repeats: int | None) -> int:
    """A memory of r rounds has r + 1 layers of detectors, unless every layer has a round of readings of its own."""
    return layers if repeats == layers else max(layers - 1, 1)


def _chronological_order(width: int, readings: Readings | None) -> Array:
    """[detector]: its rank by its last measurement. A circuit may declare its detectors in any order."""
    if readings is None:
        return np.arange(width)
    last = [measurements[-1] if measurements else 0 for measurements in readings.compared]
    return np.argsort(np.argsort(last, kind="stable"))


def _runs_forward(time: Sequence[float], order: Array) -> bool:
    layer = np.unique(time, return_inverse=True)[1]
    return bool(layer.any() and np.corrcoef(layer, order)[0, 1] > _CHRONOLOGICAL)


def _copies(mechanisms: Mechanisms, layout: Layout) -> int:
    """How many mechanisms are an earlier one, shifted in time."""
    keys = np.sort(shape_keys(mechanisms.detectors, layout))
    return int((keys[1:] == keys[:-1]).sum())


def _layout_at(placement: _Placement) -> Layout:
    sites, times = _without_coincidences(placement)
    # Python gives −1 and −2 one hash, so coordinates are moved off the whole numbers first.
    key_of = {site: hash(tuple(2 * x + 0.5 for x in site)) for site in set(sites)}
    time = np.round(np.array(times) * _TICKS).astype(np.int64)
    positions = np.array([(*site, 0.0, 0.0)[:2] for site in placement.sites])
    return Layout(np.array([key_of[site] for site in sites]), time, positions)


def _without_coincidences(placement: _Placement) -> _Placement:
    """Tells apart detectors that have one site and one time."""
    repeat = turns(list(zip(placement.sites, placement.times, strict=True)))
    if np.count_nonzero(repeat) < _FEW_COINCIDENCES * len(repeat):
        return _Placement(placement.sites, np.add(placement.times, repeat).tolist())
    return _Placement([(*site, number) for site, number in zip(placement.sites, repeat, strict=True)], placement.times)


def _by_numbering(width: int, period: int) -> Layout:
    time, site = np.divmod(np.arange(width), period)
    # Numbers mean nothing in another circuit, so these keys match only those of one with the same sizes.
    return _on_a_grid(Layout(site + hash((period, width)) // 2, time, position=np.empty(0)))


def _on_a_grid(layout: Layout) -> Layout:
    """Sites that have no place are drawn in rows."""
    row, column = np.divmod(_sites_by_appearance(layout), int(np.ceil(layout.sites**0.5)))
    return replace(layout, position=np.column_stack([column, row]))


def _period_for(width: int, rounds: int | None) -> int:
    """The detectors of one round, if the user's number of rounds divides them evenly; otherwise all of them."""
    even_layers = [layers for layers in (rounds + 1, rounds) if width % layers == 0] if rounds else []
    return width // even_layers[0] if even_layers else width


def _period(mechanisms: Mechanisms) -> int:
    """The step in the numbering that most surely carries a mechanism onto another; the width if none does.

    A step through space does so too, but fails at every edge of the code.
    """
    width = mechanisms.width
    one_line = Layout(site=np.zeros(width, int), time=np.arange(width), position=np.empty(0))
    shapes = shape_keys(mechanisms.detectors, one_line)
    first = mechanisms.detectors[:, 0]
    last = mechanisms.detectors.max(axis=1)
    order = np.lexsort((first, shapes))
    votes = np.zeros(width, int)
    for lag in (1, 2):  # The two ends of a line of checks have one shape, so a round is two copies on.
        earlier = order[:-lag]
        later = order[lag:]
        votes += np.bincount((first[later] - first[earlier])[shapes[later] == shapes[earlier]], minlength=width)
    steps = np.argsort(-votes, kind="stable")[: min(_STEPS_TRIED, np.count_nonzero(votes))]

    success = {width: 0.0}
    for step in sorted(steps.tolist()):
        carried = np.isin(shapes + scrambled(first + step), shapes + scrambled(first)).sum()
        if carried > _REPEATING_SHARE * len(mechanisms):
            success[step] = carried / (last + step < width).sum()
    return max(success, key=success.__getitem__)


def translation_keys(mechanisms: Mechanisms, layout: Layout) -> Array:
    """Equal for mechanisms of one shape, one given probability and the same gates.

    The first and last rounds differ in the probability, and odd and even ones may differ in the gates.
    """
    level = np.round(np.log(np.maximum(mechanisms.given, 1e-300)) * _LEVEL_STEPS).astype(np.int64)
    return np.asarray(shape_keys(mechanisms.detectors, layout) + scrambled(level) + _gate_keys(mechanisms, layout))


def _gate_keys(mechanisms: Mechanisms, layout: Layout) -> Array:
    """[mechanism]. It is 0 for those of the last round, which have counterparts in a memory of any length."""
    if layout.gates is None:
        return np.zeros(len(mechanisms), np.uint64)
    own = np.append(layout.gates, np.uint64(0))[mechanisms.detectors]
    # The sum alone would be the same for an edge from an odd round to an even one, and the other way round.
    keys = own.sum(axis=1, dtype=np.uint64) + own[:, 0]
    return np.where(holding_any(mechanisms.detectors, layout.successor[:-1] == PADDING), 0, keys)


def shape_keys(detectors: Array, layout: Layout) -> Array:
    """Equal for sets of detectors that differ only by a shift in time."""
    present = detectors != PADDING
    time = np.where(present, layout.time[detectors], np.iinfo(np.int64).max)
    delay = (time - time.min(axis=1, keepdims=True)).astype(np.uint64)
    members = scrambled(scrambled(layout.site)[detectors] + delay)
    return np.asarray(np.where(present, members, 0).sum(axis=1, dtype=np.uint64))


def _by_coordinates(coordinates: Sequence[Sequence[float]], measured: _Placement | None) -> Iterator[_Placement]:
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
        yield _Placement([(*own[:axis], *own[axis + 1 :]) for own in coordinates], [own[axis] for own in coordinates])
    # Coordinates that the circuit never shifts hold no time.
    sites = [tuple(own) for own in coordinates]
    yield _Placement(sites, turns(sites) if measured is None else measured.times)


def _by_listed_shape(coordinates: Sequence[Sequence[float]]) -> _Placement:
    """Google lists (x, y, t) for each measurement of a detector. Here the whole list, less its time, is the site."""
    times = [max(own[2::3]) for own in coordinates]
    sites = [
        tuple(value - time if axis % 3 == 2 else value for axis, value in enumerate(own))
        for own, time in zip(coordinates, times, strict=True)
    ]
    return _Placement(sites, times)


def _by_lasting_place(coordinates: Sequence[Sequence[float]]) -> _Placement:
    """Here the site is the (x, y) of the list that is listed most often: the ancilla's, and not a data qubit's."""
    places = [list(zip(own[0::3], own[1::3], strict=True)) for own in coordinates]
    listed = Counter(place for own in places for place in own)
    return _Placement([max(own, key=listed.__getitem__) for own in places], [max(own[2::3]) for own in coordinates])


def _by_moving_checks(readings: Readings, rounds: Sequence[int]) -> _Placement:
    """A detector's site is what it reads last."""
    names = (readings.observed[own[-1]] if own else "" for own in readings.compared)
    return _Placement([(float(zlib.crc32(name.encode())),) for name in names], rounds)


def _by_readings(readings: Readings) -> _Placement:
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
    return _Placement(sites, times)
