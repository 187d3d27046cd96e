"""What a user should hear about an experiment's shots before trusting a model of them."""

import itertools
from collections.abc import Sequence

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, recording_of
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.learning.inversion import Inversion

_FEW_SHOTS = 2000
"""Below this, an error of probability 0.001 is seen about twice."""
_NAMED_DETECTORS = 20
_TELLING_SIGMAS = 4
"""A pair can speak against the shots if it should stand this far above its noise."""
_FEWEST_TELLING = 4
_MISSING = 20
"""A pair is missing if it is this many times weaker than it should be."""
_SAMPLE = 2**14
"""The shots by which two runs are compared."""
_LIKE_DEVICES = 0.1
"""Runs are of like devices if their detection rates are within this share of each other, or within the noise."""
_DIFFERENT_SIGMAS = 5


def warn_of_shots(name: str, mechanisms: Mechanisms, inversion: Inversion) -> None:
    if inversion.shots < _FEW_SHOTS:
        warn(f"{name} has only {inversion.shots:,} shots: error bars are wide, and much is taken from the given model.")
    if (inversion.rates == 0).any():
        warn(f"in {name}, these detectors never fire: {_named(inversion.rates == 0)}.")
    if inversion.saturated.any():
        warn(
            f"in {name}, these detectors fire about half the time or more: {_named(inversion.saturated)}."
            " The mechanisms that touch them cannot be learned, and are guessed from the rest."
        )
    if _pairs_are_missing(mechanisms, inversion):
        warn(
            f"in {name}, most pairs of detectors that should fire together do not. Are the shots of another circuit, "
            "in another order of bits or registers, or with their observables appended?"
        )


def _named(chosen: Array) -> str:
    return listing((f"D{detector}" for detector in np.flatnonzero(chosen)), _NAMED_DETECTORS)


def _pairs_are_missing(mechanisms: Mechanisms, inversion: Inversion) -> bool:
    """Scrambled bits keep the level of noise that the detectors show, and lose the given pairs at that level."""
    level = 2 * inversion.rates.sum() / max(mechanisms.given @ mechanisms.weight, 1e-300)
    expected = np.where((mechanisms.weight == 2) & ~inversion.blind, level * mechanisms.given, 0)
    noise = np.sqrt(np.maximum(inversion.variance, 2 * expected / inversion.shots))
    telling = expected > _TELLING_SIGMAS * noise
    missing = telling & (inversion.estimate < expected / _MISSING)
    return bool(telling.sum() >= _FEWEST_TELLING and expected[missing].sum() > expected[telling].sum() / 2)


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
