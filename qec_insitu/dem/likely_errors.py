"""An error of probability p above one half is a certain flip, and then an error of probability 1 − p."""

from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array, pack
from qec_insitu.dem.attenuation import CERTAIN
from qec_insitu.dem.text import ErrorList, detectors_of, observables_of


class CertainFlips(NamedTuple):
    """Each is packed as a shot is."""

    detectors: Array
    observables: Array


def certain_flips(errors: ErrorList, dem: stim.DetectorErrorModel) -> CertainFlips:
    """From the model's own list of errors."""
    detectors = np.zeros(dem.num_detectors, bool)
    observables = np.zeros(dem.num_observables, bool)
    for error in np.flatnonzero(errors.probabilities > 0.5).tolist():
        detectors[list(detectors_of(errors.targets[error]))] ^= True
        observables[list(observables_of(errors.targets[error]))] ^= True
    return CertainFlips(pack(detectors), pack(observables))


def without_likely_errors(dem: stim.DetectorErrorModel) -> tuple[CertainFlips, stim.DetectorErrorModel]:
    """The flips that are certain, and the model of what shots differ from those by."""
    errors = ErrorList.of(dem)
    flips, likely = certain_flips(errors, dem), errors.probabilities > 0.5
    if not likely.any():
        return flips, dem
    # An error that was certain is gone, and must not leave a matcher an edge that is not there.
    kept = errors.probabilities < CERTAIN
    rest = np.where(likely, 1 - errors.probabilities, errors.probabilities)[kept]
    return flips, errors.with_errors(rest, [errors.targets[error] for error in np.flatnonzero(kept).tolist()]).dem()
