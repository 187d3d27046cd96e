"""Learns detector error models from detection events alone: count, invert, pool, check."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, as_experiments, recording_of
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.layout import layout_of
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.errors import InputError
from qec_insitu.files.outputs import PathLike
from qec_insitu.learning import discovery
from qec_insitu.learning.cautions import check_joinable, warn_of_shots
from qec_insitu.learning.check import check
from qec_insitu.learning.drift import Timeline, find_changes
from qec_insitu.learning.findings import Findings
from qec_insitu.learning.learned import LearnedModel
from qec_insitu.learning.moments import Moments, fit_moments
from qec_insitu.learning.pooling.hierarchy import Attenuations


def learn(
    experiment: Experiment | PathLike,
    *,
    pool: bool = True,
    discover: bool = False,
    drift: bool = False,
    workers: parallel.Workers = None,
) -> LearnedModel:
    """Learns the probability of every mechanism of the experiment's model. Logical outcomes are never used.

    A mechanism is a set of detectors that some error flips. The mechanisms come from the circuit's noise, or from
    standard noise on every operation if the circuit has none.

    Args:
        experiment: The shots and their circuit, or the name of their folder.
        pool: Whether to share information between rounds and neighbours, as far as the data support. False gives the
            plain inversion, clipped to valid probabilities.
        discover: Whether to add the mechanisms that the given model lacks.
        drift: Whether to find the shots at which the device changed, and a model for each stretch between them.
        workers: A number of threads, or an executor. By default, a thread for each core.

    Returns:
        Each mechanism's probability in one shot, with its standard error, and what the model fails to explain.

    Raises:
        InputError: The files cannot be read or do not fit the circuit, no error flips a detector, or `drift` was
            asked of counts, which have no order.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:3", qi.Flips(p=0.05), rounds=2, noise=0.01)
        >>> learned = qi.learn(qi.sample_circuit(memory, shots=10**5, seed=1))
        >>> learned.dem.num_detectors, list(learned.table.columns)
        (6, ['detectors', 'probability', 'stderr', 'given'])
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
    """Learns several experiments on one device, so that each gains from the others.

    The shots of equal circuits are joined. Other circuits pool the faults that they have in common, found by their
    detectors' coordinates.

    Args:
        experiments: Experiments or their folders, or one folder that holds such folders.
        pool: As for `learn`.
        discover: As for `learn`.
        drift: As for `learn`.
        workers: As for `learn`.

    Returns:
        A model for each different circuit, in the order given.

    Raises:
        InputError: As for `learn`, or two of the experiments hold the same shots.
    """
    groups = _by_circuit(as_experiments(experiments))
    for group in groups:
        check_joinable(group)
    if drift and not all(recording_of(run).dets.ordered for group in groups for run in group):
        raise InputError("counts have no order in time, so drift cannot be found in them.")

    given = [_counted(group, thorough=discover, workers=workers) for group in groups]
    circuits = given
    models = fit_moments(circuits, pool=pool)
    if discover:
        circuits = [_with_discoveries(moments, model, workers) for moments, model in zip(given, models, strict=True)]
        if circuits != given:
            models = fit_moments(circuits, pool=pool)

    results = []
    for group, before, moments, model in zip(groups, given, circuits, models, strict=True):
        name = " + ".join(run.name for run in group)
        inversion = moments.inversion
        warn_of_shots(name, moments.mechanisms, inversion)
        if drift:
            timeline = find_changes(moments.shots, moments.layout, workers)
        else:
            timeline = Timeline.of(inversion.parities, moments.shots)
        findings = Findings(
            structure=group[0].circuit,
            fingerprint=" ".join(recording_of(run).dets.fingerprint() for run in group),
            mechanisms=moments.mechanisms,
            discovered=len(moments.mechanisms) - len(before.mechanisms),
            layout=moments.layout,
            model=model,
            plain_attenuation=inversion.estimate,
            plain_variance=np.where(inversion.blind, np.inf, inversion.variance),
            check=check(inversion, model),
            timeline=timeline,
            stretches=_stretches(moments, model.value, timeline.change_points, pool, workers),
        )
        results.append(LearnedModel(name, moments.shots.count, findings))
    return results


def _by_circuit(experiments: Iterable[Experiment]) -> list[list[Experiment]]:
    """Circuits can be compared, but not hashed."""
    groups: list[list[Experiment]] = []
    for experiment in experiments:
        for group in groups:
            if group[0].circuit == experiment.circuit:
                group.append(experiment)
                break
        else:
            groups.append([experiment])
    return groups


def _counted(group: Sequence[Experiment], *, thorough: bool, workers: parallel.Workers) -> Moments:
    mechanisms = Mechanisms.of(group[0].circuit)
    shots = Shots.joined([recording_of(run).dets for run in group])
    return Moments.of(mechanisms, layout_of(mechanisms), shots, thorough=thorough, workers=workers)


def _with_discoveries(moments: Moments, model: Attenuations, workers: parallel.Workers) -> Moments:
    """Counted again with the mechanisms that it lacks, or itself if it lacks none."""
    extended = discovery.discover(moments, check(moments.inversion, model), workers)
    if len(extended) == len(moments.mechanisms):
        return moments
    return Moments.of(extended, moments.layout, moments.shots, thorough=True, workers=workers)


def _stretches(
    whole: Moments, attenuation: Array, changes: Sequence[int], pool: bool, workers: parallel.Workers
) -> tuple[Array, ...]:
    """Each stretch's attenuations, pooled toward the whole run's."""
    if not changes:
        return ()
    stretches = []
    for start, stop in itertools.pairwise([0, *changes, whole.shots.count]):
        part = Moments.of(whole.mechanisms, whole.layout, whole.shots[start:stop], thorough=False, workers=workers)
        (model,) = fit_moments([replace(part, prior=attenuation)], pool=pool)
        stretches.append(model.value)
    return tuple(stretches)
