"""Chooses the mechanisms that are to blame for the loud detectors.

They must flip no quiet product, and between them must reach every other. Many choices do that, and give the same
detection events. The one taken is that of a qubit which is dead in every round: few shapes, each repeated.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from qec_insitu.bits import Span, dual_basis, orthogonal_complement, overlap_is_odd
from qec_insitu.dem.layout import Layout, shape_keys
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.learning.damage.products import LoudDetectors

_SURELY_SEEN = 3
"""A product whose healthy bias is this many times the faintest would have been seen, had it been quiet."""


def random_errors(loud: LoudDetectors, quiet: Sequence[int], mechanisms: Mechanisms, layout: Layout) -> list[int]:
    """Independent vectors. They are the model's own mechanisms where those suffice, and then single detectors."""
    unflipped = [*quiet, *_lines_too_long_to_see(loud, quiet, layout)]
    candidates = [loud.vector(mechanisms.sets[index]) for index in _by_preference(loud, mechanisms, layout)]
    candidates += [1 << place for place in range(len(loud.detectors))]
    span = Span()
    chosen = [v for v in candidates if not any(overlap_is_odd(v, product) for product in unflipped) and span.add(v)]
    if len(chosen) + len(unflipped) < len(loud.detectors):
        chosen += [vector for vector in orthogonal_complement(unflipped, len(loud.detectors)) if span.add(vector)]
    return chosen


def witnesses(loud: LoudDetectors, errors: Sequence[int], quiet: Sequence[int]) -> list[int]:
    """For each random error, a product that no other of them flips, and that has as little other noise as is found."""
    chosen = []
    for witness in dual_basis(errors):
        for product in quiet:
            if witness & product:
                witness = min(witness, witness ^ product, key=loud.healthy_attenuation)
        chosen.append(witness)
    return chosen


def _lines_too_long_to_see(loud: LoudDetectors, quiet: Sequence[int], layout: Layout) -> list[int]:
    """In a long memory, ordinary noise drowns the product of a dead ancilla's detectors.

    A site that is in no quiet product is then taken for such an ancilla, which assumes less than a dead data qubit.
    """
    return [
        line
        for line in loud.lines(layout)
        if line.bit_count() > 1
        and not any(line & product for product in quiet)
        and np.exp(-loud.healthy_attenuation(line)) < _SURELY_SEEN * loud.faintest
    ]


def _by_preference(loud: LoudDetectors, mechanisms: Mechanisms, layout: Layout) -> list[int]:
    """The enclosed mechanisms, a shape at a time: edges of a graph first, then the commonest, then the likeliest."""
    by_shape = defaultdict(list)
    for index, shape in zip(
        loud.enclosed.tolist(), shape_keys(mechanisms.detectors[loud.enclosed], layout), strict=True
    ):
        by_shape[shape].append(index)

    def rank(members: list[int]) -> tuple[bool, int, float]:
        return len(mechanisms.sets[members[0]]) > 2, -len(members), -mechanisms.given[members].sum()

    return [index for members in sorted(by_shape.values(), key=rank) for index in members]
