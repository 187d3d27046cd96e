"""Our most accurate decoder: exact where the model is small, and otherwise belief propagation, then matching."""

from collections.abc import Callable, Sequence

import numpy as np
import pymatching
import scipy.sparse
import stim

from qec_insitu.arrays import Array, distinct, pack, unpack
from qec_insitu.compiled import LANES
from qec_insitu.decoding.graph import Graph
from qec_insitu.decoding.propagation import propagate
from qec_insitu.dem.mechanisms import attenuation, error_lines, flipped, probability
from qec_insitu.parallel import spans

_TABLE_BITS = 20
_SWEEPS = 15
_TRUST = 0.999


def compile_best(dem: stim.DetectorErrorModel) -> Callable[[Array], Array]:
    return _lookup(dem) if dem.num_detectors + dem.num_observables <= _TABLE_BITS else _BeliefMatching(dem)


def _lookup(dem: stim.DetectorErrorModel) -> Callable[[Array], Array]:
    """Maximum likelihood, from the joint distribution of all detectors and observables."""
    width, observables = dem.num_detectors, dem.num_observables
    joint = np.zeros([2] * (observables + width))
    joint.flat[0] = 1
    for _, chance, targets in error_lines(dem)[0]:
        bits = [*flipped(targets), *(width + k for k in flipped(targets, "L"))]
        joint += max(float(chance), 1e-14) * (np.flip(joint, tuple(-1 - bit for bit in bits)) - joint)
    likeliest = joint.reshape(1 << observables, 1 << width).argmax(axis=0)
    table = pack((likeliest[:, None] >> np.arange(observables)) & 1)
    return lambda dets: table[dets @ (256 ** np.arange(dets.shape[1]))]


def _columns(sets: Sequence[Sequence[int]], height: int) -> scipy.sparse.csc_matrix:
    members = [index for column in sets for index in column]
    ends = np.cumsum([0, *map(len, sets)])
    return scipy.sparse.csc_matrix((np.ones(len(members), np.uint8), np.array(members, int), ends), (height, len(sets)))


class _BeliefMatching:
    """Each shot's edges are weighted by the beliefs about all the mechanisms, hyperedges included, that use them."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        graph, self._width = Graph(dem, "best"), dem.num_detectors
        edge_index = {edge: index for index, edge in enumerate(graph.observables)}
        mechanisms: dict[tuple[int, ...], int] = {}
        owner = np.array([mechanisms.setdefault(error.detectors, len(mechanisms)) for error in graph.errors])
        chance = np.array([error.probability for error in graph.errors])
        total = probability(np.bincount(owner, attenuation(chance)))
        shares = scipy.sparse.csr_matrix((chance / np.bincount(owner, chance)[owner], (np.arange(len(owner)), owner)))
        uses = _columns([[edge_index[edge] for edge in error.edges] for error in graph.errors], len(edge_index))
        self._to_edges = (uses @ shares).tocsr().astype(np.float32)
        self._odds = (total / (1 - total)).astype(np.float32)
        self._tanner = _columns(list(mechanisms), self._width).tocsr()
        self._edges = _columns(list(edge_index), self._width)
        self._observables = _columns(list(graph.observables.values()), dem.num_observables)
        # In a scattered order, no direction in space or time is favoured.
        self._order = np.random.default_rng(0).permutation(self._width)

    def __call__(self, dets: Array) -> Array:
        first, label = distinct(dets)
        predictions = []
        for start, stop in spans(0, len(first), LANES):
            fired = unpack(dets[first[start:stop]], self._width)
            signs = np.ascontiguousarray(1 - 2 * fired.T.astype(np.float32))
            beliefs = propagate(
                self._odds, self._tanner.indptr, self._tanner.indices, self._order, signs, _SWEEPS, _TRUST
            )
            weights = -np.log(np.clip(self._to_edges @ beliefs, 1e-12, 1 - 1e-4).T.astype(float))
            for shot, own in zip(fired, weights, strict=True):
                matching = pymatching.Matching.from_check_matrix(
                    self._edges, weights=own, faults_matrix=self._observables, use_virtual_boundary_node=True
                )
                predictions.append(matching.decode(shot))
        return pack(np.array(predictions))[label]
