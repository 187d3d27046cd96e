"""Counting and solving, beside their plain NumPy twins."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qec_insitu.arrays import pack
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.mechanisms import padded
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.parity import count_parities
from qec_insitu.learning.subsets import Subsets


def random_sets(rng, width, weight):
    sizes = rng.integers(1, min(weight, width) + 1, 20)
    return list({tuple(sorted(rng.choice(width, size, replace=False).tolist())) for size in sizes})


@given(st.integers(1, 140), st.integers(1, 9))
def test_the_tree_has_each_subset_once(width, weight):
    sets = random_sets(np.random.default_rng(width), width, weight)
    listed = [tuple(row[row >= 0].tolist()) for row in Subsets(padded(sets), width).tree.table()]
    singles = [(detector,) for detector in range(width)]
    larger = {part for members in sets for size in range(2, 10) for part in itertools.combinations(members, size)}
    assert (listed[:width], sorted(listed[width:])) == (singles, sorted(larger))


@given(
    st.integers(1, 700) | st.just(17_000),
    st.integers(1, 140),
    st.integers(1, 5),
    st.integers(1, 9),
    st.integers(0, 139),
)
def test_counts(shots, width, weight, blocks, band):
    rng = np.random.default_rng(shots)
    band = min(band, width - 1)
    bits = rng.random((shots, width)) < 0.3
    tree = Subsets(padded(random_sets(rng, width, weight)), width).tree
    found = count_parities(Shots.in_memory(pack(bits), width), tree, blocks=blocks, band=band, counter=ShotCounter(1))
    odd = np.pad(bits, ((0, 0), (0, 1)))[:, tree.table()].sum(axis=2) % 2
    assert np.array_equal(found.odd, odd.sum(axis=0))
    assert np.array_equal(found.blocks.odd, np.add.reduceat(odd, np.cumsum(found.blocks.shots) - found.blocks.shots))
    together = np.pad(bits.T.astype(float) @ bits, ((0, 0), (0, band)))
    assert found.together.tolist() == [together[i, i + 1 : i + 1 + band].tolist() for i in range(width)]


def test_counts_beyond_sixteen_bits_and_blocks_beyond_a_chunk():
    shots = Shots.in_memory(np.full((400_001, 1), 0b011, np.uint8), 3)
    tree = Subsets(padded([(0, 1), (1, 2)]), 3).tree
    for blocks in (2, 7):
        found = count_parities(shots, tree, blocks=blocks, band=1, counter=ShotCounter(2))
        assert found.odd.tolist() == [400_001, 400_001, 0, 0, 400_001]
        assert found.blocks.odd[:, 0].tolist() == found.blocks.shots.tolist()
        assert found.together.ravel().tolist() == [400_001, 0, 0]


@given(st.integers(1, 12), st.integers(1, 9))
def test_solving_undoes_the_sums_over_odd_overlaps(width, weight):
    rng = np.random.default_rng(width)
    sets = random_sets(rng, width, weight)
    subsets = Subsets(padded(sets), width)
    overlaps = np.array(
        [[len(set(row) & set(members)) % 2 for row in subsets.tree.table().tolist()] for members in sets]
    )
    attenuations = rng.integers(1, 50, (11, len(sets)))
    w = attenuations @ overlaps
    unknown = np.full(len(sets), np.nan)
    assert np.allclose(subsets.solve(w[0], unknown), attenuations[0])

    shots = np.arange(1, 12)
    odd = (w * shots[:, None]).astype(np.uint16)
    by_block = subsets.solve_blocks(odd, shots, w[0].astype(float), np.full(w.shape[1], 3.0), unknown, threads=2)
    assert np.allclose(list(by_block), 3 * (attenuations - attenuations[0]))


def test_a_tree_is_found_in_one_that_grew_in_another_order():
    ours, theirs, other = (
        Subsets(padded(sets), 4).tree for sets in ([(0, 1, 2), (0, 3)], [(0, 3), (0, 1, 2)], [(0, 1, 3), (0, 2)])
    )
    assert not np.array_equal(ours.table(), theirs.table())
    assert np.array_equal(ours.table(), theirs.table()[ours.places_in(theirs)])
    with pytest.raises(ValueError, match="not those"):
        ours.places_in(other)
