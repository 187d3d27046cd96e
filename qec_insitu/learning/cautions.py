"""What a user should hear about an experiment's shots before trusting a model of them."""

import itertools
from collections.abc import Sequence

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, recording_of
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.learning.inversion import Inversion

_FEW_SHOTS = 2000
"""Below this, an error of probability 0.001 is seen about twice."""
_NAMED_DETECTORS = 20
_SAMPLE = 2**14
"""The shots by which two runs are compared."""
_LIKE_DEVICES = 0.1
"""Runs are of like devices if their detection rates are within this share of each other, or within the noise."""
_DIFFERENT_SIGMAS = 5
_THROUGH_PRODUCTS = "Errors near them are learned through their products, where those carry any signal."


def warn_of_shots(
    name: str, inversion: Inversion, dead: Sequence[str], stuck: Sequence[str], remedy: str = _THROUGH_PRODUCTS
) -> None:
    """`remedy` says what becomes of the errors near a saturated detector."""
    if inversion.shots < _FEW_SHOTS:
        shots = "1 shot" if inversion.shots == 1 else f"{inversion.shots:,.0f} shots"
        warn(f"{name} has only {shots}: error bars are wide, and much is taken from the given model.")
    if (inversion.rates == 0).any():
        cause = f" A stuck readout of {listing(stuck)} would do that." if stuck else ""
        warn(f"in {name}, these detectors never fire: {_named(inversion.rates == 0)}.{cause}")
    noisy = inversion.nearly_saturated | inversion.inverted
    if noisy.any():
        message = f"in {name}, these detectors fire about half the time or more: {_named(noisy)}."
        if dead:
            message += f" Errors that are about as likely as not on {listing(dead)} would do that."
        if inversion.nearly_saturated.any():
            message += f" {remedy}"
        if inversion.inverted.any():
            message += " Where one fires more often than not, the model has an error that is likelier than not."
        warn(message)


def _named(chosen: Array) -> str:
    return listing((f"D{detector}" for detector in np.flatnonzero(chosen)), _NAMED_DETECTORS)


def check_joinable(experiments: Sequence[Experiment]) -> None:
    """Shots of one circuit are joined as if from one run. That needs them to be different shots of a like device."""
    for a, b in itertools.combinations(experiments, 2):
        same = recording_of(a).dets.fingerprint() == recording_of(b).dets.fingerprint()
        if same and _events_per_shot(a).any():
            raise InputError(f"{a.name} and {b.name} hold the same shots, which would be counted twice.")
    for a, b in itertools.pairwise(experiments):
        x = _events_per_shot(a)
        y = _events_per_shot(b)
        noise = np.sqrt(x.var() / len(x) + y.var() / len(y))
        if abs(x.mean() - y.mean()) > max(_LIKE_DEVICES * x.mean(), _DIFFERENT_SIGMAS * noise):
            warn(
                f"{a.name} has {x.mean():.3g} detection events a shot and {b.name} has {y.mean():.3g}, so one model "
                "fits neither. Learn them apart, or with --drift."
            )


def _events_per_shot(experiment: Experiment) -> Array:
    return np.asarray(np.bitwise_count(experiment[:_SAMPLE].detection_events()).sum(axis=1))
