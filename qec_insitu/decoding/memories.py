"""What an experiment is a memory of: its distance, basis and patch. Those that differ only in length are a series."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import stim

from qec_insitu.decoding.matching import graphlike_errors, is_matchable
from qec_insitu.dem.instructions import is_operation, qubits_of
from qec_insitu.dem.qubits import qubit_names, used_qubits
from qec_insitu.errors import listing
from qec_insitu.files.names import naturally_sorted

_ANOTHER_DEVICE = 1.5
"""Runs whose detection rates are this many times apart, with none between them, are not of one device.

Leakage that builds up raises the rate of a long run by far less.
"""
_QUBITS_NAMED = 5
_BASIS_IN_NAME = re.compile(r"(?:^|[^A-Za-z0-9])(?:b|basis)?([XZxz])(?:$|[^A-Za-z0-9])")


class Memory(NamedTuple):
    """What tells whether two experiments are one memory at different lengths."""

    name: str
    rounds: int
    stabilizers: int
    key: int
    """Equal for memories that differ only in their length."""
    observables: int
    detection_rate: float
    """Of a detector in the middle rounds; NaN if there are none."""
    distance: int | None = None
    basis: str | None = None
    patch: str | None = None
    """The centre of its qubits."""
    qubits: frozenset[str] = frozenset()
    """Their names."""


class Series(NamedTuple):
    """One memory on one device, at one or more lengths."""

    name: str
    memories: list[Memory]
    device: int
    """Among those that ran this same memory, in order of their detection rates."""


def distance_of(dem: stim.DetectorErrorModel) -> int | None:
    """The fewest errors that flip an observable unseen. It is None unless the errors split into edges.

    >>> distance_of(stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.1) D0 D1\\nerror(0.1) D1"))
    3
    """
    if not is_matchable(dem):
        return None
    try:
        return len(graphlike_errors(dem, "").dem().shortest_graphlike_error(ignore_ungraphlike_errors=False))
    except ValueError:  # There is no such set of errors.
        return None


def stated_distance(metadata: Mapping[str, Any]) -> int | None:
    stated = metadata.get("distance", metadata.get("d"))
    return stated if type(stated) is int and stated > 0 else None


def basis_of(circuit: stim.Circuit | None, name: str = "", metadata: Mapping[str, Any] | None = None) -> str | None:
    """As the metadata or the name says, or else the basis in which all of the observable's qubits are read.

    >>> basis_of(None, "surface_code_bX_d3"), basis_of(stim.Circuit("H 0\\nM 0\\nOBSERVABLE_INCLUDE(0) rec[-1]"))
    ('X', 'X')
    """
    if isinstance(stated := (metadata or {}).get("basis"), str):
        return stated.upper()
    if len(named := {letter.upper() for letter in _BASIS_IN_NAME.findall(name)}) == 1:
        return named.pop()
    read = set() if circuit is None else _observables_bases(circuit)
    return read.pop() if len(read) == 1 else None


def _observables_bases(circuit: stim.Circuit) -> set[str | None]:
    """A qubit's basis is that of its measurement, turned by an H just before it."""
    latest: dict[int, str] = {}
    records: list[str | None] = []
    bases = set()
    for each in circuit.flattened():
        targets = each.targets_copy()
        if each.name == "OBSERVABLE_INCLUDE":
            bases |= {records[target.value] for target in targets if target.is_measurement_record_target}
        elif each.name in ("M", "MR", "MX", "MRX"):
            records += ["ZX"[each.name.endswith("X") != (latest.get(qubit) == "H")] for qubit in qubits_of(targets)]
        else:
            records += [None] * each.num_measurements
        if is_operation(each) and each.name not in ("I", "X", "Y", "Z"):
            latest |= dict.fromkeys(qubits_of(targets), each.name)
    return bases


