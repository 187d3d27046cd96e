"""What a user should hear about an experiment's shots before trusting a model of them."""

import itertools
from collections.abc import Sequence

import numpy as np

from qec_insitu.data.shots.experiment import Experiment, recording_of
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.learning.inversion import Inversion

_FEW_SHOTS = 2000
_SAMPLE = 2**14


def warn_of_shots(name: str, mechanisms: Mechanisms, inversion: Inversion) -> None:
    if inversion.shots < _FEW_SHOTS:
        warn(f"{name} has only {inversion.shots:,} shots: error bars are wide, and much is taken from the given model.")
    if (silent := np.flatnonzero(inversion.rates == 0)).size:
        warn(f"in {name}, these detectors never fire: {listing((f'D{d}' for d in silent), 20)}.")
    if (saturated := np.flatnonzero(inversion.saturated)).size:
        warn(
            f"in {name}, these detectors fire about half the time or more: {listing((f'D{d}' for d in saturated), 20)}."
            " The mechanisms that touch them cannot be learned, and are guessed from the rest."
        )
    # The given pairs, at the level of noise that the detectors show. Scrambled bits keep the level and lose the pairs.
    level = 2 * inversion.rates.sum() / max(mechanisms.given @ mechanisms.weight, 1e-300)
    expected = np.where((mechanisms.weight == 2) & ~inversion.blind, level * mechanisms.given, 0)
    telling = expected > 4 * np.sqrt(np.maximum(inversion.variance, 2 * expected / inversion.shots))
    if (
        telling.sum() >= 4
        and expected[telling & (inversion.estimate < expected / 20)].sum() > expected[telling].sum() / 2
    ):
        warn(
            f"in {name}, most pairs of detectors that should fire together do not. Are the shots of another circuit, "
            "in another order of bits or registers, or with their observables appended?"
        )


def check_joinable(experiments: Sequence[Experiment]) -> None:
    """Shots of one circuit are joined as if from one run. That needs them to be different shots of a like device."""
    for a, b in itertools.combinations(experiments, 2):
        if (
            recording_of(a).dets.fingerprint() == recording_of(b).dets.fingerprint()
            and a[:_SAMPLE].detection_events().any()
        ):
            raise InputError(f"{a.name} and {b.name} hold the same shots, which would be counted twice.")
    for a, b in itertools.pairwise(experiments):
        x, y = (np.bitwise_count(run[:_SAMPLE].detection_events()).sum(axis=1) for run in (a, b))
        if abs(x.mean() - y.mean()) > max(0.1 * x.mean(), 5 * np.sqrt(x.var() / len(x) + y.var() / len(y))):
            warn(
                f"{a.name} has {x.mean():.3g} detection events a shot and {b.name} has {y.mean():.3g}, so one model "
                "fits neither. Learn them apart, or with --drift."
            )
