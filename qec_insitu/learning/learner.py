"""Learns detector error models from detection events alone: count, invert, pool, check."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, checked_experiments, identity_of, recording_of, structure_of
from qec_insitu.data.shots.packed import Shots
from qec_insitu.errors import InputError, gathering_warnings, listing, warn
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike
from qec_insitu.learning import discovery
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.drift import Timeline, are_unlike, by_site_and_in_all, find_changes, large_changes
from qec_insitu.learning.fitting import (
    CircuitFit,
    FitState,
    SegmentModel,
    SufficientStatistics,
)
from qec_insitu.learning.inversion import Inversion
from qec_insitu.learning.learned import LearnedModel
from qec_insitu.learning.methods import METHODS, MOMENTS, FitOptions, fit_circuits
from qec_insitu.learning.misfit import Misfit
from qec_insitu.learning.moments import Moments

_FEW_SHOTS = 2000
"""Below this, an error of probability 0.001 is seen about twice."""
_NAMED_DETECTORS = 20
_SAMPLE = 2**14
"""The shots by which two runs are compared."""
_MOST_SAMPLED_BITS = 2**22
"""Fewer shots are taken of a wide circuit."""
_WHAT_CHANGED = "`changes` says which operations differ."
_THROUGH_PRODUCTS = "Errors near them are learned through their products, where those carry any signal."


def learn(
    experiment: Experiment | PathLike,
    *,
    method: str = "auto",
    pool: bool = True,
    discover: bool = False,
    drift: bool = False,
    workers: parallel.Workers = None,
    resume: PathLike | None = None,
) -> LearnedModel:
    """Learns the probability of every mechanism of the experiment's model. Logical outcomes are never used.

    A mechanism is a set of detectors that some error flips. The mechanisms come from the circuit's noise, or from
    standard noise on every operation if the circuit has none.

    Args:
        experiment: The shots and their circuit, or the name of their folder.
        method: "moments" inverts the detectors' parities, at once. "likelihood" goes on from there to the maximum
            likelihood of small windows of detectors. It takes seconds or minutes, and suits the decoder `best`.
            "auto" goes on only where the moments' model fails its check against the shots, as on most hardware.
        pool: Whether to share information between rounds and neighbours, as far as the data support. False gives the
            unpooled inversion, clipped to valid probabilities.
        discover: Whether to add the mechanisms that the given model lacks.
        drift: Whether to find the shots at which the device changed, and a model for each segment between them.
        workers: A number of threads, or an executor. By default, a thread for each core. A cluster's workers read
            their own shots from a b8 file of detection events, if they see it under the same name.
        resume: The name of the file that the model is meant for. A long count is then saved beside it now and then, in
            hidden files, and the same call takes up where a stopped one was.

    Returns:
        Each mechanism's probability in one shot, with its standard error, and what the model fails to explain.

    Raises:
        InputError: The files cannot be read or do not fit the circuit, no error flips a detector, the method is
            unknown, or `drift` was asked of counts, which have no order.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:3", qi.Flips(p=0.05), rounds=2, noise=0.01)
        >>> learned = qi.learn(qi.sample_circuit(memory, shots=10**5, seed=1))
        >>> learned.dem.num_detectors, list(learned.table.columns)
        (6, ['detectors', 'probability', 'stderr', 'given'])
    """
    one = experiment if isinstance(experiment, Experiment) else Experiment.from_folder(experiment)
    return learn_together(
        [one], method=method, pool=pool, discover=discover, drift=drift, workers=workers, resume=resume
    )[0]


def learn_together(
    experiments: Iterable[Experiment | PathLike] | PathLike,
    *,
    method: str = "auto",
    pool: bool = True,
    discover: bool = False,
    drift: bool = False,
    workers: parallel.Workers = None,
    resume: PathLike | None = None,
) -> list[LearnedModel]:
    """Learns several experiments on one device, so that each gains from the others.

    The shots of equal circuits are joined. Other circuits pool the errors that they have in common, found by their
    detectors' coordinates.

    Args:
        experiments: Experiments or their folders, or one folder that holds such folders.
        method: As for `learn`.
        pool: As for `learn`.
        discover: As for `learn`.
        drift: As for `learn`.
        workers: As for `learn`.
        resume: As for `learn`.

    Returns:
        A model for each different circuit, in the order given.

    Raises:
        InputError: As for `learn`, or two of the experiments hold the same shots.
    """
    if method not in METHODS:
        raise InputError(f"{method!r} is no method. Choose from {', '.join(METHODS)}.")
    groups = _by_circuit(checked_experiments(experiments))
    for group in groups:
        _check_joinable(group)
    if drift and not all(recording_of(run).dets.ordered for group in groups for run in group):
        raise InputError("counts have no order in time, so drift cannot be found in them.")

    job = (
        None if resume is None else ([list(map(identity_of, group)) for group in groups], method, pool, discover, drift)
    )
    with Journal(resume, job, seed=0) as journal, gathering_warnings(group[0].name for group in groups):
        return _learn(groups, FitOptions(method, pool, ShotCounter(workers, journal)), discover=discover, drift=drift)


def _learn(
    groups: Sequence[Sequence[Experiment]], options: FitOptions, *, discover: bool, drift: bool
) -> list[LearnedModel]:
    counter = options.counter
    circuits = [_counted(group, thorough=discover, counter=counter) for group in groups]
    if discover:  # It reads the moments' residuals, whichever method has the last word.
        by_moments = fit_circuits(circuits, options._replace(method=MOMENTS))
        circuits = [_with_discoveries(*pair, counter) for pair in zip(circuits, by_moments, strict=True)]
    circuits = [each.with_operations_of(group[0].circuit) for each, group in zip(circuits, groups, strict=True)]
    models = fit_circuits(circuits, options)
    return [_result(*each, options, drift=drift) for each in zip(groups, circuits, models, strict=True)]


def _result(
    group: Sequence[Experiment], statistics: SufficientStatistics, fit: CircuitFit, options: FitOptions, *, drift: bool
) -> LearnedModel:
    name = " + ".join(run.name for run in group)
    whole = statistics.whole
    fingerprint = " ".join(recording_of(run).dets.fingerprint() for run in group)
    timeline = Timeline.of(whole.inversion.parities.blocks, whole.shots.width, ordered=whole.shots.ordered)
    state = FitState.of(group[0].circuit, fingerprint, statistics, fit, timeline)
    state = replace(state, discovered=len(whole.mechanisms) - len(structure_of(group[0]).mechanisms))
    warn_of_shots(name, whole.inversion, state.dead, state.stuck)
    if drift:
        timeline = find_changes(whole.shots, whole.layout, options.counter)
        segments = _segments(whole, fit.model.value, timeline.change_points, options)
        state = replace(state, timeline=timeline, segments=segments, drifts=bool(segments))
    elif whole.shots.ordered:
        changes = large_changes(whole.inversion.parities.blocks, whole.layout)
        _warn_of_changes(name, group, whole, changes)
        state = replace(state, drifts=bool(changes))
    return LearnedModel(name, whole.shots.count, state)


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


def _counted(group: Sequence[Experiment], *, thorough: bool, counter: ShotCounter) -> SufficientStatistics:
    structure = structure_of(group[0])
    shots = Shots.joined([recording_of(run).dets for run in group])
    return SufficientStatistics.of(structure.mechanisms, structure.layout, shots, thorough=thorough, counter=counter)


def _with_discoveries(statistics: SufficientStatistics, fit: CircuitFit, counter: ShotCounter) -> SufficientStatistics:
    """Counted again with the mechanisms that it lacks, or itself if it lacks none."""
    whole = statistics.whole
    extended = discovery.discover(whole, fit.model, fit.check, counter)
    if len(extended) == len(whole.mechanisms):
        return statistics
    if Misfit.of(fit.check, whole.layout, whole.shots.count).is_diffuse:
        warn(
            "the misfit is diffuse, so the discovered mechanisms only imitate noisy shots, leakage or the like. "
            "They are likely to make decoding worse: compare with a model learned without --discover."
        )
    return SufficientStatistics.of(extended, whole.layout, whole.shots, thorough=True, counter=counter)


def _segments(
    whole: Moments, attenuation: Array, changes: Sequence[int], options: FitOptions
) -> tuple[SegmentModel, ...]:
    """Each segment's model, pooled toward the whole run's."""
    if not changes:
        return ()
    segments = []
    for start, stop in itertools.pairwise([0, *changes, whole.shots.count]):
        part = SufficientStatistics.of(
            whole.mechanisms, whole.layout, whole.shots[start:stop], thorough=False, counter=options.counter
        )
        (fit,) = fit_circuits([part.with_prior(attenuation)], options)
        segments.append(SegmentModel(part.whole.mechanisms, fit.model.value, fit.method, fit.check.passed))
    return tuple(segments)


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


def _check_joinable(experiments: Sequence[Experiment]) -> None:
    """Shots of one circuit are joined as if from one run. That needs them to be different shots of a like device."""
    for a, b in itertools.combinations(experiments, 2):
        same = recording_of(a).dets.fingerprint() == recording_of(b).dets.fingerprint()
        if same and _events_by_site(a).any():
            raise InputError(f"{a.name} and {b.name} hold the same shots, which would be counted twice.")
    for a, b in itertools.pairwise(experiments):
        x, y = _events_by_site(a), _events_by_site(b)
        # The variance of the two together holds even where one has no event.
        variance = np.vstack([x, y]).var(axis=0) * (1 / len(x) + 1 / len(y))
        *at_site, in_all = are_unlike(x.mean(axis=0), y.mean(axis=0), variance)
        if in_all:
            how = f"{a.name} has {x[:, -1].mean():.3g} detection events per shot and {b.name} has {y[:, -1].mean():.3g}"
        elif any(at_site):
            first = np.unique(structure_of(a).layout.site_number, return_index=True)[1][at_site]
            how = f"the stabilizers of {listing(f'D{each}' for each in first)} changed between {a.name} and {b.name}"
        else:
            continue
        warn(f"{how}, so one model fits neither. Learn them apart, or with --drift. {_WHAT_CHANGED}")


def _events_by_site(experiment: Experiment) -> Array:
    """[shot, site and then the total], for shots from all through the run."""
    layout = structure_of(experiment).layout
    most = min(_SAMPLE, _MOST_SAMPLED_BITS // len(layout.site) + 1)
    packed = experiment[:: math.ceil(experiment.shots / most)].detection_events()
    return by_site_and_in_all(np.unpackbits(packed, axis=1, count=len(layout.site), bitorder="little"), layout)


def _warn_of_changes(name: str, group: Sequence[Experiment], whole: Moments, changes: Sequence[int]) -> None:
    """Those within a run. `_check_joinable` has warned of any between runs."""
    blocks = whole.inversion.parities.blocks
    joins = np.cumsum([run.shots for run in group])[:-1]
    within = [shot for shot in changes if (abs(joins - shot) > blocks.shots.max()).all()]
    if within:
        warn(
            f"in {name}, the device changed near shot {listing(within, 3)}, and this model mixes "
            f"the shots before and after. `learn --drift` learns them apart, and {_WHAT_CHANGED}"
        )
