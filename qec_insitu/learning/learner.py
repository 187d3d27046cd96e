"""Learns detector error models from detection events alone: count, invert, pool, check."""

import itertools
from collections.abc import Iterable, Sequence

import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, blueprint_of, checked_experiments, identity_of, recording_of
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.stim_files import Structure
from qec_insitu.errors import InputError
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike
from qec_insitu.learning import discovery
from qec_insitu.learning.cautions import check_joinable, warn_of_shots
from qec_insitu.learning.counting import Counter
from qec_insitu.learning.damage.silence import stuck_qubits
from qec_insitu.learning.drift import Timeline, find_changes
from qec_insitu.learning.evidence import METHODS, MOMENTS, Evidence, Fitted, Fitting, fit_evidence
from qec_insitu.learning.findings import Findings, PlainClasses, StretchModel
from qec_insitu.learning.learned import LearnedModel
from qec_insitu.learning.moments import Moments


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
            plain inversion, clipped to valid probabilities.
        discover: Whether to add the mechanisms that the given model lacks.
        drift: Whether to find the shots at which the device changed, and a model for each stretch between them.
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

    The shots of equal circuits are joined. Other circuits pool the faults that they have in common, found by their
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
        check_joinable(group)
    if drift and not all(recording_of(run).dets.ordered for group in groups for run in group):
        raise InputError("counts have no order in time, so drift cannot be found in them.")

    job = (
        None if resume is None else ([list(map(identity_of, group)) for group in groups], method, pool, discover, drift)
    )
    with Journal(resume, job, seed=0) as journal:
        return _learn(groups, Fitting(method, pool, Counter(workers, journal)), discover=discover, drift=drift)


def _learn(
    groups: Sequence[Sequence[Experiment]], fitting: Fitting, *, discover: bool, drift: bool
) -> list[LearnedModel]:
    counter = fitting.counter
    circuits = [_counted(group, thorough=discover, counter=counter) for group in groups]
    if discover:  # It reads the moments' residuals, whichever method has the last word.
        by_moments = fit_evidence(circuits, fitting._replace(method=MOMENTS))
        circuits = [_with_discoveries(*pair, counter) for pair in zip(circuits, by_moments, strict=True)]
    models = fit_evidence(circuits, fitting)
    return [_result(*each, fitting, drift=drift) for each in zip(groups, circuits, models, strict=True)]


def _result(
    group: Sequence[Experiment], evidence: Evidence, fitted: Fitted, fitting: Fitting, *, drift: bool
) -> LearnedModel:
    name = " + ".join(run.name for run in group)
    whole = evidence.whole
    dead = _dead_qubits(group[0].circuit, evidence)
    stuck = _stuck_qubits(group[0].circuit, evidence)
    warn_of_shots(name, whole.inversion, dead, stuck)
    if drift:
        timeline = find_changes(whole.shots, whole.layout, fitting.counter)
    else:
        timeline = Timeline.of(whole.inversion.parities.blocks, whole.shots.width, ordered=whole.shots.ordered)
    findings = Findings(
        structure=group[0].circuit,
        fingerprint=" ".join(recording_of(run).dets.fingerprint() for run in group),
        mechanisms=whole.mechanisms,
        discovered=len(whole.mechanisms) - len(blueprint_of(group[0]).mechanisms),
        layout=whole.layout,
        method=fitted.method,
        model=fitted.model,
        group=fitted.group,
        plain=PlainClasses.of(evidence),
        dead=dead,
        stuck=stuck,
        check=fitted.check,
        has_background=bool(whole.background.shared.any()),
        timeline=timeline,
        stretches=_stretches(whole, fitted.model.value, timeline.change_points, fitting),
    )
    return LearnedModel(name, whole.shots.count, findings)


def _dead_qubits(structure: Structure, evidence: Evidence) -> tuple[str, ...]:
    if evidence.saturation is None or not isinstance(structure, stim.Circuit):
        return ()
    from qec_insitu.learning.damage.blame import dead_qubits  # It loads SciPy.

    return tuple(dead_qubits(structure, [evidence.whole.mechanisms.sets[m] for m in evidence.saturation.random]))


def _stuck_qubits(structure: Structure, evidence: Evidence) -> tuple[str, ...]:
    if not evidence.silent.any() or not isinstance(structure, stim.Circuit):
        return ()
    return tuple(stuck_qubits(structure, evidence.silent, evidence.whole.inversion.rates))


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


def _counted(group: Sequence[Experiment], *, thorough: bool, counter: Counter) -> Evidence:
    blueprint = blueprint_of(group[0])
    shots = Shots.joined([recording_of(run).dets for run in group])
    return Evidence.of(blueprint.mechanisms, blueprint.layout, shots, thorough=thorough, counter=counter)


def _with_discoveries(evidence: Evidence, fitted: Fitted, counter: Counter) -> Evidence:
    """Counted again with the mechanisms that it lacks, or itself if it lacks none."""
    whole = evidence.whole
    extended = discovery.discover(whole, fitted.model, fitted.check, counter)
    if len(extended) == len(whole.mechanisms):
        return evidence
    return Evidence.of(extended, whole.layout, whole.shots, thorough=True, counter=counter)


def _stretches(
    whole: Moments, attenuation: Array, changes: Sequence[int], fitting: Fitting
) -> tuple[StretchModel, ...]:
    """Each stretch's model, pooled toward the whole run's."""
    if not changes:
        return ()
    stretches = []
    for start, stop in itertools.pairwise([0, *changes, whole.shots.count]):
        part = Evidence.of(
            whole.mechanisms, whole.layout, whole.shots[start:stop], thorough=False, counter=fitting.counter
        )
        (fitted,) = fit_evidence([part.with_prior(attenuation)], fitting)
        stretches.append(StretchModel(part.whole.mechanisms, fitted.model.value, fitted.method, fitted.check.passed))
    return tuple(stretches)
