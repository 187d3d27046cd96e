"""What the Pauli twirl leaves out of the syndrome probabilities.

For the maximally mixed logical state, ⟨g⟩ = Σ_h ± Π_q B[g_q, h_q] over the stabilizers h with the support of g.
The twirl keeps h = g alone. The other terms are summed here, apart, so that they cannot drown in its rounding.
"""

from collections import defaultdict

import numpy as np
import stim

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.channels.model.codes import PAULI_I, PAULI_X, Code
from qec_insitu.compiled import LANES, inlined, kernel

_BLOCH_ENTRIES = 9
"""A Bloch matrix, row by row."""
_NO_FACTOR = -1
"""In place of an entry, for a qubit outside the stabilizer's support."""


def check_exact_size(code: Code) -> None:
    """Refuses a code whose stabilizer group, or density matrix, is too large to list."""
    limits.EXACT_QUBITS.check(code.qubits, code.name, "That is for exact coherent noise; the twirl has no such limit.")
    limits.EXACT_QUBITS.check(len(code.stabilizers), f"the syndrome of {code.name}, counted in ancillas,")


class Coherences:
    """The terms of a code with h ≠ g."""

    def __init__(self, code: Code) -> None:
        check_exact_size(code)
        group = _stabilizer_group(code)
        # Redundant stabilizers repeat elements of the group, and each h counts once.
        by_support: defaultdict[tuple[int, ...], dict[str, stim.PauliString]] = defaultdict(dict)
        for h in group:
            by_support[tuple(h.pauli_indices())][str(h)] = h

        elements = []
        signs = []
        entries = []
        for element, g in enumerate(group):
            for h in by_support[tuple(g.pauli_indices())].values():
                if h != g:
                    elements.append(element)
                    signs.append((g.sign * h.sign).real)
                    entries.append([_bloch_entry(row, column) for row, column in zip(g, h, strict=True)])

        self._size = len(group)
        self._element = np.array(elements, int)
        """[term]: the place of g in the group."""
        self._sign = np.array(signs, float)
        """[term]."""
        self._entry = np.array(entries, int).reshape(-1, code.qubits)
        """[term, qubit]: which entry of the qubit's Bloch matrix is a factor."""

    def correction(self, bloch: Array) -> Array:
        """[..., syndrome]: exact less twirled probability, from bloch[..., qubit, 3, 3]."""
        *batch, qubits, _, _ = bloch.shape
        flat = bloch.reshape(-1, qubits, _BLOCH_ENTRIES)
        table = np.empty((len(flat), self._size))
        _off_diagonal(flat, self._element, self._sign, self._entry, table)
        return table.reshape(*batch, -1)


def _stabilizer_group(code: Code) -> list[stim.PauliString]:
    """Every product of the stabilizers. Read as a syndrome, an element's place says which ones it is made of."""
    group = [stim.PauliString(code.qubits)]
    for word in reversed(code.stabilizers):
        generator = stim.PauliString(word)
        if -generator in group:  # A redundant stabilizer has the sign that the others give it.
            generator = -generator
        group += [element * generator for element in group]
    return group


def _bloch_entry(row: int, column: int) -> int:
    """Where B[row, column] is in the flattened matrix, for two Paulis."""
    if row == PAULI_I:
        return _NO_FACTOR
    return 3 * (row - PAULI_X) + (column - PAULI_X)


@kernel
def _off_diagonal(bloch: Array, element: Array, sign: Array, entry: Array, table: Array) -> None:
    """Fills table[row, syndrome] from bloch[row, qubit, entry], in which one qubit may stand for all.

    Rows are taken in blocks and laid side by side, so that the inner loops run on the vector units.
    """
    size = table.shape[1]
    qubits = bloch.shape[1]
    matrix = np.empty((qubits, _BLOCH_ENTRIES, LANES))
    sums = np.empty((size, LANES))
    product = np.empty(LANES)
    for start in range(0, len(bloch), LANES):
        lanes = min(LANES, len(bloch) - start)
        for lane in range(lanes):
            for qubit in range(qubits):
                for place in range(_BLOCH_ENTRIES):
                    matrix[qubit, place, lane] = bloch[start + lane, qubit, place]

        sums[:] = 0.0
        for term in range(len(element)):
            product[:] = sign[term] / size
            for qubit in range(entry.shape[1]):
                if entry[term, qubit] != _NO_FACTOR:
                    factor = matrix[qubit % qubits, entry[term, qubit]]
                    for lane in range(lanes):
                        product[lane] *= factor[lane]
            total = sums[element[term]]
            for lane in range(lanes):
                total[lane] += product[lane]

        _walsh_hadamard(sums, lanes)
        for lane in range(lanes):
            for syndrome in range(size):
                table[start + lane, syndrome] = sums[syndrome, lane]


@inlined
def _walsh_hadamard(values: Array, lanes: int) -> None:
    """Turns values[element, lane] into values[syndrome, lane], in place."""
    bit = 1
    while bit < len(values):
        for index in range(len(values)):
            if not index & bit:
                low = values[index]
                high = values[index | bit]
                for lane in range(lanes):
                    total = low[lane] + high[lane]
                    difference = low[lane] - high[lane]
                    low[lane] = total
                    high[lane] = difference
        bit *= 2
