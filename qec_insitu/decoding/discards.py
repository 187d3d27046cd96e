"""Which shots a benchmark sets aside because a chosen detector fired, as sinter's postselection does."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from qec_insitu.arrays import Array, pack
from qec_insitu.dem.stim_files import Structure
from qec_insitu.errors import InputError, whole

Postselection: TypeAlias = bool | Iterable[int] | Callable[[int, Sequence[float]], bool]
"""True for the detectors whose fourth coordinate is not 0; or their indices; or a test of index and coordinates."""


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


def is_set_aside(dets: Array, mask: Array | None) -> Array:
    """[shot]."""
    return np.zeros(len(dets), bool) if mask is None else np.asarray((dets & mask).any(axis=1))
