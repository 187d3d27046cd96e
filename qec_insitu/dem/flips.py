"""What errors flip, as a sparse matrix. The bits are the detectors, and then the observables."""

from collections.abc import Collection

import numpy as np
import scipy.sparse

from qec_insitu.dem.text import Indices


def flip_matrix(errors: Collection[Indices], bits: int) -> scipy.sparse.csr_array:
    """[error, bit].

    >>> flip_matrix([(0, 2), ()], 3).toarray().tolist()
    [[1.0, 0.0, 1.0], [0.0, 0.0, 0.0]]
    """
    members = np.array([bit for error in errors for bit in error], np.int64)
    ends = np.cumsum([0, *map(len, errors)])
    return scipy.sparse.csr_array((np.ones(len(members)), members, ends), (len(errors), bits))
