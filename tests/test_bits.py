import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qec_insitu.bits import Span, dual_basis, orthogonal_complement


@given(st.lists(st.integers(1, 255), max_size=10))
def test_duals_and_complements_against_every_vector(vectors):
    span = Span()
    independent = [vector for vector in vectors if span.add(vector)]
    overlaps = [[(a & b).bit_count() % 2 for b in dual_basis(independent)] for a in independent]
    assert overlaps == np.eye(len(independent)).tolist()
    complement = Span(orthogonal_complement(independent, 8))
    for vector in range(256):
        assert (vector in complement) == all((vector & other).bit_count() % 2 == 0 for other in vectors)
