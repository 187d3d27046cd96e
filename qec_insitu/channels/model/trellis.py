"""Syndrome probabilities under independent Pauli errors, as sums of positive terms.

Each source of errors moves probability between partial syndromes. This equals the Walsh–Hadamard transform of the
stabilizers' expectations, but nothing cancels, so tiny probabilities stay accurate. To score one syndrome, a
stabilizer is tracked only from its first source to its last: a repetition code needs four states at any length.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.channels.model.channels import Term
from qec_insitu.channels.model.codes import (
    PAULI_I,
    PAULI_X,
    PAULI_Y,
    PAULI_Z,
    PAULIS,
    Code,
    error_syndromes,
    syndrome_numbers,
)
from qec_insitu.compiled import LANES, inlined, kernel

_OUTCOMES = len(PAULIS)
"""Of one source. A pair's XX, and a misreading, stand in the place of X."""
_NONE = -1
"""In place of a stabilizer, whose own numbers start at 0."""
_NEAR_UNDERFLOW = 1e-100
"""A running product moves into its logarithm once it is below this: logarithms are too slow to take at every step."""


class _StateBits(NamedTuple):
    """A state is a partial syndrome. It has a bit for each stabilizer that is open, and the bit is then used again."""

    masks: Array
    """[source, outcome]: the bits of the state that it flips."""
    closes: Array
    """[source, bit]: the stabilizer that the bit holds, if this is its last source, and otherwise `_NONE`."""


