"""Sums up many runs of the closed loop as columns against the round."""

from collections.abc import Sequence

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.files.columns import Columns
from qec_insitu.report.numbers import Z95


def error_curves(names: Sequence[str], squared_errors: Array) -> Columns:
    """Each parameter's median and quartiles over the runs, from squared_errors[run, round, parameter]."""
    median, lower, upper = np.quantile(squared_errors, [0.5, 0.25, 0.75], axis=0)
    columns = {}
    for index, name in enumerate(names):
        columns[f"{name}_median"] = median[:, index]
        columns[f"{name}_q1"] = lower[:, index]
        columns[f"{name}_q3"] = upper[:, index]
    return columns


def survival_curves(survival: Array) -> Columns:
    """The mean of survival[run, round] over the runs, and its 95% interval."""
    mean = survival.mean(axis=0)
    margin = Z95 * survival.std(axis=0) / np.sqrt(max(len(survival) - 1, 1))
    return {
        "survival": mean,
        "survival_low": np.maximum(mean - margin, 0),
        "survival_high": np.minimum(mean + margin, 1),
    }


def thinned(curves: Columns, most: int) -> Columns:
    """At most so many of the rows, evenly spaced on a log scale.

    >>> thinned({"round": np.arange(1, 101)}, most=3)
    {'round': array([  1,  10, 100])}
    """
    rows = np.unique(np.geomspace(1, len(curves["round"]), most).round().astype(int)) - 1
    return {name: values[rows] for name, values in curves.items()}
