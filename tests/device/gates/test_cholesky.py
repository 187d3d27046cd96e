import numpy as np
import pytest
import scipy.sparse

from qec_insitu.learning.likelihood.cholesky import FrontalCholesky


def test_it_solves_as_a_dense_inverse_does():
    rng = np.random.default_rng(0)
    size, shared = 1000, 3
    band = scipy.sparse.diags_array([rng.normal(size=size - k) for k in (0, 1, 30)], offsets=(0, 1, 30))
    rows = scipy.sparse.hstack([rng.normal(size=(size, shared)), band.tocsr()[:, rng.permutation(size)]], "csr")
    precision = scipy.sparse.csr_array(rows.T @ rows + scipy.sparse.eye_array(size + shared))
    scale, gradient = rng.uniform(0.5, 2, (2, size + shared))
    factor = FrontalCholesky(scale, precision, np.arange(size + shared) < shared)
    expected = scale * np.linalg.solve(precision.toarray(), scale * gradient)
    assert factor.step(factor.gradient(gradient)) == pytest.approx(expected)
