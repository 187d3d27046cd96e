"""A detector error model as a matcher must see it, with nothing lost on the way."""

import textwrap
from functools import cached_property
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.dem.decomposition import LEAST_PROBABILITY, Edge, for_matchers
from qec_insitu.dem.text import ErrorList, Indices, detectors_of, parts_of
from qec_insitu.errors import QUOTED, InputError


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
