"""The form in which a model serves a matcher best. Nothing here changes what the model says of the shots.

An error is written as parts with ^ between them, and a matcher makes an edge of each part.
"""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, scrambled
from qec_insitu.dem.text import (
    END_OF_ERROR,
    END_OF_PART,
    ErrorList,
    Indices,
    as_numbers,
    detectors_of,
    joined,
    observables_of,
    parts_of,
    targets_text,
    undecomposed,
)

LEAST_PROBABILITY = 1e-14
"""Decoders take every error to be at least this likely, so that any shot that the structure allows has an answer."""

_BOUNDARY = -1
"""The other end of an edge that has one detector."""
_SPAN = 2**24
"""Within the limits, all that `as_numbers` gives lies within half this of zero."""


class Edge(NamedTuple):
    detectors: Indices
    observables: Indices

    @classmethod
    def of(cls, part: str) -> Edge:
        return cls(detectors_of(part), observables_of(part))

    def __str__(self) -> str:
        return targets_text(self.detectors, self.observables)


@dataclass(frozen=True, eq=False)
class _Parts:
    """Every array is [part], with the errors' parts in order. A set is named by the XOR of its members' hashes."""

    error: Array
    detectors: Array
    observables: Array
    is_edge: Array
    has_repeat: Array
    """Whether it names a target twice, which cancels."""

    @classmethod
    def of(cls, targets: Sequence[str]) -> _Parts:
        numbers = as_numbers(targets)
        is_end = (numbers == END_OF_ERROR) | (numbers == END_OF_PART)
        is_detector = numbers >= 0
        ends = np.flatnonzero(is_end)
        starts = np.append(0, ends + 1)[:-1]
        hashes = scrambled(numbers)
        is_last = numbers[ends] == END_OF_ERROR
        part = np.cumsum(is_end) - is_end
        named = np.sort(part * _SPAN + numbers + _SPAN // 2)
        return cls(
            error=np.cumsum(is_last) - is_last,
            detectors=np.bitwise_xor.reduceat(hashes * is_detector, starts),
            observables=np.bitwise_xor.reduceat(hashes * ~(is_detector | is_end), starts),
            is_edge=np.add.reduceat(is_detector, starts) <= 2,
            has_repeat=np.bincount(named[1:][np.diff(named) == 0] // _SPAN, minlength=len(ends)) > 0,
        )

    def joinable(self, edges: Array) -> dict[int, tuple[int, int]]:
        """By error, the places of two of its parts that together are one of these edges, which are sorted."""
        place = np.arange(len(self.error)) - np.searchsorted(self.error, self.error)
        pairs = {}
        for gap in range(place.max(initial=0), 0, -1):
            second = np.flatnonzero(place >= gap)
            together = self.detectors[second - gap] ^ self.detectors[second]
            second = second[edges[np.searchsorted(edges, together) % len(edges)] == together]
            for error, later in zip(self.error[second].tolist(), place[second].tolist(), strict=True):
                pairs[error] = (later - gap, later)
        return pairs

    def with_ambiguous_edges(self) -> list[int]:
        """The errors with an edge that stands elsewhere with other observables."""
        observed = self.observables != 0
        suspects = np.flatnonzero(np.isin(self.detectors, self.detectors[observed]) & self.is_edge)
        suspects = suspects[self.detectors[suspects] != 0]
        _, first, edge = np.unique(self.detectors[suspects], return_index=True, return_inverse=True)
        differs = self.observables[suspects] != self.observables[suspects[first]][edge]
        return list(np.unique(self.error[suspects[np.isin(edge, edge[differs])]]).tolist())


class Decomposition:
    """A model's errors with their parts joined, ready to be given any probabilities.

    Stim may split an error into parts that together are already an edge. Correlated matching then takes each for
    evidence of the other, and miscorrects even single faults. So such parts are joined.

    >>> import stim
    >>> model = stim.DetectorErrorModel("error(0.1) D0 D1 \\n error(0.1) D0 L0 ^ D2 D3 ^ D1 L0")
    >>> Decomposition(ErrorList.of(model)).errors.targets
    ['D0 D1', 'D0 D1 ^ D2 D3']
    """

    def __init__(self, errors: ErrorList) -> None:
        parts = _Parts.of(errors.targets)
        targets = list(errors.targets)
        if repeating := parts.error[parts.has_repeat].tolist():
            for error in repeating:
                targets[error] = joined(filter(None, map(undecomposed, parts_of(targets[error]))))
            parts = _Parts.of(targets)
        edges = np.sort(np.append(parts.detectors[parts.is_edge], np.uint64(0)))  # Two parts may also cancel.
        self.errors = replace(errors, targets=_with_parts_joined(targets, parts, edges))
        self._ambiguous = _Parts.of(self.errors.targets).with_ambiguous_edges()

    def with_probabilities(self, probabilities: Array) -> ErrorList:
        """The errors, led by each ambiguous edge with its likeliest observables, since PyMatching keeps the first."""
        errors = self.errors.with_probabilities(probabilities)
        if not self._ambiguous:
            return errors
        errors = _with_likely_errors_rerouted(errors, self._ambiguous)
        return _led_by(errors, _likeliest_of_ambiguous(errors, self._ambiguous))


def for_matchers(errors: ErrorList) -> ErrorList:
    """The same model, in the form that `Decomposition` gives."""
    return Decomposition(errors).with_probabilities(errors.probabilities)


def _with_parts_joined(targets: Sequence[str], parts: _Parts, edges: Array) -> list[str]:
    """Two at a time, since what they become may join a third."""
    result = list(targets)
    pairs = parts.joinable(edges)
    for error, (first, second) in pairs.items():
        texts = [text.strip() for text in parts_of(targets[error])]
        texts[first] = undecomposed(f"{texts[first]} {texts.pop(second)}")
        result[error] = joined(filter(None, texts))
    if still_split := [error for error in pairs if "^" in result[error]]:
        rest = [result[error] for error in still_split]
        for error, text in zip(still_split, _with_parts_joined(rest, _Parts.of(rest), edges), strict=True):
            result[error] = text
    return result


def _likeliest_of_ambiguous(errors: ErrorList, chosen: Iterable[int]) -> list[Edge]:
    """Among the edges of the chosen errors that differ in their observables alone, the likeliest."""
    support: defaultdict[Indices, Counter[Edge]] = defaultdict(Counter)
    for error in chosen:
        for edge in map(Edge.of, parts_of(errors.targets[error])):
            support[edge.detectors][edge] += errors.probabilities[error]
    return [rivals.most_common(1)[0][0] for detectors, rivals in support.items() if detectors and len(rivals) > 1]


def _led_by(errors: ErrorList, edges: Sequence[Edge]) -> ErrorList:
    """With an error of each edge alone in front. Where there is none, one is added that as good as never occurs."""
    possible = {text: error for error, text in enumerate(errors.targets) if errors.probabilities[error]}
    lacking = [text for text in map(str, edges) if text not in possible]
    possible |= {text: len(errors) + number for number, text in enumerate(lacking)}
    errors = errors.plus(np.full(len(lacking), LEAST_PROBABILITY), lacking)
    return errors.taken(list(dict.fromkeys([*(possible[str(edge)] for edge in edges), *range(len(errors))])))


def _with_likely_errors_rerouted(errors: ErrorList, chosen: Sequence[int]) -> ErrorList:
    """An error that is likelier than not, as for an inverted detector, would outvote an edge with other observables.

    So it is written as a path of the other errors' edges, each of which a matcher then takes to be flipped.
    """
    is_likely = errors.probabilities > 0.5
    likely = [error for error in chosen if is_likely[error]]
    if not likely:
        return errors
    others = (part for error in np.flatnonzero(~is_likely).tolist() for part in parts_of(errors.targets[error]))
    edges_at: defaultdict[int, list[Edge]] = defaultdict(list)
    for edge in dict.fromkeys(map(Edge.of, others)):
        for end in _ends(edge) if 0 < len(edge.detectors) <= 2 else ():
            edges_at[end].append(edge)
    targets = list(errors.targets)
    for error in likely:
        paths = (_shortest_path(Edge.of(part), edges_at) for part in parts_of(targets[error]))
        targets[error] = joined(str(edge) for path in paths for edge in path)
    return replace(errors, targets=targets)


def _shortest_path(wanted: Edge, edges_at: dict[int, list[Edge]]) -> list[Edge]:
    """Edges that together flip what the wanted one does, by breadth-first search; itself if there are none."""
    if not 0 < len(wanted.detectors) <= 2:
        return [wanted]
    start, stop = _ends(wanted)
    paths: dict[tuple[int, frozenset[int]], list[Edge]] = {(start, frozenset()): []}
    queue = deque(paths)
    goal = (stop, frozenset(wanted.observables))
    while queue and goal not in paths:
        node, flips = state = queue.popleft()
        for edge in edges_at[node] if node != _BOUNDARY else ():
            reached = (sum(_ends(edge)) - node, flips.symmetric_difference(edge.observables))
            if reached not in paths:
                paths[reached] = [*paths[state], edge]
                queue.append(reached)
    return paths.get(goal, [wanted])


def _ends(edge: Edge) -> Indices:
    return (*edge.detectors, _BOUNDARY)[:2]
