"""A detector error model as a matcher must see it, with nothing lost on the way."""

import textwrap
from collections import Counter
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.dem.text import ErrorList, Indices, detectors_of, joined, observables_of, parts_of, targets_text
from qec_insitu.errors import QUOTED, InputError

LEAST_PROBABILITY = 1e-14
"""Decoders take every error to be at least this likely, so that any shot that the structure allows has an answer."""


class Edge(NamedTuple):
    detectors: Indices
    observables: Indices


class Chain(NamedTuple):
    """An error, as the edges that it is made of."""

    probability: float
    detectors: Indices
    edges: list[Indices]


class Graph:
    """Errors as chains of edges.

    Left to itself, PyMatching drops hyperedges and edges of probability 0 without a word, and gives parallel edges
    the observables of whichever comes first. Here those are refused, kept, and settled by the likeliest.
    """

    def __init__(self, dem: stim.DetectorErrorModel, decoder: str) -> None:
        self._errors = ErrorList.of(dem)
        self.chains: list[Chain] = []
        support: Counter[Edge] = Counter()
        for chance, targets in zip(self._errors.probabilities.tolist(), self._errors.targets, strict=True):
            edges = _edges_of(targets)
            _check_matchable(targets, edges, decoder)
            if detectors := detectors_of(targets):
                possible = max(chance, LEAST_PROBABILITY)
                self.chains.append(Chain(possible, detectors, [edge.detectors for edge in edges]))
                support.update(dict.fromkeys(edges, possible))
        self.observables = {edge.detectors: edge.observables for edge, _ in reversed(support.most_common())}
        """By an edge's detectors. The likeliest is written last, and so stays."""

    def dem(self) -> stim.DetectorErrorModel:
        text_of = {edge: targets_text(edge, flips) for edge, flips in self.observables.items()}
        targets = [joined(text_of[edge] for edge in chain.edges) for chain in self.chains]
        return self._errors.with_errors(np.array([chain.probability for chain in self.chains]), targets).dem()


def is_matchable(dem: stim.DetectorErrorModel) -> bool:
    """Whether every error is split into edges."""
    return all(len(edge.detectors) <= 2 for targets in ErrorList.of(dem).targets for edge in _edges_of(targets))


def _edges_of(targets: str) -> list[Edge]:
    parts = (Edge(detectors_of(part), observables_of(part)) for part in parts_of(targets))
    edges = [edge for edge in parts if edge.detectors]
    if len(edges) == 1:  # A part with observables alone belongs to the only edge.
        return [Edge(edges[0].detectors, observables_of(targets))]
    return edges


def _check_matchable(targets: str, edges: list[Edge], decoder: str) -> None:
    if any(len(edge.detectors) > 2 for edge in edges):
        raise InputError(
            f"the decoder {decoder} needs each error split into edges of at most two detectors, and the model "
            f"has the hyperedge {textwrap.shorten(targets, QUOTED)}. Decompose it with ^, "
            "or choose a decoder for hypergraphs, such as best."
        )
