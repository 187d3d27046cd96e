"""The matching decoders: a model as a graph, PyMatching on it, and belief matching."""

import textwrap
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymatching
import scipy.sparse
import stim

from qec_insitu.arrays import Array, distinct, pack, unpack
from qec_insitu.compiled import LANES
from qec_insitu.decoding.propagation import Tanner, propagate
from qec_insitu.dem.attenuation import attenuation, probability
from qec_insitu.dem.decomposition import LEAST_PROBABILITY, Edge, for_matchers
from qec_insitu.dem.text import ErrorList, Indices, detectors_of, parts_of
from qec_insitu.errors import QUOTED, InputError
from qec_insitu.parallel import spans

_SWEEPS = 15
"""Of belief propagation. The beliefs never settle on a graph with short loops, so their mean over these is used."""
_TRUST = 0.999
"""Keeps any one detector's message short of certainty."""
_BELIEF_RANGE = (1e-12, 1 - 1e-4)
"""Keeps an edge's weight finite and above zero."""


class Chain(NamedTuple):
    """An error, as the edges that it is made of."""

    probability: float
    detectors: Indices
    edges: list[Indices]


class Graph:
    """Errors as chains of edges, in the form in which we write them.

    Left to itself, PyMatching drops hyperedges and edges of probability 0 without a word. Here the first are refused,
    and the second kept.
    """

    def __init__(self, dem: stim.DetectorErrorModel, decoder: str) -> None:
        errors = ErrorList.of(dem)
        self._errors = for_matchers(errors.with_probabilities(np.maximum(errors.probabilities, LEAST_PROBABILITY)))
        if hyperedge := _first_hyperedge(self._errors):
            raise InputError(
                f"the decoder {decoder} needs each error split into edges of at most two detectors, and the model "
                f"has the hyperedge {textwrap.shorten(hyperedge, QUOTED)}. Decompose it with ^, "
                "or choose a decoder for hypergraphs, such as best."
            )

    @cached_property
    def chains(self) -> list[Chain]:
        """Those errors that flip a detector."""
        return [
            Chain(chance, detectors, [detectors_of(part) for part in parts_of(targets)])
            for chance, targets in zip(self._errors.probabilities.tolist(), self._errors.targets, strict=True)
            if (detectors := detectors_of(targets))
        ]

    @cached_property
    def observables(self) -> dict[Indices, Indices]:
        """By an edge's detectors. As in PyMatching, the first to be written stays."""
        edges = [Edge.of(part) for targets in self._errors.targets for part in parts_of(targets)]
        return {edge.detectors: edge.observables for edge in reversed(edges) if edge.detectors}

    def dem(self) -> stim.DetectorErrorModel:
        seen = [error for error, targets in enumerate(self._errors.targets) if "D" in targets]
        return self._errors.taken(seen).dem()


def is_matchable(dem: stim.DetectorErrorModel) -> bool:
    """Whether every error is split into edges."""
    return not _first_hyperedge(for_matchers(ErrorList.of(dem)))


def _first_hyperedge(errors: ErrorList) -> str | None:
    return next((text for text in errors.targets if any(part.count("D") > 2 for part in parts_of(text))), None)


def _columns(sets: Sequence[Sequence[int]], height: int) -> scipy.sparse.csc_matrix:
    """[member, set]."""
    members = [index for column in sets for index in column]
    ends = np.cumsum([0, *map(len, sets)])
    return scipy.sparse.csc_matrix((np.ones(len(members), np.uint8), np.array(members, int), ends), (height, len(sets)))


class BeliefMatching:
    """Each shot's edges are weighted by the beliefs about all the mechanisms, hyperedges included, that use them."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        graph = Graph(dem, "belief")
        self._width = dem.num_detectors
        edge_index = {edge: index for index, edge in enumerate(graph.observables)}
        mechanisms: dict[tuple[int, ...], int] = {}
        owner = np.array([mechanisms.setdefault(chain.detectors, len(mechanisms)) for chain in graph.chains], int)
        chance = np.array([chain.probability for chain in graph.chains])

        share = chance / np.bincount(owner, chance)[owner]
        mechanisms_to_chains = scipy.sparse.csr_matrix(
            (share, (np.arange(len(owner)), owner)), (len(owner), len(mechanisms))
        )
        chains_to_edges = _columns([[edge_index[e] for e in chain.edges] for chain in graph.chains], len(edge_index))
        self._to_edges = (chains_to_edges @ mechanisms_to_chains).tocsr().astype(np.float32)

        merged = probability(np.bincount(owner, attenuation(chance)))
        self._tanner = Tanner.of(_columns(list(mechanisms), self._width).tocsr(), odds=merged / (1 - merged))
        self._edges = _columns(list(edge_index), self._width)
        self._observables = _columns(list(graph.observables.values()), dem.num_observables)

    def __call__(self, dets: Array) -> Array:
        first, label = distinct(dets)
        predictions = []
        batches = (unpack(dets[first[start:stop]], self._width) for start, stop in spans(0, len(first), LANES))
        for fired, beliefs in propagate(self._tanner, batches, _SWEEPS, _TRUST):
            for shot, weights in zip(fired, self._edge_weights(beliefs.chance), strict=True):
                matching = pymatching.Matching.from_check_matrix(
                    self._edges, weights=weights, faults_matrix=self._observables, use_virtual_boundary_node=True
                )
                predictions.append(matching.decode(shot))
        return pack(np.array(predictions))[label]

    def _edge_weights(self, chance: Array) -> Array:
        """[shot, edge], from chance[mechanism, shot]."""
        return np.asarray(-np.log(np.clip(self._to_edges @ chance, *_BELIEF_RANGE).T.astype(float)))
