"""How uncertain a learned model's level of noise is, as a relative standard error."""

import math

import stim

from qec_insitu.decoding.validation.features import Features
from qec_insitu.dem.text import ErrorList

_UNSEEN = 2.0
"""Errors are not seen but inferred, and logical errors hang on some of them more than on others. So the error of a
plain count is widened by this factor, with which the intervals cover on simulated devices."""


def counting_doubt(dem: stim.DetectorErrorModel, shots: int) -> float:
    """From the number of errors that so many shots held."""
    return _UNSEEN / math.sqrt(shots * ErrorList.of(dem).probabilities.sum() + 1)


def misfit_doubt(seen: Features, sampled: Features) -> float:
    """How far a twin's samples are from the shots, in the mean and the variance of their number of detection events."""
    pairs = ((seen.mean_events, sampled.mean_events), (seen.variance_of_events, sampled.variance_of_events))
    return math.hypot(*((ours - theirs) / max(ours, theirs) for ours, theirs in pairs if ours or theirs))
