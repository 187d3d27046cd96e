"""Names the qubits whose errors account for the mechanisms that are about as likely as not."""

from collections import defaultdict
from collections.abc import Sequence

import stim

from qec_insitu.bits import Span, vector_of
from qec_insitu.dem.locations import Locations
from qec_insitu.dem.standard_noise import STANDARD_NOISE, with_standard_noise
from qec_insitu.dem.text import Indices


def dead_qubits(circuit: stim.Circuit, random: Sequence[Indices]) -> list[str]:
    """Such as "qubit 7", or "qubit 1 or qubit 3" where either would do. Those that account for most come first."""
    randomized = Span(map(vector_of, random))
    loud = {detector for members in random for detector in members}
    by_suspect = defaultdict(list)
    for location, members in Locations(with_standard_noise(circuit.without_noise(), STANDARD_NOISE)).effects():
        if loud.issuperset(members) and vector_of(members) in randomized:
            if len(location.qubits) == 1:
                by_suspect[f"qubit {location.qubits[0]}"].append(vector_of(members))
            elif location.kind == "measurement":
                by_suspect[f"the measurement {location}"].append(vector_of(members))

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
