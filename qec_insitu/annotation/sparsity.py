"""Finds a sparse basis for the span of some sets, whose sum is their symmetric difference."""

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


def sparse_basis(sets: list[set[int]]) -> list[set[int]]:
    """The sets come in the order of time, so that those worth adding up are near one another."""
    rng = np.random.default_rng(0)  # The same circuit always gets the same detectors.
    sets = list(sets)
    for start in range(0, max(len(sets) - _WINDOW // 2, 1), _WINDOW // 2):
        sets[start : start + _WINDOW] = sorted(_searched(sets[start : start + _WINDOW], rng), key=min)
    return _descended(sets)


def _searched(sets: list[set[int]], rng: np.random.Generator) -> list[set[int]]:
    """Prange's search: in a random reduced form of the basis, a sparse set is likely to be one of the rows."""
    if not sets:
        return sets
    members = np.array(sorted(set().union(*sets)))
    words = -(-len(members) // _WORD)
    table = np.zeros((len(sets), words * _WORD), bool)
    for row, own in zip(table, sets, strict=True):
        row[np.searchsorted(members, list(own))] = True
    basis = pack(table).view(np.uint64)
    # Beside each row go the rows of the basis that it is the sum of.
    identity = pack(np.eye(len(sets), -(-len(sets) // _WORD) * _WORD, dtype=bool)).view(np.uint64)
    fruitless = 0
    while fruitless < _PATIENCE:
        reduced = np.hstack([basis, identity])
        _reduce(reduced, rng.permutation(len(members)))
        lighter = _lightest(basis, reduced[:, :words], reduced[:, words:].copy().view(np.uint8))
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


def _lightest(basis: Array, others: Array, parts: Array) -> Array:
    """The lightest basis among these rows. Each of `others` is the sum of the rows of `basis` in its packed `parts`."""
    weights, other_weights = (np.bitwise_count(rows).sum(axis=1) for rows in (basis, others))
    useful = np.flatnonzero(other_weights < (unpack(parts, len(basis)) * weights).max(axis=1))
    if not len(useful):
        return basis
    sums = [1 << row for row in range(len(basis))] + [int.from_bytes(parts[row], "little") for row in useful]
    span = Span()
    by_weight = np.argsort(np.append(weights, other_weights[useful]), kind="stable")
    return np.asarray(np.vstack([basis, others[useful]])[[row for row in by_weight if span.add(sums[row])]])


def _descended(sets: list[set[int]]) -> list[set[int]]:
    """Replaces a set by its sum with another for as long as that shrinks it."""
    holders: defaultdict[int, set[int]] = defaultdict(set)
    for index, own in enumerate(sets):
        for member in own:
            holders[member].add(index)

    def overlaps(index: int) -> Counter[int]:
        counts = Counter(other for member in sets[index] for other in holders[member])
        del counts[index]
        return counts

    waiting = set(range(len(sets)))
    while waiting:
        for index in sorted(waiting, key=lambda index: len(sets[index])):
            waiting.discard(index)
            while gains := {other: 2 * shared - len(sets[other]) for other, shared in overlaps(index).items()}:
                best = max(gains, key=gains.__getitem__)
                if gains[best] <= 0:
                    break
                for member in sets[best]:
                    holders[member] ^= {index}
                sets[index] ^= sets[best]
                waiting.update(gains)
    return sets
