"""Each qubit's ω and γ from noisy circuits, while the gate and measurement noise is unknown."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import stim
from scipy.special import chdtrc

from qec_insitu import parallel
from qec_insitu.arrays import connected
from qec_insitu.channels.estimate.fitting.idle_qubits import IdleAttenuations, IdleObjective, measure_idle_attenuations
from qec_insitu.channels.estimate.optimize.priors import Priors, as_prior
from qec_insitu.channels.estimate.optimize.search import maximize_globally
from qec_insitu.channels.estimate.optimize.solution import Solution, solve
from qec_insitu.channels.estimate.optimize.space import ParameterSpace
from qec_insitu.channels.estimate.result import Fit, FitDetails, with_undetermined
from qec_insitu.channels.estimate.validation import ALPHA
from qec_insitu.channels.model.channels import Channel, as_channel, is_like_bitflip
from qec_insitu.channels.model.settings import Settings, as_columns, as_controls, marked_settings
from qec_insitu.data.shots.experiment import Experiment, checked_experiments
from qec_insitu.dem.instructions import marked_qubits
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.outputs import PathLike

_CHI2_ALLOWANCE = 1.25
"""The variances are estimates themselves, which widens χ². More gives fewer false alarms, and misses more misfits."""
_ALTERNATIVES_PER_GROUP = 4
_ROUNDING = 1e-12


class _QubitGroup(NamedTuple):
    """Qubits that share no mechanism with the others, and so are fitted apart from them."""

    objective: IdleObjective
    solution: Solution


class _DegeneratePair(NamedTuple):
    """Two qubits whose flips give the same syndrome, by their Stim index."""

    first: int
    second: int
    swappable: bool
    """Whether their controls vary alike, so that nothing says which has which ω."""


def fit_memory(
    experiments: Iterable[Experiment | PathLike] | PathLike,
    channel: Channel | str = "bitflip",
    *,
    per_qubit: bool = False,
    priors: Priors | None = None,
    workers: parallel.Workers = None,
) -> Fit:
    """Estimates the channel at a circuit's I[idle] marks, from experiments that differ in their controls.

    The noise of the gates and measurements may be unknown, but must be the same in all the experiments. It warns if
    the channel does not fit. Time is in the unit of the controls' tau: omega comes out in radians per that unit, and
    gamma per that unit.

    Args:
        experiments: `Experiment`s or their folders, or a folder of such folders. Each needs its circuit and controls.
        channel: A `BitFlip`, or its name. The values that it sets are held fixed.
        per_qubit: Give each qubit its own parameters, named by its Stim index. Two qubits that flip the same detectors
            share a summed gamma.
        priors: By parameter: a `Normal`, a `Uniform`, or text such as "normal:1,0.1". They only choose among equally
            good solutions.
        workers: How many workers count the shots, or an executor, or None for a worker on each core.

    Returns:
        The estimates with their errors, what the circuit and the controls leave open, and the cancelling controls.

    Raises:
        InputError: The channel is not bitflip or leaves nothing to estimate, an experiment lacks its circuit or its
            tau, the circuits differ, a counter-rotation is not about x, or no detector sees a marked qubit.

    Examples:
        >>> from qec_insitu import BitFlip, sample_memory
        >>> controls = {"tau": [0.3, 0.8], "omega_c": [0.3, 1, 1.7]}
        >>> truth = BitFlip(omega=1, gamma=0.01)
        >>> runs = sample_memory("repetition:3", truth, **controls, rounds=3, noise=0.004, shots=10_000, seed=1)
        >>> round(fit_memory(runs, workers=1).parameters["omega"].value, 1)
        1.0
    """
    runs = checked_experiments(experiments)
    channel = as_channel(channel)
    if not is_like_bitflip(channel):
        raise InputError(f"from experiments, only bitflip can be fitted, not {channel.name}.")
    circuit = _common_circuit(runs)
    marked = marked_qubits(circuit)
    settings = _settings_of(runs, marked, channel)
    measured = measure_idle_attenuations(runs, circuit, marked, settings, workers)

    share_a_mechanism = measured.flips.T @ measured.flips > 0
    members = connected(share_a_mechanism) if per_qubit else [np.arange(len(marked))]
    objectives = [IdleObjective(measured, qubits, channel, per_qubit, priors) for qubits in members]
    names, families, _ = _parameters(objectives)
    _check_parameters(names, families, channel, priors)
    groups = [_QubitGroup(objective, solve(objective, maximize_globally(objective))) for objective in objectives]

    chi2 = -2 * sum(group.solution.log_likelihood for group in groups)
    freedom = int((measured.weight > 0).sum()) - len(names)
    p_value = float(chdtrc(freedom, chi2 / _CHI2_ALLOWANCE)) if freedom > 0 else None
    if p_value is not None and p_value < ALPHA:
        warn(
            f"{channel.name} does not fit these experiments: χ² = {chi2:,.0f} for {freedom}. Do the qubits differ "
            "(--per_qubit), or did other noise change between them?"
        )
    return _as_fit(groups, measured, channel, per_qubit, priors, shots=sum(run.shots for run in runs), p_value=p_value)


def _common_circuit(runs: Sequence[Experiment]) -> stim.Circuit:
    for run in runs:
        if not isinstance(run.circuit, stim.Circuit):
            raise InputError(f"{run.name} has no circuit, and so no marks that say where the channel acts.")
        if "tau" not in (run.controls or {}):
            raise InputError(f'{run.name} needs a controls.json with its round length: {{"tau": 0.6, "omega_c": 0.7}}.')
        if run.circuit.without_noise() != runs[0].circuit.without_noise():
            raise InputError(f"{runs[0].name} and {run.name} have different circuits. Only their noise may differ.")
    return runs[0].circuit


def _settings_of(runs: Sequence[Experiment], marked: list[int], channel: Channel) -> Settings:
    settings = Settings.join([marked_settings(as_columns(run.controls or {}), marked, run.name) for run in runs])
    about_y_or_z = settings.acting_on(channel, len(marked)).omega_c[..., 1:]
    if about_y_or_z.any():
        raise InputError("from experiments, only counter-rotations about x can be fitted.")
    return settings


def _parameters(objectives: Sequence[IdleObjective]) -> tuple[list[Any], ...]:
    """The names, the families and the terms of all their parameters."""
    spaces = [objective.space for objective in objectives]
    rows = (row for space in spaces for row in zip(space.names, space.families, space.terms, strict=True))
    return tuple(map(list, zip(*rows, strict=True)))


def _check_parameters(names: Sequence[str], families: Sequence[str], channel: Channel, priors: Priors | None) -> None:
    if set(families).isdisjoint(channel.parameters):
        raise InputError(f"every parameter of {channel.name} is set, so there is nothing to estimate.")
    if strays := set(priors or ()) - set(names) - set(families):
        raise InputError(
            f"there is a prior on {listing(sorted(strays))}, which is not among the parameters to estimate."
        )


def _as_fit(
    groups: Sequence[_QubitGroup],
    measured: IdleAttenuations,
    channel: Channel,
    per_qubit: bool,
    priors: Priors | None,
    shots: int,
    p_value: float | None,
) -> Fit:
    solutions = [group.solution for group in groups]
    names, families, terms = _parameters([group.objective for group in groups])
    # Every ω, then every γ, and none of the floors.
    shown = [index for kind in channel.parameters for index, family in enumerate(families) if family == kind]
    names, families, terms = ([each[index] for index in shown] for each in (names, families, terms))
    undetermined = np.concatenate([solution.undetermined for solution in solutions])[shown]
    covariance = scipy.linalg.block_diag(*(solution.covariance for solution in solutions))[np.ix_(shown, shown)]
    degenerate = _degenerate_pairs(measured) if per_qubit else []
    details = FitDetails(
        space=ParameterSpace(names, terms, None, measured.settings, families),
        values=np.concatenate([solution.point for solution in solutions])[shown],
        covariance=with_undetermined(covariance, undetermined),
        remarks=_remarks(measured, degenerate, bool(undetermined.any())),
        p_value=p_value,
        left_open="which qubit has which ω",
    )
    return Fit(
        details,
        method="mle",
        rounds=shots,
        unit="shots",
        identifiable=not undetermined.any() and not any(pair.swappable for pair in degenerate),
        alternatives=[rotations for group in groups for rotations in _other_rotations(group)],
        priors={name: str(as_prior(prior)) for name, prior in (priors or {}).items()},
        controls=_controls_for_next_run(groups, measured, per_qubit),
    )


def _other_rotations(group: _QubitGroup) -> list[dict[str, float]]:
    space = group.objective.space
    rotations = [name for name, term in zip(space.names, space.terms, strict=True) if term.is_rotation]
    others = [space.named(other) for other in group.solution.alternatives[:_ALTERNATIVES_PER_GROUP]]
    return [{name: other[name] for name in rotations} for other in others]


def _controls_for_next_run(
    groups: Sequence[_QubitGroup], measured: IdleAttenuations, per_qubit: bool
) -> dict[str, Any]:
    """Rounds of the median length, with the rotation cancelled."""
    rotation = np.zeros((len(measured.marked), 3))
    for objective, solution in groups:
        (omega,), _ = objective.rates(solution.point[None])
        rotation[objective.qubits, 0] = omega
    if not per_qubit:
        rotation = rotation[:1]
    tau = np.median(measured.settings.tau)
    return as_controls(Settings(np.array([tau]), rotation[None]), measured.marked)


def _degenerate_pairs(measured: IdleAttenuations) -> list[_DegeneratePair]:
    about_x = measured.settings.omega_c[..., 0]
    controls = np.broadcast_to(about_x, (len(about_x), len(measured.marked)))  # [setting, qubit]
    seen = np.flatnonzero(measured.flips.any(axis=0))
    pairs = []
    for first, second in itertools.combinations(seen, 2):
        if np.array_equal(measured.flips[:, first], measured.flips[:, second]):
            vary_alike = np.ptp(controls[:, first] - controls[:, second]) <= _ROUNDING * abs(controls).max()
            pairs.append(_DegeneratePair(measured.marked[first], measured.marked[second], swappable=bool(vary_alike)))
    return pairs


def _remarks(measured: IdleAttenuations, degenerate: Sequence[_DegeneratePair], undetermined: bool) -> tuple[str, ...]:
    """What the circuit and the controls leave open."""
    remarks = []
    unseen = [measured.marked[qubit] for qubit in np.flatnonzero(~measured.flips.any(axis=0))]
    if unseen:
        remarks.append(f"No detector sees a flip of qubit {listing(unseen)}.")
    for pair in degenerate:
        remark = f"Qubits {pair.first} and {pair.second} give the same syndrome, so their γ is a sum."
        if pair.swappable:
            remark += " Their ω may be swapped: controls that vary differently for each would separate them."
        remarks.append(remark)
    if undetermined:
        remarks.append(
            "γ needs two or more round lengths to stand out from the gates' noise, and ω two or more omega_c."
        )
    return tuple(remarks)
