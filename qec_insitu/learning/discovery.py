"""Finds the mechanisms that a model lacks.

Unexplained pairs are the candidates, and clusters of them suggest triples and then quadruples. A candidate stays if
its own estimate is significant after a Bonferroni correction, so any false discovery at all is unlikely.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qec_insitu import parallel
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.mechanisms import Mechanisms, flipped, padded
from qec_insitu.errors import warn
from qec_insitu.learning.background import Background
from qec_insitu.learning.check import FALSE_ALARM, Check
from qec_insitu.learning.inversion import DEGREES_OF_FREEDOM, Inversion

Set = tuple[int, ...]

_CANDIDATES = 200_000
_OVERDRAWN = 5.0


def discover(
    mechanisms: Mechanisms, shots: Shots, check: Check, background: Background, workers: parallel.Workers
) -> Mechanisms:
    """The model with its missing mechanisms added."""
    known = set(mechanisms.sets)

    def significant(candidates: list[Set], beside: list[Set]) -> list[Set]:
        from scipy.special import stdtrit

        if not candidates:
            return []
        sets = mechanisms.sets + beside + candidates
        fallback = np.append(mechanisms.given, np.zeros(len(sets) - len(mechanisms)))
        inversion = Inversion.of(shots, padded(sets), fallback, workers=workers)
        inversion = replace(inversion, background=background.under(inversion.detectors))
        floor = 2 * np.maximum(inversion.estimate, 2 / shots.count) / shots.count  # A Poisson count's variance.
        score = inversion.estimate / np.sqrt(np.maximum(inversion.variance, floor))
        threshold = -stdtrit(DEGREES_OF_FREEDOM, FALSE_ALARM / len(candidates))
        # A burst of many detectors shows in all its subsets, and those would overdraw the mechanisms beneath them.
        overdrawn = set(itertools.compress(sets, score < -_OVERDRAWN))
        return [
            members
            for members in itertools.compress(candidates, score[-len(candidates) :] > threshold)
            if not any(overdrawn.intersection(itertools.combinations(members, size)) for size in range(1, len(members)))
        ]

    suspects: list[Set] = [(i, j) for i, j in check.pairs().tolist() if check.pair_score[i, j - i - 1] > 0]
    found = [pair for pair in suspects if pair not in known][:_CANDIDATES]
    linked = {*suspects, *(pair for members in mechanisms.sets for pair in itertools.combinations(members, 2))}
    for _ in ("triples", "quadruples"):
        suspects = significant([s for s in _unions(suspects, linked) if s not in known], found)
        found += suspects
    # A larger mechanism may explain the pairs that led to it.
    found = sorted(significant(found, []), key=lambda members: (len(members), members))
    return mechanisms.plus(_targets(mechanisms, found))


def _unions(sets: Sequence[Set], linked: set[Any]) -> list[Set]:
    """Unions of two sets that differ in one detector each, where those two detectors are correlated as well."""
    completions: defaultdict[Set, list[int]] = defaultdict(list)
    unions: dict[Set, None] = {}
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


def _targets(mechanisms: Mechanisms, found: Sequence[Set]) -> list[str]:
    """Syndromes do not show a mechanism's observables: it is given those of the likeliest chain of known errors.

    A pair becomes an edge of its own. A larger set is written as that chain, so that matchers can use it.
    """
    import pymatching

    if not found:
        return []
    dem = mechanisms.dem(np.maximum(mechanisms.given, 1e-9))
    targets = [_text(members, ()) for members in found]
    parts = (part for line in str(dem).split("\n") if line[0] == "e" for part in line.rpartition(")")[2].split("^"))
    unexplained = len(found)
    if all(len(flipped(part)) <= 2 for part in parts):
        matching = pymatching.Matching.from_detector_error_model(dem)
        for index, members in enumerate(found):
            syndrome = np.zeros(dem.num_detectors, bool)
            syndrome[list(members)] = True
            try:
                edges = [(max(edge), min(edge)) for edge in matching.decode_to_edges_array(syndrome).tolist()]
            except ValueError:
                continue
            data = [matching.get_boundary_edge_data(i) if j < 0 else matching.get_edge_data(i, j) for i, j in edges]
            chain = " ^ ".join(_text(edge, known["fault_ids"]) for edge, known in zip(edges, data, strict=True))
            targets[index] = _text(members, flipped(chain, "L")) if len(members) == 2 else chain
            unexplained -= 1
    if unexplained and dem.num_observables:
        warn(
            f"{unexplained:,} discovered mechanisms are no chain of graph edges, and are assumed to flip no observable."
        )
    return targets


def _text(detectors: Iterable[int], observables: Iterable[int]) -> str:
    return " ".join([*(f"D{d}" for d in sorted(detectors) if d >= 0), *(f"L{k}" for k in sorted(observables))])
