"""A detector error model as a matcher must see it, with nothing lost on the way."""

from collections import Counter
from typing import NamedTuple

import stim

from qec_insitu.dem.mechanisms import error_lines, flipped
from qec_insitu.errors import InputError

_FLOOR = 1e-14


class Error(NamedTuple):
    probability: float
    detectors: tuple[int, ...]
    edges: list[tuple[int, ...]]


class Graph:
    """Errors as chains of edges.

    Left to itself, PyMatching drops hyperedges and edges of probability 0 without a word, and gives parallel edges
    the observables of whichever comes first. Here those are refused, kept, and settled by the likeliest.
    """

    def __init__(self, dem: stim.DetectorErrorModel, decoder: str) -> None:
        lines, self._declarations = error_lines(dem)
        self.errors: list[Error] = []
        support: Counter[tuple[tuple[int, ...], tuple[int, ...]]] = Counter()
        for _, chance, targets in lines:
            parts = [(edge, flipped(part, "L")) for part in targets.split("^") if (edge := flipped(part))]
            if len(parts) == 1:  # A part with observables alone belongs to the only edge.
                parts = [(parts[0][0], flipped(targets, "L"))]
            if any(len(edge) > 2 for edge, _ in parts):
                raise InputError(
                    f"the decoder {decoder} needs each error split into edges of at most two detectors, and the model "
                    f"has the hyperedge{targets}. Decompose it with ^, or choose a decoder for hypergraphs."
                )
            if float(chance) > 0.5 and decoder != "pymatching":
                raise InputError(
                    f"the decoder {decoder} cannot take error({chance}){targets}: it is likelier than 0.5."
                )
            if detectors := flipped(targets):
                self.errors.append(
                    Error(min(max(float(chance), _FLOOR), 1 - _FLOOR), detectors, [edge for edge, _ in parts])
                )
                support.update(dict.fromkeys(parts, self.errors[-1].probability))
        self.observables = {edge: flips for (edge, flips), _ in reversed(support.most_common())}
        """By edge."""

    def dem(self) -> stim.DetectorErrorModel:
        texts = {
            edge: " ".join([*(f"D{d}" for d in edge), *(f"L{k}" for k in flips)])
            for edge, flips in self.observables.items()
        }
        lines = [
            f"error({error.probability!r}) {' ^ '.join(map(texts.__getitem__, error.edges))}" for error in self.errors
        ]
        return stim.DetectorErrorModel("\n".join([*lines, self._declarations]))
