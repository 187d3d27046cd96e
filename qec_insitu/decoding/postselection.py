"""Shots counted by how doubtful their decoding was. These counts add, and show what discarding the doubtful gains."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.files.columns import Columns

_EDGES = 1 / (1 + np.exp(np.arange(-3, 24.1, 0.25)))
"""Falling doubts, evenly spaced in their log odds."""
BINS = len(_EDGES) + 1


def by_doubt(doubt: Array, errors: Array) -> Array:
    """[bin, (shots, errors)], the most doubtful first. `errors` is [shot]: counted or expected."""
    place = np.searchsorted(-_EDGES, -doubt)
    return np.column_stack([np.bincount(place, minlength=BINS), np.bincount(place, errors, BINS)])


def postselection_curve(counts: Array) -> Columns:
    """From `by_doubt`: the share of shots `discarded`, the most doubtful first, and the `shots` and `errors` left.

    >>> postselection_curve(by_doubt(np.array([0.4, 0.01, 0.01, 0.01]), np.array([1, 0, 0, 1])))["errors"]
    array([2., 1.])
    """
    shots, errors = np.cumsum(counts[counts[:, 0] > 0][::-1], axis=0)[::-1].T
    return {"discarded": 1 - shots / shots[0], "shots": shots.astype(np.int64), "errors": errors}
