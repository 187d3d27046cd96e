"""Discarding shots: those in which a chosen detector fired, as in sinter, or those that a decoder is least sure of."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from qec_insitu.arrays import Array, pack
from qec_insitu.dem.stim_files import Structure
from qec_insitu.errors import InputError, whole
from qec_insitu.files.columns import Columns

Postselection: TypeAlias = bool | Iterable[int] | Callable[[int, Sequence[float]], bool]
"""True for the detectors whose fourth coordinate is not 0; or their indices; or a test of index and coordinates."""

LOG_ODDS = np.arange(3, -24.1, -0.25)
"""Shots are counted in bins of their log odds of being wrong, around these. The ends have all that lie beyond."""
BINS = len(LOG_ODDS)
SHOTS, ERRORS, EXPECTED_ERRORS = range(3)
"""The columns of those counts."""


def by_failure_probability(failure_probability: Array, failed: Array) -> Array:
    """[bin, column], the least sure first. A shot whose failure probability is unknown is in none."""
    known = ~np.isnan(failure_probability)
    place = np.rint(np.interp(-log_odds(failure_probability[known]), -LOG_ODDS, np.arange(BINS))).astype(int)
    return np.column_stack(
        [np.bincount(place, weights, BINS) for weights in (None, failed[known], failure_probability[known])]
    )


def log_odds(probability: Array) -> Array:
    """Within the range of the bins."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.clip(np.log(probability) - np.log1p(-probability), LOG_ODDS[-1], LOG_ODDS[0]))


def postselection_curve(counts: Array, column: int) -> Columns:
    """The share of shots `discarded`, the least sure first, and the `shots` and that column's `errors` that are left.

    >>> counts = by_failure_probability(np.array([0.4, 0.01, 0.01, 0.01]), np.array([1, 0, 0, 1]))
    >>> postselection_curve(counts, ERRORS)["errors"]
    array([2., 1.])
    """
    left = np.cumsum(counts[counts[:, SHOTS] > 0][::-1], axis=0)[::-1]
    shots = left[:, SHOTS]
    return {"discarded": 1 - shots / shots[0], "shots": shots.astype(np.int64), "errors": left[:, column]}


def postselection_mask(chosen: Postselection, structure: Structure, name: str) -> Array | None:
    """The chosen detectors as one packed shot, or None if postselection is off.

    >>> import stim
    >>> postselection_mask(True, stim.Circuit("DETECTOR(0, 0, 0)\\nDETECTOR(0, 0, 0, 1)"), "run").tolist()
    [2]
    """
    if chosen is False:
        return None
    mask = np.zeros((1, structure.num_detectors), bool)
    if chosen is True or callable(chosen):
        is_chosen = _has_fourth_coordinate if chosen is True else chosen
        for detector, coordinates in structure.get_detector_coordinates().items():
            mask[0, detector] = is_chosen(detector, coordinates)
    else:
        for detector in chosen:
            if whole("a detector to postselect on", detector, least=0) >= structure.num_detectors:
                raise InputError(f"{name} has no detector {detector}: its last is {structure.num_detectors - 1}.")
            mask[0, detector] = True
    if not mask.any():
        why = " None has a fourth coordinate other than 0." if chosen is True else ""
        raise InputError(f"no detector of {name} was chosen to postselect on.{why}")
    return np.asarray(pack(mask)[0])


def _has_fourth_coordinate(_detector: int, coordinates: Sequence[float]) -> bool:
    return len(coordinates) >= 4 and coordinates[3] != 0
