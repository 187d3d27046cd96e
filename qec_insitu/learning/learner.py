"""Learns detector error models from detection events alone: count, invert, pool, check."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, as_experiments, recording_of
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.layout import Layout, kinship, layout_of, translation_keys
from qec_insitu.dem.mechanisms import LARGEST_PROBABILITY, Mechanisms, attenuation
from qec_insitu.errors import InputError, warn
from qec_insitu.files.outputs import PathLike
from qec_insitu.learning import discovery, pooling
from qec_insitu.learning.background import Background
from qec_insitu.learning.cautions import check_joinable, warn_of_shots
from qec_insitu.learning.check import band_for, check
from qec_insitu.learning.drift import Timeline, find_changes
from qec_insitu.learning.inversion import Inversion
from qec_insitu.learning.learned import LearnedModel

_LEVEL_TOLERANCE = 0.1
_SMALLEST = 1e-12
_LARGEST = float(attenuation(np.array(LARGEST_PROBABILITY)))


def learn(
    experiment: Experiment | PathLike,
    *,
    pool: bool = True,
    discover: bool = False,
    drift: bool = False,
    workers: parallel.Workers = None,
) -> LearnedModel:
    """The probability of every mechanism of the experiment's model. Logical outcomes are never used.

    `pool=False` gives the plain inversion, clipped to valid probabilities. `discover` adds the mechanisms that the
    given model lacks, and `drift` finds change points and a model for each stretch between them.
    """
    one = experiment if isinstance(experiment, Experiment) else Experiment.from_folder(experiment)
    return learn_together([one], pool=pool, discover=discover, drift=drift, workers=workers)[0]


def learn_together(
    experiments: Iterable[Experiment | PathLike] | PathLike,
    *,
    pool: bool = True,
    discover: bool = False,
    drift: bool = False,
    workers: parallel.Workers = None,
) -> list[LearnedModel]:
    """Learns several experiments on one device, and gives a model for each different circuit, in order.

    The shots of equal circuits are joined. Other circuits pool the faults that they have in common, found by
    their detectors' coordinates.
    """
    alike: list[list[Experiment]] = []
    for experiment in as_experiments(experiments):
        if (same := next((group for group in alike if group[0].circuit == experiment.circuit), None)) is None:
            alike.append(same := [])
        same.append(experiment)
    for group in alike:
        check_joinable(group)
    shots = [Shots.joined([recording_of(experiment).dets for experiment in group]) for group in alike]
    if drift and not all(part.ordered for part in shots):
        raise InputError("counts have no order in time, so drift cannot be found in them.")
    given = [Mechanisms.of(group[0].circuit) for group in alike]
    runs = [_Run.of(m, layout_of(m), s, discover, workers) for m, s in zip(given, shots, strict=True)]
    fits = _fit(_levelled(runs), pool)
    if discover:
        extended = [_extended(run, fit, workers) for run, fit in zip(runs, fits, strict=True)]
        if any(new is not old for new, old in zip(extended, runs, strict=True)):
            runs, fits = extended, _fit(_levelled(extended), pool)
    models = []
    for group, mechanisms, run, fit in zip(alike, given, runs, fits, strict=True):
        name, inversion = " + ".join(experiment.name for experiment in group), run.inversion
        warn_of_shots(name, run.mechanisms, inversion)
        changes = find_changes(run.shots, run.layout, workers) if drift else Timeline.of(inversion.parities, run.shots)
        models.append(
            LearnedModel(
                name=name,
                shots=run.shots.count,
                _structure=group[0].circuit,
                _fingerprint=" ".join(recording_of(experiment).dets.fingerprint() for experiment in group),
                _mechanisms=run.mechanisms,
                _discovered=len(run.mechanisms) - len(mechanisms),
                _layout=run.layout,
                _attenuation=fit[0],
                _stderr=fit[1],
                _plain=(inversion.estimate, np.where(inversion.blind, np.inf, inversion.variance)),
                _check=check(inversion, *fit),
                _timeline=changes,
                _stretches=_stretches(run, fit[0], changes.change_points, pool, workers),
            )
        )
    return models


@dataclass(frozen=True)
class _Run:
    mechanisms: Mechanisms
    layout: Layout
    shots: Shots
    inversion: Inversion
    background: Background
    prior: Array

    @classmethod
    def of(
        cls, mechanisms: Mechanisms, layout: Layout, shots: Shots, thorough: bool, workers: parallel.Workers
    ) -> "_Run":
        band = band_for(shots.width, thorough=thorough)
        inversion = Inversion.of(shots, mechanisms.detectors, mechanisms.given, band=band, workers=workers)
        background = Background.of(inversion, layout)
        inversion = replace(inversion, background=background.under(mechanisms.detectors))
        # Mechanisms with no given probability start from their own average.
        absent = mechanisms.given <= 0
        typical = max(inversion.estimate[absent].mean(), 1 / shots.count) if absent.any() else 0
        return cls(mechanisms, layout, shots, inversion, background, np.where(absent, typical, mechanisms.given))


def _extended(run: _Run, fit: tuple[Array, Array], workers: parallel.Workers) -> _Run:
    """The run with the mechanisms that it lacks, or itself if it lacks none."""
    found = discovery.discover(run.mechanisms, run.shots, check(run.inversion, *fit), run.background, workers)
    return _Run.of(found, run.layout, run.shots, True, workers) if len(found) > len(run.mechanisms) else run


def _levelled(runs: list[_Run]) -> list[_Run]:
    """Where experiments differ plainly in their level of noise, each gets its own, and they share only its pattern."""
    seen = np.array(
        [(run.inversion.estimate.sum() / run.prior.sum(), run.prior.sum() * run.shots.count) for run in runs]
    )
    levels, exposure = np.maximum(seen[:, 0], _SMALLEST), seen[:, 1]
    if np.ptp(np.log(levels)) < max(_LEVEL_TOLERANCE, 10 / np.sqrt((levels * exposure).min())):
        return runs
    warn(
        f"the experiments' noise differs by a factor of {levels.max() / levels.min():.2g}, so only its pattern is "
        "pooled."
    )
    return [replace(run, prior=run.prior * level) for run, level in zip(runs, levels, strict=True)]


def _fit(runs: Sequence[_Run], pool: bool) -> list[tuple[Array, Array]]:
    """Each run's attenuations and their standard errors."""
    columns = [
        (
            run.inversion.estimate,
            run.inversion.variance,
            np.where(run.inversion.blind, 0, run.shots.count),
            np.maximum(run.prior, _SMALLEST),
            translation_keys(run.mechanisms, run.layout),
            run.mechanisms.weight,
            kinship(run.mechanisms, run.layout),
        )
        for run in runs
    ]
    estimate, variance, shots, prior, group, weight, kin = map(np.concatenate, zip(*columns, strict=True))
    if pool:
        estimate, stderr = pooling.pool(estimate, variance, shots, prior, group, weight, kin)
    else:
        stderr = np.sqrt(np.maximum(variance, 4 / np.maximum(shots, 1) ** 2))
    # What touches a saturated detector is a guess. Unless the given model expects that, its own mechanism takes it.
    expected = np.concatenate([_expects_saturation(run) for run in runs])
    blind, estimate = shots == 0, np.clip(estimate, _SMALLEST, _LARGEST)
    estimate[blind & (weight == 1)] = _LARGEST
    estimate[blind & expected] = np.minimum(prior[blind & expected], _LARGEST)
    stderr = np.where(blind, estimate, np.minimum(stderr, _LARGEST))
    cuts = np.cumsum([len(run.mechanisms) for run in runs])[:-1]
    return list(zip(np.split(estimate, cuts), np.split(stderr, cuts), strict=True))


def _expects_saturation(run: _Run) -> Array:
    detectors, blind = run.mechanisms.detectors + 1, run.inversion.blind
    total = np.bincount(detectors[blind].ravel(), np.repeat(run.prior[blind], detectors.shape[1]), run.shots.width + 1)
    return np.asarray(((total[detectors] > 2) & (detectors > 0)).any(axis=1))  # It would fire 43% of the time.


def _stretches(
    run: _Run, whole: Array, changes: Sequence[int], pool: bool, workers: parallel.Workers
) -> tuple[Array, ...]:
    """Each stretch's attenuations, pooled toward the whole run's."""
    fits = []
    for start, stop in itertools.pairwise([0, *changes, run.shots.count]) if changes else ():
        part = _Run.of(run.mechanisms, run.layout, run.shots[start:stop], False, workers)
        fits += _fit([replace(part, prior=whole)], pool)
    return tuple(estimate for estimate, _ in fits)
