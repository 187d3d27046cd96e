"""Tallies: distinct packed rows with how often each occurs.

A tally is one structured array with the fields "row" and "count", so that the journal can keep it like any chunk.
"""

from collections.abc import Sequence

import numpy as np

from qec_insitu.arrays import Array, distinct_in_any_order, pack
from qec_insitu.channels.model.codes import all_syndromes
from qec_insitu.simulate import frames

_TALLIED_DETECTORS = 8
"""Counting with a set of shots for each syndrome doubles in cost with each detector. Beyond this, rows are sorted."""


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


def syndrome_counts(text: str, shots: int, seed: int) -> Array:
    """The same shots as `frames.shot_rows` gives, as a tally."""
    detectors = frames.parsed(text).num_detectors
    if detectors > _TALLIED_DETECTORS:
        return tally(frames.shot_rows(text, shots, seed))
    counts = np.zeros(1 << detectors, np.int64)
    for simulator, size in frames.batches(text, shots, seed):
        *_, dets, _ = simulator.to_numpy(bit_packed=True, output_detector_flips=True)
        counts += _count_by_syndrome(dets.view(np.uint64), _first_shots(size, simulator.batch_size))
    return tally_of_syndromes(counts)


def _first_shots(size: int, batch_size: int) -> Array | np.uint64:
    """A set of shots as words, with a bit for each. One word of ones stands for the whole batch."""
    if size == batch_size:
        return ~np.uint64(0)
    return pack(np.arange(batch_size) < size).view(np.uint64)


def _count_by_syndrome(fired: Array, counted: Array | np.uint64) -> Array:
    """[syndrome], from fired[detector, word]. Each detector splits every set of shots in two, 64 shots at a time."""
    detectors, words = fired.shape
    sets = np.empty((1 << detectors, words), np.uint64)
    sets[0] = counted
    for bit, shots_that_fired in enumerate(fired[::-1]):  # The last detector is a syndrome's lowest bit.
        quiet = sets[: 1 << bit]
        loud = sets[1 << bit : 2 << bit]
        np.bitwise_and(quiet, shots_that_fired, out=loud)
        quiet ^= loud
    return np.bitwise_count(sets).sum(axis=1, dtype=np.int64)
