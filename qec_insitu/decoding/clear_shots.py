"""The shots that plain matching decodes beyond doubt, so that the sum over errors can be spared them.

A shot's *complementary gap* is the weight by which the best matching of another logical class exceeds the best of all.
The two differ by a path between unlike boundaries, on which an edge of the matching counts as minus its weight. So the
gap is the shortest such path. It takes matched edges, and goes from each to the next by the graph's own distances, so
the work follows the detection events. A walk may take one edge twice, which can only make the gap seem smaller.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pymatching
import scipy.sparse
import stim
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from qec_insitu.arrays import Array, pack
from qec_insitu.compiled import inlined, kernel
from qec_insitu.decoding.matching import graphlike_errors, is_matchable
from qec_insitu.dem.attenuation import attenuation, probability
from qec_insitu.dem.decomposition import Edge
from qec_insitu.dem.mechanisms import PADDING, incidence, padded
from qec_insitu.dem.text import parts_of
from qec_insitu.parallel import spans

CLEAR_GAP = 16.0
"""Of matching's own errors, a share of about exp(−gap / 2) has a larger gap. That is a few in ten thousand."""

_MOST_DISTANCES = 2**26
"""Those between detectors take 256 MB at the most."""
_SOURCES_AT_ONCE = 256
_BYTES_AT_ONCE = 2**22
"""Of matched edges."""
_ROUNDING = 1e-3
"""PyMatching rounds its weights, so a smaller gain is none."""


class _Graph(NamedTuple):
    """The parts of the matching graph that hold an observable. Each has one or two kinds of boundary, its *sides*."""

    ends: Array
    """[edge, 2]: its detectors. The second is `PADDING` at a boundary."""
    weight: Array
    flips: Array
    """[edge, byte]: the observables."""
    side: Array
    """[edge]: 0 or 1 at a boundary."""
    place: Array
    """[detector]: its number among those of these parts."""
    to_side: Array
    """[side, detector]: the distance."""
    between: Array
    """[place, later place − place]: the distance, where it is short enough to matter."""


