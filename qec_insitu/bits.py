"""Linear algebra over bits. An integer holds a vector."""

from collections.abc import Iterable, Sequence


class Span:
    """The span of some vectors, in echelon form."""

    def __init__(self, vectors: Iterable[int] = ()) -> None:
        self._by_top: dict[int, int] = {}
        for vector in vectors:
            self.add(vector)

    def remainder(self, vector: int) -> int:
        """What is left of the vector after elimination: 0 if it is in the span."""
        while pivot := self._by_top.get(vector.bit_length()):
            vector ^= pivot
        return vector

    def add(self, vector: int) -> int:
        """Returns what was new in the vector: 0 if nothing."""
        if vector := self.remainder(vector):
            self._by_top[vector.bit_length()] = vector
        return vector

    def __contains__(self, vector: int) -> bool:
        return not self.remainder(vector)

    def __len__(self) -> int:
        """Its dimension."""
        return len(self._by_top)


def vector_of(members: Iterable[int]) -> int:
    return sum(1 << int(member) for member in members)


def members_of(vector: int) -> list[int]:
    """The places of its ones.

    >>> members_of(vector_of([5, 0, 2]))
    [0, 2, 5]
    """
    return [place for place, digit in enumerate(reversed(f"{vector:b}")) if digit == "1"]


def overlap_is_odd(first: int, second: int) -> bool:
    return bool((first & second).bit_count() & 1)


def dual_basis(vectors: Sequence[int]) -> list[int]:
    """For each of some independent vectors, one that overlaps it oddly and all the others evenly.

    >>> [members_of(dual) for dual in dual_basis([0b011, 0b110])]
    [[0], [0, 1]]
    """
    rows = list(vectors)
    made_of = [1 << index for index in range(len(rows))]
    pivots = []
    for index in range(len(rows)):
        pivots.append(pivot := rows[index] & -rows[index])
        for other in range(len(rows)):
            if other != index and rows[other] & pivot:
                rows[other] ^= rows[index]
                made_of[other] ^= made_of[index]
    # Each row now has its pivot to itself, so a vector's dual is the pivots of the rows that it went into.
    duals = [0] * len(rows)
    for pivot, parts in zip(pivots, made_of, strict=True):
        for part in members_of(parts):
            duals[part] |= pivot
    return duals


def orthogonal_complement(vectors: Sequence[int], width: int) -> list[int]:
    """A basis of the vectors of `width` bits that overlap each of some independent ones evenly.

    >>> orthogonal_complement([0b011, 0b110], 3)
    [7]
    """
    span = Span(vectors)
    completion = [1 << place for place in range(width) if span.add(1 << place)]
    return dual_basis([*vectors, *completion])[len(vectors) :]
