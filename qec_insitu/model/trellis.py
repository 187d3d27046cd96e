"""Syndrome probabilities under independent Pauli errors, as sums of positive terms.

Each source of errors moves probability between partial syndromes. This equals the Walsh–Hadamard transform of the
stabilizers' expectations, but nothing cancels, so tiny probabilities stay accurate. To score one syndrome, a
stabilizer is tracked only from its first source to its last: a repetition code needs four states at any length.
"""

from functools import cached_property

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.compiled import LANES, kernel
from qec_insitu.model.codes import Code, error_syndromes, syndrome_numbers


class Trellis:
    """A code's sources of error: each qubit, and if `paired` each neighbouring pair.

    Probabilities come as errors[..., column, outcome]. The columns are the qubits, or one for them all, and then one
    for the pairs.
    """

    def __init__(self, code: Code, paired: bool) -> None:
        self._code, self._paired = code, paired
        self._qubit = np.arange(code.qubits)
        self._effects = error_syndromes(code)
        if paired:
            pairs = np.zeros_like(self._effects[1:])
            pairs[:, 1] = self._effects[1:, 1] ^ self._effects[:-1, 1]
            self._effects = np.insert(self._effects, self._qubit[1:], pairs, axis=0)
            self._qubit = np.insert(self._qubit, self._qubit[1:], -1)

    def table(self, errors: Array) -> Array:
        """[..., syndrome]: the probability of every syndrome."""
        width = self._effects.shape[2]
        limits.LISTED_STABILIZERS.check(width, self._code.name, "Its syndromes are too many to list.")
        flat = errors.reshape(-1, *errors.shape[-2:])
        table = np.empty((len(flat), 1 << width))
        _convolve(flat, self._columns(errors), self._masks, table)
        return table.reshape(*errors.shape[:-2], -1)

    def log_rows(self, errors: Array, setting: Array, syndromes: Array) -> Array:
        """[model, row]: the log probability of each row's syndrome, from errors[model, setting]."""
        columns, nothing = self._columns(errors), np.empty((0, 0, 4))
        return np.array([_walk(model, columns, *self._schedule, setting, syndromes, nothing) for model in errors])

    def slopes(self, errors: Array, setting: Array, syndromes: Array) -> Array:
        """[row, column, outcome]: the derivative of each row's log probability by errors[setting]."""
        slopes = np.zeros((len(setting), errors.shape[1], 4))
        _walk(errors, self._columns(errors), *self._schedule, setting, syndromes, slopes)
        return slopes

    def draw(self, errors: Array, rng: np.random.Generator) -> Array:
        """The bits of one random syndrome."""
        thresholds = np.cumsum(errors[self._columns(errors), :3], axis=1)
        outcome = (thresholds <= rng.random((len(thresholds), 1))).sum(axis=1)
        return np.asarray(np.bitwise_xor.reduce(self._effects[np.arange(len(outcome)), outcome]))

    def flip_counts(self, syndrome: Array) -> Array:
        """[w]: how many patterns of w X errors have this syndrome.

        >>> Trellis(Code.repetition(3), paired=False).flip_counts(np.array([1, 0]))
        array([0., 1., 1., 0.])
        """
        masks, closes = self._schedule
        state, bit = np.arange(1 << closes.shape[1]), 1 << np.arange(closes.shape[1])
        counts = np.zeros((len(state), len(masks) + 1))
        counts[0, 0] = 1
        for mask, closing in zip(masks[:, 1], closes, strict=True):
            counts[:, 1:] += counts[state ^ mask, :-1]
            counts = counts[state ^ (bit @ (syndrome[closing] * (closing >= 0)))]
            counts[state & (bit @ (closing >= 0)) > 0] = 0
        return counts[0]

    def _columns(self, errors: Array) -> Array:
        qubits = errors.shape[-2] - self._paired
        return np.where(self._qubit < 0, qubits, self._qubit % qubits)

    @cached_property
    def _masks(self) -> Array:
        return syndrome_numbers(self._effects)

    @cached_property
    def _schedule(self) -> tuple[Array, Array]:
        """For each source: its outcomes' effects on the state's bits, and the stabilizer that each bit closes."""
        touches = np.asarray(self._effects.any(axis=1))
        first, last = touches.argmax(axis=0), len(touches) - 1 - touches[::-1].argmax(axis=0)
        busy_until: list[int] = []
        bit = np.empty(len(first), int)
        for stabilizer in np.argsort(first, kind="stable"):
            free = next((b for b, end in enumerate(busy_until) if end < first[stabilizer]), len(busy_until))
            busy_until[free : free + 1] = [last[stabilizer]]
            bit[stabilizer] = free
        limits.OPEN_STABILIZERS.check(len(busy_until), self._code.name, "Number neighbouring qubits consecutively.")
        closes = np.full((len(touches), len(busy_until)), -1)
        closes[last, bit] = np.arange(len(bit))
        return self._effects @ (1 << bit), closes


