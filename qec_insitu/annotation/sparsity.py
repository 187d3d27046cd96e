"""Finds a sparse basis for the span of some sets, whose sum is their symmetric difference.

A set weighs what its members do. Of two sets that weigh the same, the one with fewer members is the lighter.
"""

from collections import Counter, defaultdict

import numpy as np

from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.bits import Span
from qec_insitu.compiled import kernel

_WINDOW = 2048
"""Sets that are searched together: twelve rounds of the [[144,12,12]] code. The time grows with its square."""
_PATIENCE = 16
"""Searches in a row that may find nothing. Each finds about a fifth of the sparsest sets."""
_WORD = 64
_MANY = 2**32
"""More members than any set has."""


def sparse_basis(sets: list[set[int]], weights: Counter[int]) -> list[set[int]]:
    """The sets come in the order of time, so that those worth adding up are near one another.

    The members that have weight must tell all sums of the sets apart.
    """
    rng = np.random.default_rng(0)  # The same circuit always gets the same detectors.
    sets = list(sets)
    for start in range(0, max(len(sets) - _WINDOW // 2, 1), _WINDOW // 2):
        sets[start : start + _WINDOW] = sorted(_searched(sets[start : start + _WINDOW], weights, rng), key=min)
    return _descended(sets, weights)


def _searched(sets: list[set[int]], weights: Counter[int], rng: np.random.Generator) -> list[set[int]]:
    """Prange's search: in a random reduced form of the basis, a sparse set is likely to be one of the rows."""
    if not sets:
        return sets
    members = np.array(sorted(set().union(*sets), key=lambda member: (-weights[member], member)))
    column_of = {member: column for column, member in enumerate(members.tolist())}
    by_column = np.array([weights[member] for member in column_of if weights[member]])
    words = -(-len(members) // _WORD)
    table = np.zeros((len(sets), words * _WORD), bool)
    for row, own in zip(table, sets, strict=True):
        row[[column_of[member] for member in own]] = True
    basis = pack(table).view(np.uint64)
    # Beside each row go the rows of the basis that it is the sum of.
    identity = pack(np.eye(len(sets), -(-len(sets) // _WORD) * _WORD, dtype=bool)).view(np.uint64)
    fruitless = 0
    while fruitless < _PATIENCE:
        reduced = np.hstack([basis, identity])
        _reduce(reduced, rng.permutation(len(by_column)))
        lighter = _lightest(basis, reduced[:, :words], reduced[:, words:].copy().view(np.uint8), by_column)
        fruitless = fruitless + 1 if lighter is basis else 0
        basis = lighter
    return [set(members[row.nonzero()].tolist()) for row in unpack(basis.view(np.uint8), len(members))]


@kernel
def _reduce(rows: Array, columns: Array) -> None:
    """Gauss–Jordan elimination in place, which tries the columns as pivots in this order."""
    rank = 0
    for column in columns:
        word = column // _WORD
        bit = np.uint64(1) << np.uint64(column % _WORD)
        holders = np.flatnonzero(rows[:, word] & bit)
        if len(holders) and holders[-1] >= rank:
            pivot = rows[holders[-1]].copy()
            for holder in holders[:-1]:
                rows[holder] ^= pivot
            rows[holders[-1]] = rows[rank]
            rows[rank] = pivot
            rank += 1
            if rank == len(rows):
                return


def _lightest(basis: Array, others: Array, parts: Array, by_column: Array) -> Array:
    """The lightest basis among these rows. Each of `others` is the sum of the rows of `basis` in its packed `parts`."""
    weights, other_weights = (_weights(rows, by_column) for rows in (basis, others))
    useful = np.flatnonzero(other_weights < (unpack(parts, len(basis)) * weights).max(axis=1))
    if not len(useful):
        return basis
    sums = [1 << row for row in range(len(basis))] + [int.from_bytes(parts[row], "little") for row in useful]
    span = Span()
    by_weight = np.argsort(np.append(weights, other_weights[useful]), kind="stable")
    return np.asarray(np.vstack([basis, others[useful]])[[row for row in by_weight if span.add(sums[row])]])


def _weights(rows: Array, by_column: Array) -> Array:
    """[row]. The columns that have weight come first."""
    total = np.zeros(len(rows), np.int64)
    for weight in np.unique(by_column).tolist():
        mask = np.zeros((1, -(-len(by_column) // _WORD) * _WORD), bool)
        mask[0, : len(by_column)] = by_column == weight
        words = pack(mask).view(np.uint64)
        total += weight * np.bitwise_count(rows[:, : words.shape[1]] & words).sum(axis=1, dtype=np.int64)
    return np.asarray(_MANY * total + np.bitwise_count(rows).sum(axis=1, dtype=np.int64))


def _descended(sets: list[set[int]], weights: Counter[int]) -> list[set[int]]:
    """Replaces a set by its sum with another for as long as that shrinks it."""
    holders: defaultdict[int, set[int]] = defaultdict(set)
    for index, own in enumerate(sets):
        for member in own & weights.keys():
            holders[member].add(index)

    def weight(members: set[int]) -> int:
        return sum(weights[member] for member in members & weights.keys())

    totals = list(map(weight, sets))
    waiting = set(range(len(sets)))
    while waiting:
        for index in sorted(waiting, key=totals.__getitem__):
            waiting.discard(index)
            own = sets[index]
            shared: Counter[int] = Counter()
            for member in own & weights.keys():
                shared.update(dict.fromkeys(holders[member] - {index}, weights[member]))
            sums = [own ^ sets[other] for other, common in shared.items() if 2 * common >= totals[other]]
            lightest = min([own, *sums], key=lambda members: (weight(members), len(members)))
            if lightest is not own:
                for member in (own ^ lightest) & weights.keys():
                    holders[member] ^= {index}
                sets[index], totals[index] = lightest, weight(lightest)
                waiting.update(shared, [index])
    return sets
