import numba
import numpy as np
import pytest

from qec_insitu.elementary import decay, logarithm


def test_they_match_the_librarys():
    both = numba.njit(lambda values: [(decay(value), logarithm(value)) for value in values])
    values = np.geomspace(1e-200, 1e3, 5000)
    decays, logarithms = np.array(both(values)).T
    assert decays == pytest.approx(np.exp(-values), rel=0, abs=4e-16)
    assert logarithms == pytest.approx(np.log(values), rel=1e-15, abs=2e-16)