class Trellis:
    """A code's sources of error: each qubit, if `paired` each neighbouring pair, and if `misread` each syndrome bit.

    Probabilities come as errors[..., column, outcome]. The columns are the qubits, or one for them all, and then the
    shared ones: one for the pairs, and one for the misreadings.

    Attributes:
        shared_columns: How many of those there are.
    """

    def __init__(self, code: Code, paired: bool, misread: bool = False) -> None:
        self._code = code
        self._paired = paired
        self.shared_columns = paired + misread
        self._owner = np.arange(code.qubits)
        """[source]: its qubit, or its shared column, counted back from the end."""
        self._effects = error_syndromes(code)
        """[source, outcome, stabilizer]: whether it flips that stabilizer."""
        if paired:  # Each pair stands between its qubits, so that its stabilizers stay open no longer than they must.
            flips = self._effects[:, PAULI_X]
            self._insert(flips[1:] ^ flips[:-1], before=np.arange(1, code.qubits), column=-self.shared_columns)
        if misread:  # For the same reason, each stands beside its stabilizer's first source.
            first_source = self._effects.any(axis=1).argmax(axis=0)
            self._insert(np.eye(len(code.stabilizers), dtype=bool), before=first_source + 1, column=-1)

    def _insert(self, flipped: Array, before: Array, column: int) -> None:
        """Adds sources with one kind of error, which flips flipped[source, stabilizer]."""
        effects = np.zeros((len(flipped), *self._effects.shape[1:]), self._effects.dtype)
        effects[:, PAULI_X] = flipped
        self._effects = np.insert(self._effects, before, effects, axis=0)
        self._owner = np.insert(self._owner, before, column)

    def shared_column(self, term: Term) -> int:
        """The column that a term of pairs or of the readout moves, counted back from the end."""
        return -1 if term is Term.READOUT else -self.shared_columns

    def split(self, errors: Array) -> tuple[Array, float]:
        """The qubits' part of errors[column, outcome], and the probability of XX on a pair."""
        pair = errors[-self.shared_columns, PAULI_X] if self._paired else 0.0
        return errors[: len(errors) - self.shared_columns], pair

    def firing_probabilities(self, errors: Array) -> Array:
        """[stabilizer]: the probability that its bit is 1, from errors[column, outcome]."""
        by_source = np.einsum("so,sob->sb", errors[self._columns(errors)], self._effects)
        return np.asarray((1 - np.prod(1 - 2 * by_source, axis=0)) / 2)

    def table(self, errors: Array) -> Array:
        """[..., syndrome]: the probability of every syndrome."""
        width = len(self._code.stabilizers)
        limits.LISTED_STABILIZERS.check(width, self._code.name, "Its syndromes are too many to list.")
        flat = errors.reshape(-1, *errors.shape[-2:])
        table = np.empty((len(flat), 1 << width))
        _convolve(flat, self._columns(errors), self._syndrome_masks, table)
        return table.reshape(*errors.shape[:-2], -1)

    def log_rows(self, errors: Array, setting: Array, syndromes: Array) -> Array:
        """[model, row]: the log probability of each row's syndrome, from errors[model, setting]."""
        columns = self._columns(errors)
        no_gradients = np.empty((0, 0, _OUTCOMES))
        return np.array(
            [_walk(model, columns, *self._state_bits, setting, syndromes, no_gradients) for model in errors]
        )

    def gradients(self, errors: Array, setting: Array, syndromes: Array) -> Array:
        """[row, column, outcome]: the derivative of each row's log probability by errors[setting]."""
        gradients = np.zeros((len(setting), errors.shape[1], _OUTCOMES))
        _walk(errors, self._columns(errors), *self._state_bits, setting, syndromes, gradients)
        return gradients

    def draw(self, errors: Array, rng: np.random.Generator) -> Array:
        """The bits of one random syndrome, from errors[column, outcome]."""
        thresholds = np.cumsum(errors[self._columns(errors), :-1], axis=1)
        sources = len(thresholds)
        outcome = (thresholds <= rng.random((sources, 1))).sum(axis=1)
        return np.asarray(np.bitwise_xor.reduce(self._effects[np.arange(sources), outcome]))

    def flip_counts(self, syndrome: Array) -> Array:
        """[w]: how many patterns of w X errors have this syndrome.

        >>> Trellis(Code.repetition(3), paired=False).flip_counts(np.array([1, 0]))
        array([0., 1., 1., 0.])
        """
        masks, closes = self._state_bits
        sources, bits = closes.shape
        states = np.arange(1 << bits)
        bit_values = 1 << np.arange(bits)
        counts = np.zeros((len(states), sources + 1))  # [state, w]
        counts[0, 0] = 1
        for flipped, stabilizers in zip(masks[:, PAULI_X], closes, strict=True):
            counts[:, 1:] += counts[states ^ flipped, :-1]
            # The patterns that agree with the syndrome on the closing bits go on, with those bits cleared.
            is_closing = stabilizers != _NONE
            closed = bit_values @ is_closing
            wanted = bit_values @ (syndrome[stabilizers] * is_closing)
            counts = counts[states ^ wanted]
            counts[(states & closed) > 0] = 0
        return counts[0]

    def _columns(self, errors: Array) -> Array:
        """[source]: its column of `errors`."""
        columns = errors.shape[-2]
        return np.where(self._owner < 0, columns + self._owner, self._owner % (columns - self.shared_columns))

    @cached_property
    def _syndrome_masks(self) -> Array:
        """[source, outcome]: the number of its syndrome."""
        return syndrome_numbers(self._effects)

    @cached_property
    def _state_bits(self) -> _StateBits:
        touches = np.asarray(self._effects.any(axis=1))  # [source, stabilizer]
        sources, stabilizers = touches.shape
        first_source = touches.argmax(axis=0)
        last_source = sources - 1 - touches[::-1].argmax(axis=0)
        bit = _share_out_bits(first_source, last_source)
        bits = int(bit.max()) + 1
        limits.OPEN_STABILIZERS.check(bits, self._code.name, "Number neighbouring qubits consecutively.")
        closes = np.full((sources, bits), _NONE)
        closes[last_source, bit] = np.arange(stabilizers)
        return _StateBits(self._effects @ (1 << bit), closes)


def _share_out_bits(first_source: Array, last_source: Array) -> Array:
    """[stabilizer]: the lowest bit of the state that is free from its first source on."""
    busy_until: dict[int, int] = {}
    bit = np.empty(len(first_source), int)
    for stabilizer in np.argsort(first_source, kind="stable"):
        free_bits = (place for place, end in busy_until.items() if end < first_source[stabilizer])
        chosen = next(free_bits, len(busy_until))
        busy_until[chosen] = last_source[stabilizer]
        bit[stabilizer] = chosen
    return bit