class ClearShots:
    def __init__(self, graph: _Graph, width: int) -> None:
        self._graph = graph
        checks = scipy.sparse.csc_matrix(incidence(graph.ends, width), dtype=np.uint8)
        self._matching = pymatching.Matching.from_check_matrix(
            checks, weights=graph.weight, use_virtual_boundary_node=True
        )
        self._mask = pack(np.isin(np.arange(width), graph.ends))

    @classmethod
    def of(cls, dem: stim.DetectorErrorModel) -> ClearShots | None:
        """None if the model is no graph with such boundaries, or is so noisy that no shot would be clear."""
        graph = _graph_of(dem) if dem.num_observables and is_matchable(dem) else None
        return None if graph is None else cls(graph, dem.num_detectors)

    def __call__(self, dets: Array) -> tuple[Array, Array]:
        """Matching's packed predictions, and [shot]: whether its gap is clear."""
        graph = self._graph
        predictions = np.zeros((len(dets), graph.flips.shape[1]), np.uint8)
        is_clear = np.zeros(len(dets), bool)
        for start, stop in spans(0, len(dets), 8 * _BYTES_AT_ONCE // len(graph.weight) + 1):
            own = dets[start:stop] & self._mask
            matched = self._matching.decode_batch(own, bit_packed_shots=True, bit_packed_predictions=True)
            _judge(graph, matched, CLEAR_GAP, predictions[start:stop], is_clear[start:stop])
        return predictions, is_clear


def _graph_of(dem: stim.DetectorErrorModel) -> _Graph | None:
    edges, weight = _merged_edges(dem)
    if not edges or len({edge.detectors for edge in edges}) < len(edges):
        return None  # Parallel edges of different classes are a logical path that matching does not see.
    width = dem.num_detectors
    ends = padded([(0, 0), *(edge.detectors for edge in edges)])[1:]
    flips = pack(incidence(padded([edge.observables for edge in edges]), dem.num_observables).T.toarray() > 0)
    part = connected_components(_adjacency(ends, weight, width), directed=False)[1]
    is_kept = np.isin(part[ends[:, 0]], part[ends[flips.any(axis=1), 0]])
    ends, weight, flips = ends[is_kept], weight[is_kept], flips[is_kept]
    adjacency = _adjacency(ends, weight, width)
    side = _sides(ends, flips, adjacency, part) if len(ends) else None
    if side is None:
        return None

    to_side = np.array([_to_boundary(ends[side == each, 0], weight[side == each], adjacency) for each in (0, 1)])
    if not to_side.sum(axis=0).min() > CLEAR_GAP:
        return None
    # A longer hop does no better than to leave by one boundary and come in by the other.
    longest = sum(own[np.isfinite(own)].max(initial=0) for own in to_side)
    members = np.unique(ends[ends != PADDING])
    between = _distances(adjacency[members][:, members], longest)
    place = np.searchsorted(members, np.arange(width))
    return None if between is None else _Graph(ends, weight, flips, side, place, to_side, between)


def _merged_edges(dem: stim.DetectorErrorModel) -> tuple[list[Edge], Array]:
    """And [edge]: its weight, which is kept above 0."""
    errors = graphlike_errors(dem, "best")
    total: dict[str, float] = {}
    for own, targets in zip(attenuation(errors.probabilities).tolist(), errors.targets, strict=True):
        for part in parts_of(targets):
            total[part] = total.get(part, 0) + own
    merged: dict[Edge, float] = {}
    for part, own in total.items():
        if (edge := Edge.of(part)).detectors:
            merged[edge] = merged.get(edge, 0) + own
    p = probability(np.array(list(merged.values())))
    return list(merged), np.maximum(np.log((1 - p) / p), _ROUNDING)


def _adjacency(ends: Array, weight: Array, width: int) -> scipy.sparse.csr_array:
    is_inner = ends[:, 1] != PADDING
    one_way = scipy.sparse.csr_array((weight[is_inner], tuple(ends[is_inner].T)), (width, width))
    return scipy.sparse.csr_array(one_way + one_way.T)


def _sides(ends: Array, flips: Array, adjacency: scipy.sparse.csr_array, part: Array) -> Array | None:
    """[edge]. None if a loop flips an observable, or if some part has no boundary or more than two kinds."""
    is_inner = ends[:, 1] != PADDING
    by_ends = dict(zip(map(frozenset, ends[is_inner].tolist()), flips[is_inner], strict=True))
    # What a path from the first detector of its part flips, on its way to each.
    reached = np.zeros((len(part) + 1, flips.shape[1]), np.uint8)
    firsts = ends[np.unique(part[ends[:, 0]], return_index=True)[1], 0]
    for first in firsts:
        order, parent = breadth_first_order(adjacency, first)
        for detector in order[1:].tolist():
            reached[detector] = reached[parent[detector]] ^ by_ends[frozenset((detector, int(parent[detector])))]
    left_over = flips ^ reached[ends[:, 0]] ^ reached[ends[:, 1]]
    if left_over[is_inner].any():
        return None
    side = np.full(len(ends), PADDING)
    for first in firsts:
        own = ~is_inner & (part[ends[:, 0]] == part[first])
        kinds, kind = np.unique(left_over[own], axis=0, return_inverse=True)
        if not 0 < len(kinds) <= 2:
            return None
        side[own] = kind.ravel()
    return side


def _to_boundary(detectors: Array, weight: Array, adjacency: scipy.sparse.csr_array) -> Array:
    """[detector]: the distance to a boundary that these detectors reach by edges of these weights."""
    width = adjacency.shape[0]
    from_boundary = scipy.sparse.csr_array((weight, (0 * detectors, detectors)), (1, width))
    joined = scipy.sparse.vstack([adjacency, from_boundary], "csr")
    joined.resize(width + 1, width + 1)
    return np.asarray(dijkstra(joined, indices=width)[:width])


def _distances(adjacency: scipy.sparse.csr_array, longest: float) -> Array | None:
    """As `_Graph.between`, or None if there are too many."""
    count = adjacency.shape[0]
    between = np.zeros((count, 0), np.float32)
    for start, stop in spans(0, count, _SOURCES_AT_ONCE):
        found = dijkstra(adjacency, indices=np.arange(start, stop), limit=longest)[:, start:]
        row, column = np.nonzero(np.isfinite(found) & (np.arange(count - start) >= np.arange(stop - start)[:, None]))
        more = max((column - row).max() + 1 - between.shape[1], 0)
        if count * (between.shape[1] + more) > _MOST_DISTANCES:
            return None
        between = np.pad(between, ((0, 0), (0, more)), constant_values=np.inf) if more else between
        between[start + row, column - row] = found[row, column]
    return between


@kernel
def _judge(graph: _Graph, matched: Array, clear_gap: float, predictions: Array, is_clear: Array) -> None:
    """Fills the last two, from matched[shot, byte]: the packed edges of each shot's matching."""
    shortest = np.min(graph.to_side[0] + graph.to_side[1])
    edges = np.empty(len(graph.weight), np.int64)
    cost = np.empty((len(graph.weight), 2))
    for shot in range(len(matched)):
        count = 0
        total = 0.0
        for byte in range(matched.shape[1]):
            bits = matched[shot, byte]
            for bit in range(8 if bits else 0):
                if bits >> bit & 1:
                    edge = edges[count] = 8 * byte + bit
                    count += 1
                    total += graph.weight[edge]
                    for column in range(predictions.shape[1]):
                        predictions[shot, column] ^= graph.flips[edge, column]
        is_clear[shot] = shortest - 2 * total > clear_gap or _is_gap_above(graph, edges[:count], clear_gap, cost)


@kernel
def _is_gap_above(graph: _Graph, edges: Array, clear_gap: float, cost: Array) -> bool:
    """By Bellman and Ford. cost[k, end] is that of a walk from side 0 which has just left the k-th edge by that end."""
    _start_walks(graph, edges, cost)
    for _ in range(2 * len(edges) + 1):
        has_fallen = False
        for k, edge in enumerate(edges):
            for end in range(2):
                detector = graph.ends[edge, end]
                to_finish = 0.0 if detector == PADDING else graph.to_side[1, detector]
                if cost[k, end] + to_finish <= clear_gap:
                    return False
                if detector != PADDING and cost[k, end] < np.inf:
                    has_fallen |= _relax(graph, edges, k, detector, cost[k, end], cost)
        if not has_fallen:
            return True
    return False


@inlined
def _start_walks(graph: _Graph, edges: Array, cost: Array) -> None:
    """Each goes from side 0 straight through one edge, whose weight it takes back."""
    for k, edge in enumerate(edges):
        first, second = graph.ends[edge]
        if second == PADDING:  # A walk may begin by such an edge on side 0, and end by one on side 1.
            cost[k, 0] = -graph.weight[edge] if graph.side[edge] == 0 else np.inf
            cost[k, 1] = graph.to_side[0, first] - graph.weight[edge] if graph.side[edge] == 1 else np.inf
        else:
            cost[k, 0] = graph.to_side[0, second] - graph.weight[edge]
            cost[k, 1] = graph.to_side[0, first] - graph.weight[edge]


@kernel
def _relax(graph: _Graph, edges: Array, last: int, detector: int, so_far: float, cost: Array) -> bool:
    """Goes on from this detector through each edge but the last. Gives whether any cost fell."""
    has_fallen = False
    here = graph.place[detector]
    for k, edge in enumerate(edges):
        for end in range(2):
            entry = graph.ends[edge, 1 - end]
            if k == last or entry == PADDING or graph.side[edge] == 0:
                continue
            apart = abs(graph.place[entry] - here)
            if apart < graph.between.shape[1]:
                walked = so_far + graph.between[min(graph.place[entry], here), apart] - graph.weight[edge]
                if walked < cost[k, end] - _ROUNDING:
                    cost[k, end] = walked
                    has_fallen = True
    return has_fallen