@kernel
def _convolve(errors: Array, columns: Array, masks: Array, table: Array) -> None:
    # Rows are taken in blocks and laid side by side, so that the inner loop runs on the vector units.
    size, block = table.shape[1], min(LANES, len(errors))
    before = np.empty((size, block))
    after = np.empty((size, block))
    chance = np.empty((4, block))
    for start in range(0, len(errors), LANES):
        lanes = min(LANES, len(errors) - start)
        before[:] = 0.0
        before[0] = 1.0
        for source in range(len(masks)):
            for lane in range(lanes if source == 0 or columns[source] != columns[source - 1] else 0):
                for outcome in range(4):
                    chance[outcome, lane] = errors[start + lane, columns[source], outcome]
            i, x, y, z = chance[0], chance[1], chance[2], chance[3]
            for state in range(size):
                a, b, total = before[state], before[state ^ masks[source, 1]], after[state]
                c, d = before[state ^ masks[source, 2]], before[state ^ masks[source, 3]]
                for lane in range(lanes):
                    total[lane] = i[lane] * a[lane] + x[lane] * b[lane] + y[lane] * c[lane] + z[lane] * d[lane]
            before, after = after, before
        for lane in range(lanes):
            for state in range(size):
                table[start + lane, state] = before[state, lane]


@kernel
def _walk(
    errors: Array, columns: Array, masks: Array, closes: Array, setting: Array, syndromes: Array, slopes: Array
) -> Array:
    """The forward algorithm; the backward pass too, if `slopes` has room."""
    sources, size = len(masks), 1 << closes.shape[1]
    forward, backward = np.zeros((sources + 1, size)), np.empty((sources + 1, size))
    closed, wanted, part = np.empty(sources, np.int64), np.empty(sources, np.int64), np.empty(4)
    logs = np.zeros(len(setting))
    forward[0, 0] = 1.0
    for row in range(len(setting)):
        at, product = setting[row], 1.0
        for k in range(sources):
            closed[k] = wanted[k] = 0
            for bit in range(closes.shape[1]):
                if closes[k, bit] >= 0:
                    closed[k] |= 1 << bit
                    wanted[k] |= np.int64(syndromes[row, closes[k, bit]]) << bit
            total = 0.0
            for state in range(size):
                value = 0.0
                if not state & closed[k]:
                    for outcome in range(4):
                        value += errors[at, columns[k], outcome] * forward[k, state ^ wanted[k] ^ masks[k, outcome]]
                forward[k + 1, state] = value
                total += value
            scale = 1 / total if total > 0 else 0.0
            for state in range(size):
                forward[k + 1, state] *= scale
            product *= total
            if product < 1e-100:
                logs[row] += np.log(product)
                product = 1.0
        logs[row] += np.log(product)
        if not slopes.size or logs[row] == -np.inf:
            continue
        for state in range(size):
            backward[sources, state] = 1.0
        for k in range(sources - 1, -1, -1):
            for state in range(size):
                backward[k, state] = 0.0
            total = 0.0
            for outcome in range(4):
                p, value = errors[at, columns[k], outcome], 0.0
                for state in range(size):
                    if not state & closed[k]:
                        origin = state ^ wanted[k] ^ masks[k, outcome]
                        value += forward[k, origin] * backward[k + 1, state]
                        backward[k, origin] += p * backward[k + 1, state]
                part[outcome] = value
                total += p * value
            for outcome in range(4):
                slopes[row, columns[k], outcome] += part[outcome] / total
            for state in range(size):
                backward[k, state] /= total
    return logs
