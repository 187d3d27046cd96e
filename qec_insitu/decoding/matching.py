"""The matching decoders: a model as a graph, PyMatching on it, and belief matching."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pymatching
import scipy.sparse
import stim

from qec_insitu.arrays import Array, distinct, pack, unpack
from qec_insitu.compiled import LANES
from qec_insitu.decoding.propagation import Tanner, propagate
from qec_insitu.dem.attenuation import attenuation, probability
from qec_insitu.dem.decomposition import LEAST_PROBABILITY, Edge, for_matchers
from qec_insitu.dem.mechanisms import incidence, padded
from qec_insitu.dem.text import ErrorList, Indices, detectors_of, parts_of
from qec_insitu.errors import QUOTED, InputError
from qec_insitu.parallel import spans

_ITERATIONS = 15
"""Of belief propagation. The beliefs never settle on a graph with short loops, so their mean over these is used."""
_TRUST = 0.999
"""Keeps any one detector's message short of certainty."""
_BELIEF_RANGE = (1e-12, 1 - 1e-4)
"""Keeps an edge's weight finite and above zero."""


def graphlike_errors(dem: stim.DetectorErrorModel, decoder: str) -> ErrorList:
    """The errors that flip a detector, split into edges as we write them.

    Left to itself, PyMatching drops hyperedges and edges of probability 0 without a word. Here the first are refused,
    and the second kept.
    """
    errors = ErrorList.of(dem)
    errors = for_matchers(errors.with_probabilities(np.maximum(errors.probabilities, LEAST_PROBABILITY)))
    if hyperedge := _first_hyperedge(errors):
        raise InputError(
            f"the decoder {decoder} needs each error split into edges of at most two detectors, and the model "
            f"has the hyperedge {textwrap.shorten(hyperedge, QUOTED)}. Decompose it with ^, "
            "or choose a decoder for hypergraphs, such as best."
        )
    return errors.taken([error for error, targets in enumerate(errors.targets) if "D" in targets])


def is_matchable(dem: stim.DetectorErrorModel) -> bool:
    """Whether every error is split into edges."""
    return not _first_hyperedge(for_matchers(ErrorList.of(dem)))


def _first_hyperedge(errors: ErrorList) -> str | None:
    return next((text for text in errors.targets if any(part.count("D") > 2 for part in parts_of(text))), None)


def compile_matching(name: str, dem: stim.DetectorErrorModel, *, correlated: bool) -> Callable[[Array], Array]:
    graph = graphlike_errors(dem, name).dem()
    matching = pymatching.Matching.from_detector_error_model(graph, enable_correlations=correlated)
    return partial(
        matching.decode_batch, bit_packed_shots=True, bit_packed_predictions=True, enable_correlations=correlated
    )


class BeliefMatching:
    """Each shot's edges are weighted by the beliefs about all the mechanisms, hyperedges included, that use them."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        errors = graphlike_errors(dem, "belief")
        self._width = dem.num_detectors
        edges = [Edge.of(part) for targets in errors.targets for part in parts_of(targets)]
        # As in PyMatching, an edge has the observables that it was first written with.
        observables = {edge.detectors: edge.observables for edge in reversed(edges) if edge.detectors}
        self._edges = _check_matrix(list(observables), self._width)
        self._observables = _check_matrix(list(observables.values()), dem.num_observables)

        errors = errors.taken([error for error, targets in enumerate(errors.targets) if detectors_of(targets)])
        mechanisms: dict[Indices, int] = {}
        owner = np.array([mechanisms.setdefault(detectors_of(text), len(mechanisms)) for text in errors.targets], int)
        merged = probability(np.bincount(owner, attenuation(errors.probabilities)))
        self._tanner = Tanner.of(incidence(padded(list(mechanisms)), self._width), odds=merged / (1 - merged))

        edge_index = {edge: index for index, edge in enumerate(observables)}
        edges_used = [[edge_index[detectors_of(part)] for part in parts_of(text)] for text in errors.targets]
        share = errors.probabilities / np.bincount(owner, errors.probabilities)[owner]
        to_errors = scipy.sparse.csr_array((share, (np.arange(len(owner)), owner)), (len(owner), len(mechanisms)))
        self._to_edges = (incidence(padded(edges_used), len(edge_index)) @ to_errors).astype(np.float32)

    def __call__(self, dets: Array) -> Array:
        first, label = distinct(dets)
        predictions = []
        batches = (unpack(dets[first[start:stop]], self._width) for start, stop in spans(0, len(first), LANES))
        for fired, beliefs in propagate(self._tanner, batches, _ITERATIONS, _TRUST):
            for shot, weights in zip(fired, self._edge_weights(beliefs.probability), strict=True):
                matching = pymatching.Matching.from_check_matrix(
                    self._edges, weights=weights, faults_matrix=self._observables, use_virtual_boundary_node=True
                )
                predictions.append(matching.decode(shot))
        return pack(np.array(predictions))[label]

    def _edge_weights(self, belief: Array) -> Array:
        """[shot, edge], from belief[mechanism, shot]."""
        return np.asarray(-np.log(np.clip(self._to_edges @ belief, *_BELIEF_RANGE).T.astype(float)))


def _check_matrix(columns: Sequence[Indices], rows: int) -> scipy.sparse.csc_matrix:
    """In PyMatching's own form, which spares it a conversion for each shot."""
    return scipy.sparse.csc_matrix(incidence(padded(columns), rows), dtype=np.uint8)
