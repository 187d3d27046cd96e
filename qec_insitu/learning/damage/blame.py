"""Names the qubits whose errors account for the mechanisms that are about as likely as not."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import stim

from qec_insitu.bits import Span, vector_of
from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.dem.faults import PRODUCT_MEASURE
from qec_insitu.dem.text import Indices


def dead_qubits(circuit: stim.Circuit, random: Sequence[Indices]) -> list[str]:
    """Such as "qubit 7", or "qubit 1 or qubit 3" where either would do. Those that account for most come first."""
    randomized = Span(map(vector_of, random))
    loud = {detector for members in random for detector in members}
    by_suspect = defaultdict(list)
    noise = CircuitNoise(circuit.without_noise())
    flips = noise.table.flips[:, : noise.table.detectors]
    flips_a_healthy_one = flips @ ~np.isin(np.arange(flips.shape[1]), list(loud)) > 0
    for fault in np.flatnonzero((noise.attenuation > 0) & (np.diff(flips.indptr) > 0) & ~flips_a_healthy_one):
        operation = noise.table.uses[noise.table.use[fault]].operation
        error = vector_of(flips.indices[flips.indptr[fault] : flips.indptr[fault + 1]].tolist())
        if error in randomized and len(operation.qubits) == 1:
            by_suspect[f"qubit {operation.qubits[0]}"].append(error)
        elif error in randomized and operation.kind == PRODUCT_MEASURE:
            by_suspect[f"the measurement {operation}"].append(error)

    named: list[str] = []
    explained: list[int] = []
    while True:
        reach = {suspect: len(Span([*explained, *errors])) for suspect, errors in by_suspect.items()}
        if max(reach.values(), default=0) <= len(Span(explained)):
            return named
        best = max(reach, key=reach.__getitem__)
        explained += by_suspect[best]
        as_good = [s for s in reach if reach[s] == reach[best] == len(Span([*explained, *by_suspect[s]]))]
        named.append(" or ".join(as_good))
