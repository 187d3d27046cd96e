"""Adjusts a sparse basis of detectors for matching, which needs them to be the vertices of a graph.

A detector is the set of its faults, and the sum of two is their symmetric difference.
"""

import functools
import itertools
import operator
from collections import defaultdict

from scipy.cluster.hierarchy import DisjointSet

_SLACK = 1.25
"""Vertices of one kind differ by up to this factor in size, with the order of their gates."""


def graphlike(sets: list[set[int]], edges: set[int]) -> list[set[int]]:
    """A nearby basis in which at most two sets hold each of the edges, or the same basis if none is found.

    The sets of a graph are its vertices. The sparsest basis may have a lighter cut in place of a heavy vertex.

    >>> graphlike([{1, 2}, {2, 3}, {0, 2}], edges={0, 1, 2, 3})
    [{1, 3}, {2, 3}, {0, 2}]
    """
    found = list(sets)
    holders = _holders(found, edges)

    def cost(move: tuple[int, int]) -> tuple[int, int]:
        """Of adding the second set to the first: the change in surplus holders, and in size."""
        index, other = move
        gained = sum(len(holders[edge]) >= 2 for edge in (found[other] & edges) - found[index])
        lost = sum(len(holders[edge]) > 2 for edge in found[other] & edges & found[index])
        return gained - lost, len(found[index] ^ found[other]) - len(found[index])

    while crowded := [edge for edge, held_by in holders.items() if len(held_by) > 2]:
        moves = (min(itertools.permutations(sorted(holders[edge]), 2), key=cost) for edge in crowded)
        if (move := next((move for move in moves if cost(move)[0] < 0), None)) is None:
            return sets
        index, other = move
        for edge in found[other] & edges:
            holders[edge] ^= {index}
        found[index] = found[index] ^ found[other]
    return found


def opened_far_from_flags(sets: list[set[int]], edges: set[int], counted: set[int]) -> list[set[int]]:
    """Of a graph with no boundary, such as a toric code's, leaves out the vertex that shares least with flags.

    Its vertices sum to zero, so a basis lacks one. An error that flips that one, a neighbour and a flag then looks like
    an edge from the neighbour to the flag, which misleads a matcher. Only `counted` faults join and size the vertices.
    """
    if any(len(held_by) > 2 for held_by in _holders(sets, edges).values()):
        return sets
    components = DisjointSet(range(len(sets)))
    holders = _holders(sets, counted).values()
    at_boundary = set[int]().union(*(held_by for held_by in holders if len(held_by) == 1))
    for held_by in holders:
        if len(held_by) == 2 and not held_by <= at_boundary:  # That may be a Y error, which joins two graphs.
            components.merge(*held_by)
    of_flags = set[int]().union(*(own for index, own in enumerate(sets) if components.subset_size(index) == 1))
    found = list(sets)
    for graph in (sorted(subset) for subset in components.subsets() if of_flags and len(subset) > 2):
        lacking = functools.reduce(operator.ixor, (sets[index] for index in graph), set[int]())
        for index in sorted(at_boundary.difference(graph)):  # One with only such neighbours was joined to none.
            if len((lacking ^ sets[index]) & counted) < len(lacking & counted):
                lacking ^= sets[index]
        # A true boundary is larger than the vertices, and a vertex is no larger than several of the others.
        peers = sum(
            all(_SLACK * len(sets[index] & faults) >= len(lacking & faults) for faults in (edges, counted))
            for index in graph
        )
        left_out = min(graph, key=lambda index: len(sets[index] & of_flags))
        if peers > 2 and len(sets[left_out] & of_flags) < len(lacking & of_flags):
            found[left_out] = lacking
    return found


def _holders(sets: list[set[int]], edges: set[int]) -> defaultdict[int, set[int]]:
    holders: defaultdict[int, set[int]] = defaultdict(set)
    for index, own in enumerate(sets):
        for edge in own & edges:
            holders[edge].add(index)
    return holders
