import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qec_insitu.data.shots.packed import Shots
from qec_insitu.learning.parity import count_parities


@given(
    st.integers(1, 700) | st.just(17_000),
    st.integers(1, 140),
    st.integers(1, 7),
    st.integers(1, 9),
    st.integers(0, 139),
)
def test_the_kernel_equals_its_numpy_twin(shots, width, weight, blocks, band):
    rng, band = np.random.default_rng(shots), min(band, width - 1)
    bits, sets = rng.random((shots, width)) < 0.3, rng.integers(-1, width, (20, weight), np.int32)
    packed = Shots.in_memory(np.packbits(bits, axis=1, bitorder="little"), width)
    found = count_parities(packed, sets, blocks=blocks, band=band, workers=1)
    odd = np.pad(bits, ((0, 0), (0, 1)))[:, sets].sum(axis=2) % 2
    assert np.array_equal(found.odd, np.add.reduceat(odd, np.cumsum(found.shots) - found.shots))
    together = np.pad(bits.T.astype(float) @ bits, ((0, 0), (0, band)))
    assert found.together.tolist() == [together[i, i + 1 : i + 1 + band].tolist() for i in range(width)]
