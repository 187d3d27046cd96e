"""Finds the mechanisms that a model lacks.

Unexplained pairs are the candidates, and clusters of them suggest triples and then quadruples. A candidate stays if
its own estimate is significant after a Bonferroni correction, so any false discovery at all is unlikely.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qec_insitu.dem.attenuation import counting_variance
from qec_insitu.dem.mechanisms import Mechanisms, padded
from qec_insitu.dem.text import Indices, detectors_of, joined, observables_of, parts_of, targets_text
from qec_insitu.errors import warn
from qec_insitu.learning.check import FALSE_ALARM, Check
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.inversion import Inversion
from qec_insitu.learning.moments import Moments, level_variance
from qec_insitu.learning.pooling import Attenuations

_CANDIDATES = 200_000
"""The most sets of one size that are tested, which bounds the time and memory of counting them."""
_OVERDRAWN_SIGMAS = 5.0
"""A mechanism this far below zero has had more taken from it than it can have held."""

_LEAST_ATTENUATION = 1e-9
"""PyMatching would drop an edge of probability 0."""


def discover(moments: Moments, model: Attenuations, misfit: Check, counter: ShotCounter) -> Mechanisms:
    """The mechanisms, with those added that the model of them lacks by its check."""
    mechanisms = moments.mechanisms
    moments = replace(moments, inversion=replace(moments.inversion, level_variance=level_variance(moments, misfit)))
    known = set(mechanisms.sets)
    suspects: list[Indices] = [(i, j) for i, j in misfit.pairs().tolist() if misfit.pair_score[i, j - i - 1] > 0]
    found = [pair for pair in suspects if pair not in known][:_CANDIDATES]
    linked = {*suspects, *(pair for members in mechanisms.sets for pair in itertools.combinations(members, 2))}
    for _ in ("triples", "quadruples"):
        candidates = [members for members in _unions(suspects, linked) if members not in known]
        suspects = _significant(candidates, moments, model, counter, beside=found)
        found += suspects
    # A larger mechanism may explain the pairs that led to it.
    found = sorted(_significant(found, moments, model, counter), key=lambda members: (len(members), members))
    return mechanisms.plus(guessed_targets(mechanisms, found))


def _significant(
    candidates: Sequence[Indices],
    moments: Moments,
    model: Attenuations,
    counter: ShotCounter,
    beside: Sequence[Indices] = (),
) -> list[Indices]:
    """The candidates that the shots bear out, in a model that also has the sets `beside`."""
    from scipy.special import stdtrit

    if not candidates:
        return []
    sets = [*moments.mechanisms.sets, *beside, *candidates]
    fallback = np.append(model.value, np.zeros(len(beside) + len(candidates)))
    inversion = Inversion.of(moments.shots, padded(sets), fallback, counter=counter)
    inversion = replace(inversion, level_variance=moments.inversion.level_variance)
    variance = np.maximum(inversion.variance, counting_variance(inversion.estimate, inversion.shots))
    score = inversion.estimate / np.sqrt(variance)
    threshold = -stdtrit(inversion.degrees_of_freedom, FALSE_ALARM / len(candidates))
    passed = itertools.compress(candidates, score[-len(candidates) :] > threshold)
    # A burst of many detectors shows in all its subsets, and those would overdraw the mechanisms beneath them.
    overdrawn = set(itertools.compress(sets, score < -_OVERDRAWN_SIGMAS))
    return [members for members in passed if overdrawn.isdisjoint(_proper_subsets(members))]


def _proper_subsets(members: Indices) -> list[Indices]:
    return [subset for size in range(1, len(members)) for subset in itertools.combinations(members, size)]


def _unions(sets: Sequence[Indices], linked: set[Indices]) -> list[Indices]:
    """Unions of two sets that differ in one detector each, where those two detectors are correlated as well."""
    completions: defaultdict[Indices, list[int]] = defaultdict(list)
    unions: dict[Indices, None] = {}
    for members in sets:
        for detector in members:
            core = tuple(other for other in members if other != detector)
            for rival in completions[core]:
                if (min(rival, detector), max(rival, detector)) in linked:
                    unions[tuple(sorted((*members, rival)))] = None
            completions[core].append(detector)
        if len(unions) > _CANDIDATES:
            warn(f"only the {len(unions):,} likeliest sets of {len(members) + 1} detectors were tested for discovery.")
            break
    return list(unions)


def guessed_targets(mechanisms: Mechanisms, found: Sequence[Indices]) -> list[str]:
    """Syndromes do not show a mechanism's observables: it is given those of the likeliest path of known edges.

    A pair becomes an edge of its own. A larger set is written as that path, so that matchers can use it.
    """
    import pymatching

    if not found:
        return []
    dem = mechanisms.dem(np.maximum(mechanisms.given, _LEAST_ATTENUATION))
    paths: list[str | None] = [None] * len(found)
    if all(len(detectors_of(part)) <= 2 for text in mechanisms.errors.targets for part in parts_of(text)):
        matching = pymatching.Matching.from_detector_error_model(dem)
        paths = [_likeliest_path(matching, members, mechanisms.width) for members in found]
    if None in paths and dem.num_observables:
        warn(
            f"{paths.count(None):,} discovered mechanisms are no path of graph edges, and are assumed to flip no "
            "observable."
        )
    return [
        path if path and len(members) > 2 else targets_text(members, observables_of(path or ""))
        for members, path in zip(found, paths, strict=True)
    ]


def _likeliest_path(matching: Any, members: Indices, width: int) -> str | None:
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
