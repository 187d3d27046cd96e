"""Our most accurate decoder: exact where the model is small, and otherwise belief propagation, then matching."""

from collections.abc import Callable, Sequence

import numpy as np
import pymatching
import scipy.sparse
import stim

from qec_insitu.arrays import Array, distinct, pack, unpack
from qec_insitu.compiled import LANES
from qec_insitu.decoding.graph import LEAST_PROBABILITY, Graph
from qec_insitu.decoding.propagation import propagate
from qec_insitu.dem.attenuation import attenuation, probability
from qec_insitu.dem.text import ErrorList, detectors_of, observables_of
from qec_insitu.parallel import spans

_TABLE_BITS = 20
"""Up to so many detectors and observables, their whole joint distribution fits in 8 MB."""
_SWEEPS = 15
"""Of belief propagation. The beliefs never settle on a graph with short loops, so their mean over these is used."""
_TRUST = 0.999
"""Keeps any one detector's message short of certainty."""
_BELIEF_RANGE = (1e-12, 1 - 1e-4)
"""Keeps an edge's weight finite and above zero."""


def compile_best(dem: stim.DetectorErrorModel) -> Callable[[Array], Array]:
    return _lookup(dem) if dem.num_detectors + dem.num_observables <= _TABLE_BITS else _BeliefMatching(dem)


def _lookup(dem: stim.DetectorErrorModel) -> Callable[[Array], Array]:
    """Maximum likelihood, from the joint distribution of all detectors and observables."""
    width = dem.num_detectors
    errors = ErrorList.of(dem)
    joint = np.zeros([2] * (dem.num_observables + width))  # Bit k of a flat index is the k-th axis from the end.
    joint.flat[0] = 1
    for chance, targets in zip(errors.probabilities, errors.targets, strict=True):
        bits = [*detectors_of(targets), *(width + k for k in observables_of(targets))]
        flipped = np.flip(joint, tuple(-1 - bit for bit in bits))
        joint += max(chance, LEAST_PROBABILITY) * (flipped - joint)
    likeliest = joint.reshape(-1, 1 << width).argmax(axis=0)
    table = pack((likeliest[:, None] >> np.arange(dem.num_observables)) & 1)
    return lambda dets: table[dets @ (256 ** np.arange(dets.shape[1]))]


def _columns(sets: Sequence[Sequence[int]], height: int) -> scipy.sparse.csc_matrix:
    """[member, set]."""
    members = [index for column in sets for index in column]
    ends = np.cumsum([0, *map(len, sets)])
    return scipy.sparse.csc_matrix((np.ones(len(members), np.uint8), np.array(members, int), ends), (height, len(sets)))


class _BeliefMatching:
    """Each shot's edges are weighted by the beliefs about all the mechanisms, hyperedges included, that use them."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        graph = Graph(dem, "best")
        self._width = dem.num_detectors
        edge_index = {edge: index for index, edge in enumerate(graph.observables)}
        mechanisms: dict[tuple[int, ...], int] = {}
        owner = np.array([mechanisms.setdefault(chain.detectors, len(mechanisms)) for chain in graph.chains])
        chance = np.array([chain.probability for chain in graph.chains])

        share = chance / np.bincount(owner, chance)[owner]
        mechanisms_to_chains = scipy.sparse.csr_matrix((share, (np.arange(len(owner)), owner)))
        chains_to_edges = _columns([[edge_index[e] for e in chain.edges] for chain in graph.chains], len(edge_index))
        self._to_edges = (chains_to_edges @ mechanisms_to_chains).tocsr().astype(np.float32)

        merged = probability(np.bincount(owner, attenuation(chance)))
        self._odds = (merged / (1 - merged)).astype(np.float32)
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
            for shot, weights in zip(fired, self._edge_weights(fired), strict=True):
                matching = pymatching.Matching.from_check_matrix(
                    self._edges, weights=weights, faults_matrix=self._observables, use_virtual_boundary_node=True
                )
                predictions.append(matching.decode(shot))
        return pack(np.array(predictions))[label]

    def _edge_weights(self, fired: Array) -> Array:
        """[shot, edge], from fired[shot, detector]."""
        signs = np.ascontiguousarray(1 - 2 * fired.T.astype(np.float32))
        beliefs = propagate(self._odds, self._tanner.indptr, self._tanner.indices, self._order, signs, _SWEEPS, _TRUST)
        return np.asarray(-np.log(np.clip(self._to_edges @ beliefs, *_BELIEF_RANGE).T.astype(float)))
