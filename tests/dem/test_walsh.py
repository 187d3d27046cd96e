import numpy as np
import pytest
import scipy.linalg

from qec_insitu.dem.walsh import walsh


@pytest.mark.parametrize("bits", range(11))
def test_it_is_hadamards_matrix(bits):
    values = np.random.default_rng(bits).random(2**bits)
    assert walsh(values) == pytest.approx(scipy.linalg.hadamard(2**bits) @ values, abs=1e-11)
