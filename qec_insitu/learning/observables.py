"""Guesses which observables a new mechanism flips."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.text import Indices, detectors_of, joined, observables_of, parts_of, targets_text
from qec_insitu.errors import warn

_LEAST_ATTENUATION = 1e-9
"""PyMatching would drop an edge of probability 0."""


def guessed_targets(mechanisms: Mechanisms, found: Sequence[Indices]) -> list[str]:
    """Syndromes do not show a mechanism's observables: it is given those of the likeliest chain of known errors.

    A pair becomes an edge of its own. A larger set is written as that chain, so that matchers can use it.
    """
    import pymatching

    if not found:
        return []
    dem = mechanisms.dem(np.maximum(mechanisms.given, _LEAST_ATTENUATION))
    chains: list[str | None] = [None] * len(found)
    if all(len(detectors_of(part)) <= 2 for text in mechanisms.errors.targets for part in parts_of(text)):
        matching = pymatching.Matching.from_detector_error_model(dem)
        chains = [_likeliest_chain(matching, members, mechanisms.width) for members in found]
    if None in chains and dem.num_observables:
        warn(
            f"{chains.count(None):,} discovered mechanisms are no chain of graph edges, and are assumed to flip no "
            "observable."
        )
    return [
        chain if chain and len(members) > 2 else targets_text(members, observables_of(chain or ""))
        for members, chain in zip(found, chains, strict=True)
    ]


def _likeliest_chain(matching: Any, members: Indices, width: int) -> str | None:
    """The targets of the edges that together flip these detectors, if any do."""
    syndrome = np.zeros(width, bool)
    syndrome[list(members)] = True
    try:
        edges = matching.decode_to_edges_array(syndrome).tolist()
    except ValueError:
        return None
    parts = []
    for edge in edges:
        ends = [detector for detector in edge if detector >= 0]  # The boundary is −1.
        data = matching.get_edge_data(*ends) if len(ends) == 2 else matching.get_boundary_edge_data(*ends)
        parts.append(targets_text(ends, data["fault_ids"]))
    return joined(parts)
