"""Tallies: distinct packed rows with how often each occurs.

A tally is one structured array with the fields "row" and "count", so that the journal can keep it like any chunk.
"""

from collections.abc import Sequence

import numpy as np

from qec_insitu.arrays import Array, distinct_in_any_order, pack
from qec_insitu.model.codes import all_syndromes


def tally(rows: Array, counts: Array | int = 1) -> Array:
    """The tally of rows[row, byte], each of which occurs `counts` times."""
    first, label = distinct_in_any_order(rows)
    table = np.zeros(len(first), [("row", np.uint8, (rows.shape[1],)), ("count", np.int64)])
    table["row"] = rows[first]
    np.add.at(table["count"], label, counts)
    return table[table["count"] > 0]


def tally_of_syndromes(counts: Array) -> Array:
    """The tally of counts[syndrome], which has every syndrome in counting order."""
    width = len(counts).bit_length() - 1
    return tally(pack(all_syndromes(width)), counts)


def merged(tallies: Sequence[Array]) -> Array:
    """The sum of some tallies."""
    stacked = np.concatenate(tallies)
    return tally(stacked["row"], stacked["count"])