def patch_of(circuit: stim.Circuit) -> str | None:
    """The centre of its qubits, if they have coordinates on a chip.

    >>> patch_of(stim.Circuit("QUBIT_COORDS(2, 5) 0\\nQUBIT_COORDS(4, 5) 1\\nH 0 1"))
    '3,5'
    """
    used = used_qubits(circuit)
    names, places = qubit_names(circuit), circuit.get_final_qubit_coordinates()
    if all(names[qubit] == str(qubit) for qubit in used) or len({len(places[qubit]) for qubit in used}) > 1:
        return None
    return ",".join(f"{x:z.4g}" for x in np.mean([places[qubit] for qubit in used], axis=0).round(2))


def qubits_in(circuit: stim.Circuit) -> frozenset[str]:
    names = qubit_names(circuit)
    return frozenset(names[qubit] for qubit in used_qubits(circuit))


def series_of(memories: Sequence[Memory]) -> list[Series]:
    """Each has a name of its own: the path that its experiments share, or else its distance, basis and patch."""
    alike: defaultdict[tuple[int, object, int, str | None], list[Memory]] = defaultdict(list)
    keys = [(memory.key, _common_qubits(memory, memories)) for memory in memories]
    for memory, key in zip(memories, keys, strict=True):
        device = _device_of(memory, [other for other, its in zip(memories, keys, strict=True) if its == key])
        alike[device, key, memory.observables, memory.basis].append(memory)
    groups = [(part, key[0]) for key, members in alike.items() for part in _by_folder(members)]
    groups.sort(key=lambda group: memories.index(group[0][0]))
    patches = {(each.stabilizers, each.patch or qubits) for each, (_, qubits) in zip(memories, keys, strict=True)}
    has_patches = len(patches) > len({each.stabilizers for each in memories})
    names = [_shared_path([each.name for each in part]) or _described(part, has_patches) for part, _ in groups]
    times_used = Counter(names)
    return [
        Series(name if times_used[name] == 1 else f"{name} ({part[0].name})", part, device)
        for name, (part, device) in zip(names, groups, strict=True)
    ]


def _described(series: Sequence[Memory], with_patch: bool) -> str:
    longest = max(series, key=lambda memory: memory.rounds)
    size = f"d={longest.distance}" if longest.distance else f"{longest.stabilizers} stabilizers"
    qubits = listing(naturally_sorted(longest.qubits), _QUBITS_NAMED).replace(", ", " ")
    on_qubits = qubits and f"on qubits {qubits}"
    place = f"at {longest.patch}" if longest.patch else on_qubits
    return " ".join(filter(None, [size, longest.basis, place if with_patch else None]))


def _common_qubits(memory: Memory, memories: Sequence[Memory]) -> frozenset[str]:
    """Those of its shortest form. A longer one has more, if each round takes fresh ancillas."""
    within = (other.qubits for other in memories if other.key == memory.key and other.qubits <= memory.qubits)
    return min((qubits for qubits in within if qubits), key=len, default=memory.qubits)


def _by_folder(memories: list[Memory]) -> list[list[Memory]]:
    """Folders that each hold several lengths are series of their own, however alike their circuits are."""
    inside: defaultdict[str, list[Memory]] = defaultdict(list)
    for memory in memories:
        inside[memory.name.rpartition("/")[0]].append(memory)
    has_lengths = all(len({memory.rounds for memory in part}) > 1 for part in inside.values())
    return list(inside.values()) if has_lengths else [memories]


def _shared_path(names: Sequence[str]) -> str:
    """Nothing, if the names share no folder.

    >>> _shared_path(["d3/X/r10", "d3/X/r30"]), _shared_path(["r10/X", "r30/X"]), _shared_path(["a", "b"])
    ('d3/X', '*/X', '')
    """
    levels = list(itertools.zip_longest(*(name.split("/") for name in names)))
    shared = "/".join(level[0] if len(set(level)) == 1 else "*" for level in levels).rstrip("*/")
    return shared if len(levels) > 1 else ""


def _device_of(memory: Memory, same_memory: Sequence[Memory]) -> int:
    """The number of wide gaps in the detection rates below its own. A run of one round has no rate, and counts as 0."""
    rates = np.sort([other.detection_rate for other in same_memory if not math.isnan(other.detection_rate)])
    above_a_gap = rates[1:][rates[1:] > _ANOTHER_DEVICE * rates[:-1]]
    return int((above_a_gap <= memory.detection_rate).sum())
