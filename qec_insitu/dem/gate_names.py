"""What the user's own circuit calls the gates of a Stim circuit that was made from it.

A run of gates becomes one of Stim's, and a tag keeps their names: `C_ZNYX[from rz sx] 54`.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import stim

from qec_insitu.dem.instructions import instructions, qubits_of

_FROM = "from "
_MOST_NAMED = 4
"""A longer run is named by its ends, so that it fits a table."""


def tagged(gate: str, stands_for: Sequence[str]) -> str:
    """Stim's name, with a tag unless the user's is the same.

    >>> tagged("H", ["h"]), tagged("H", ["rz", "sx", "rz"]), tagged("S", ["t"] * 10)
    ('H', 'H[from rz sx rz]', 'S[from t ... t]')
    """
    names = [re.sub(r"\W", "_", name, flags=re.ASCII) for name in stands_for]
    if not names or [name.upper() for name in names] == [gate]:
        return gate
    return f"{gate}[{_FROM}{' '.join(names if len(names) <= _MOST_NAMED else [names[0], '...', names[-1]])}]"


def users_names(circuit: stim.Circuit) -> dict[tuple[str, frozenset[int]], str]:
    """By Stim's name and the qubits: what that gate most often stands for there.

    >>> users_names(stim.Circuit("H[from rz sx rz] 3 \\n H 4"))
    {('H', frozenset({3})): 'rz sx rz'}
    """
    seen: defaultdict[tuple[str, frozenset[int]], Counter[str]] = defaultdict(Counter)
    for each in instructions(circuit):
        for group in each.target_groups() if each.tag.startswith(_FROM) else ():
            seen[each.name, frozenset(qubits_of(group))][each.tag.removeprefix(_FROM)] += 1
    return {gate: names.most_common(1)[0][0] for gate, names in seen.items()}