@kernel
def _convolve(errors: Array, columns: Array, masks: Array, table: Array) -> None:
    """Fills table[row, syndrome] from errors[row, column, outcome], a source at a time.

    Rows are taken in blocks and laid side by side, so that the inner loop runs on the vector units.
    """
    size = table.shape[1]
    block = min(LANES, len(errors))
    before = np.empty((size, block))
    after = np.empty((size, block))
    probability = np.empty((_OUTCOMES, block))
    for start in range(0, len(errors), LANES):
        lanes = min(LANES, len(errors) - start)
        before[:] = 0.0
        before[0] = 1.0
        for source in range(len(masks)):
            if source == 0 or columns[source] != columns[source - 1]:
                for lane in range(lanes):
                    for outcome in range(_OUTCOMES):
                        probability[outcome, lane] = errors[start + lane, columns[source], outcome]
            i = probability[PAULI_I]
            x = probability[PAULI_X]
            y = probability[PAULI_Y]
            z = probability[PAULI_Z]
            for state in range(size):
                by_i = before[state]
                by_x = before[state ^ masks[source, PAULI_X]]
                by_y = before[state ^ masks[source, PAULI_Y]]
                by_z = before[state ^ masks[source, PAULI_Z]]
                total = after[state]
                for lane in range(lanes):
                    total[lane] = (
                        i[lane] * by_i[lane] + x[lane] * by_x[lane] + y[lane] * by_y[lane] + z[lane] * by_z[lane]
                    )
            before, after = after, before
        for lane in range(lanes):
            for state in range(size):
                table[start + lane, state] = before[state, lane]


@kernel
def _walk(
    errors: Array, columns: Array, masks: Array, closes: Array, setting: Array, syndromes: Array, gradients: Array
) -> Array:
    """[row]: the log probability of syndromes[row], from errors[setting, column, outcome], by the forward algorithm.

    If `gradients` has room, it is filled too. The forward pass stays in this loop: for a repetition code it is
    so short that handing its arrays to another function slows it.
    """
    sources, bits = closes.shape
    size = 1 << bits
    # [k, state]: the probability of that state after k sources, given the stabilizers that have closed.
    forward = np.zeros((sources + 1, size))
    forward[0, 0] = 1.0
    closed = np.empty(sources, np.int64)  # [source]: the bits of the state that close there.
    wanted = np.empty(sources, np.int64)  # [source]: the values that the row's syndrome has for those bits.
    backward = np.empty((sources + 1, size))
    by_outcome = np.empty(_OUTCOMES)
    logs = np.zeros(len(setting))
    for row in range(len(setting)):
        at = setting[row]
        product = 1.0
        for source in range(sources):
            closed[source] = 0
            wanted[source] = 0
            for bit in range(bits):
                stabilizer = closes[source, bit]
                if stabilizer >= 0:
                    closed[source] |= 1 << bit
                    wanted[source] |= np.int64(syndromes[row, stabilizer]) << bit

            total = 0.0
            for state in range(size):
                value = 0.0
                if not state & closed[source]:
                    for outcome in range(_OUTCOMES):
                        origin = state ^ wanted[source] ^ masks[source, outcome]
                        value += errors[at, columns[source], outcome] * forward[source, origin]
                forward[source + 1, state] = value
                total += value

            scale = 1 / total if total > 0 else 0.0
            for state in range(size):
                forward[source + 1, state] *= scale
            product *= total
            if product < _NEAR_UNDERFLOW:
                logs[row] += np.log(product)
                product = 1.0
        logs[row] += np.log(product)
        if gradients.size and logs[row] != -np.inf:
            _backward(errors[at], columns, masks, closed, wanted, forward, backward, by_outcome, gradients[row])
    return logs


@inlined
def _backward(
    probabilities: Array,
    columns: Array,
    masks: Array,
    closed: Array,
    wanted: Array,
    forward: Array,
    backward: Array,
    by_outcome: Array,
    gradients: Array,
) -> None:
    """Adds one syndrome's derivatives to gradients[column, outcome].

    It fills backward[k, state], which is in proportion to the probability of the rest of the syndrome from that state.
    """
    sources = len(masks)
    size = forward.shape[1]
    for state in range(size):
        backward[sources, state] = 1.0
    for source in range(sources - 1, -1, -1):
        for state in range(size):
            backward[source, state] = 0.0
        total = 0.0
        for outcome in range(_OUTCOMES):
            probability = probabilities[columns[source], outcome]
            given_outcome = 0.0
            for state in range(size):
                if not state & closed[source]:
                    origin = state ^ wanted[source] ^ masks[source, outcome]
                    given_outcome += forward[source, origin] * backward[source + 1, state]
                    backward[source, origin] += probability * backward[source + 1, state]
            by_outcome[outcome] = given_outcome
            total += probability * given_outcome
        for outcome in range(_OUTCOMES):
            gradients[columns[source], outcome] += by_outcome[outcome] / total
        for state in range(size):
            backward[source, state] /= total
