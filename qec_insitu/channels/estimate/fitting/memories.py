"""Each qubit's ω and γ from noisy circuits, while the gate and measurement noise is unknown."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import stim
from scipy.special import chdtrc

from qec_insitu import parallel
from qec_insitu.arrays import Array, connected, distinct, sum_by
from qec_insitu.channels.estimate.optimize.objective import Derivatives, Objective, finite_differences, gauss_newton
from qec_insitu.channels.estimate.optimize.priors import Priors, as_prior
from qec_insitu.channels.estimate.optimize.search import maximize_globally
from qec_insitu.channels.estimate.optimize.solution import MleSolution, solve
from qec_insitu.channels.estimate.optimize.space import ParameterSpace, unset_terms
from qec_insitu.channels.estimate.result import Fit, FitDetails, with_undetermined
from qec_insitu.channels.estimate.validation import ALPHA
from qec_insitu.channels.model.channels import Channel, Term, as_channel, is_like_bitflip, physics_of
from qec_insitu.channels.model.settings import Settings, as_columns, as_controls, marked_settings
from qec_insitu.data.shots.experiment import Experiment, checked_experiments, recording_of
from qec_insitu.dem.faults import FaultTable
from qec_insitu.dem.instructions import marked_qubits
from qec_insitu.dem.mechanisms import PADDING, Mechanisms
from qec_insitu.dem.standard_noise import STANDARD_NOISE, with_standard_noise
from qec_insitu.dem.stim_files import error_model
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.outputs import PathLike
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.inversion import Inversion, block_variance

# How idle qubits' ω and γ explain measured attenuations.
#
# An idle qubit under `bitflip` adds 4γτ − ln|cos((ω − ω_c)τ)| to the attenuation of each mechanism that its flip
# causes. The controls move that term, and leave the rest of the mechanism, its floor, alone.


@dataclass(frozen=True)
class _IdleAttenuations:
    """Mechanisms that the same qubits' flips cause form a class, such as one qubit's in every round."""

    marked: list[int]
    """[qubit]: its Stim index."""
    settings: Settings
    """One for each experiment."""
    flips: Array
    """[class, qubit]: how many of that qubit's marks cause each mechanism of the class."""
    attenuation: Array
    """[setting, class]: the mean over its mechanisms."""
    weight: Array
    """[setting, class]: that mean's inverse variance, or 0 where it could not be measured."""


class _Classes(NamedTuple):
    mechanisms: Mechanisms
    """All of the circuit's."""
    members: Array
    """Those that a marked qubit's flip causes."""
    class_of_member: Array
    flips: Array
    """[class, qubit]."""

    @property
    def sizes(self) -> Array:
        return np.bincount(self.class_of_member)

    def mean(self, by_mechanism: Array) -> Array:
        """[class]."""
        return np.asarray(sum_by(self.class_of_member, by_mechanism[self.members], len(self.flips)) / self.sizes)


def _measure_attenuations(
    runs: Sequence[Experiment], circuit: stim.Circuit, marked: list[int], settings: Settings, workers: parallel.Workers
) -> _IdleAttenuations:
    classes = _classes_of(circuit, marked)
    mechanisms = classes.mechanisms
    means = []
    weights = []
    for run in runs:
        inversion = Inversion.of(
            recording_of(run).dets, mechanisms.detectors, mechanisms.given, counter=ShotCounter(workers)
        )
        mean = classes.mean(inversion.estimate)
        variance = block_variance(map(classes.mean, inversion.deviations()), inversion.parities)
        variance = np.maximum(variance, _counting_variance(mean, run.shots) / classes.sizes)
        lost = _near_saturation(classes, inversion)
        if lost.any():
            warn(f"in {run.name}, some detectors fire half the time, so it says nothing of the qubits near them.")
        means.append(mean)
        weights.append(np.where(lost, 0, 1 / variance))
    return _IdleAttenuations(marked, settings, classes.flips, np.array(means), np.array(weights))


def _classes_of(circuit: stim.Circuit, marked: list[int]) -> _Classes:
    # Every error that the circuit might have is in the model, so that none is mistaken for the channel.
    mechanisms = Mechanisms.of(error_model(with_standard_noise(circuit, STANDARD_NOISE)))
    table = FaultTable.of(circuit)
    qubit, wire = np.array(table.wires.marked).T
    mechanism = table.mechanism(mechanisms.detectors, table.wires.flips[2 * wire])
    flips = np.zeros((len(mechanisms), len(marked)))
    np.add.at(flips, (mechanism[mechanism >= 0], np.searchsorted(marked, qubit[mechanism >= 0])), 1)
    members = np.flatnonzero(flips.any(axis=1))
    if not members.size:
        raise InputError("no detector of this circuit sees an X error on a marked qubit.")
    first, class_of_member = distinct(flips[members])
    return _Classes(mechanisms, members, class_of_member, flips[members[first]])


def _counting_variance(attenuations: Array, shots: int) -> Array:
    """The least that one mechanism's attenuation a ≈ 2p can have: Poisson's 2a/shots, for at least one event."""
    one_event = 2 / shots
    return np.asarray(2 * np.maximum(attenuations, one_event) / shots)


def _near_saturation(classes: _Classes, inversion: Inversion) -> Array:
    """[class]. A saturated detector hides its own mechanisms, and spoils those that they are subtracted from."""
    detectors = classes.mechanisms.detectors
    of_hidden_mechanisms = np.setdiff1d(detectors[inversion.blind], [PADDING])
    spoiled = np.isin(detectors, of_hidden_mechanisms).any(axis=1)
    return classes.mean(spoiled.astype(float)) > 0


_LEAST_COSINE = 1e-12
"""Keeps the attenuation finite at a quarter turn."""


class _Rate(NamedTuple):
    """One parameter of the channel."""

    name: str
    family: str
    term: Term
    shares: Array
    """[qubit]: how much of it each qubit has."""


class _IdleObjective(Objective):
    """Weighted least squares for some of the marked qubits. A point holds their ω, their γ, and their classes' floors.

    A floor is held as a rate, its attenuation per typical round, so that it has the bounds and the scale of a γ.
    """

    def __init__(
        self, measured: _IdleAttenuations, qubits: Array, channel: Channel, per_qubit: bool, priors: Priors | None
    ) -> None:
        self.qubits = qubits
        classes = np.flatnonzero(measured.flips[:, qubits].any(axis=1))
        self._flips = measured.flips[np.ix_(classes, qubits)]
        self._attenuation = measured.attenuation[:, classes]
        self._weight = measured.weight[:, classes]
        marks = len(measured.marked)
        self._fixed = np.broadcast_to(physics_of(channel, marks), (marks, len(Term)))[qubits]

        if per_qubit:
            rates = _own_rates(channel, np.array(measured.marked)[qubits], self._flips)
        else:
            rates = [_Rate(name, name, term, np.ones(len(qubits))) for name, term in unset_terms(channel).items()]
        self._shares = np.reshape([rate.shares for rate in rates], (-1, len(qubits)))  # [rate, qubit]
        omega_c = measured.settings.omega_c
        floors = [f"floor {index}" for index in classes]  # With a space, no parameter of a channel has such a name.
        self.space = ParameterSpace(
            names=[rate.name for rate in rates] + floors,
            families=[rate.family for rate in rates] + floors,
            terms=[rate.term for rate in rates] + [Term.RATE_X] * len(classes),
            priors=priors,
            settings=Settings(measured.settings.tau, omega_c[:, qubits % omega_c.shape[1]]),
        )

    def rates(self, points: Array) -> tuple[Array, Array]:
        """ω and γ, each as [point, qubit]."""
        values = points[:, : len(self._shares)]
        is_rotation = self.space.is_rotation[: len(self._shares)]
        omega = self._fixed[:, Term.TURN_X] + (values * is_rotation) @ self._shares
        gamma = self._fixed[:, Term.RATE_X] + (values * ~is_rotation) @ self._shares
        return omega, gamma

    def log_likelihood(self, points: Array) -> Array:
        """−χ²/2."""
        residual = self._attenuation - self._predicted(points)
        return np.asarray(-(residual**2 * self._weight).sum(axis=(1, 2)) / 2)

    def derivatives(self, points: Array) -> Derivatives:
        predicted = finite_differences(self._predicted, points, self.space)
        return gauss_newton(predicted.jacobian, (self._attenuation - predicted.value) * self._weight, self._weight)

    def _predicted(self, points: Array) -> Array:
        """[point, setting, class]: the attenuation."""
        omega, gamma = self.rates(points)
        settings = self.space.settings
        tau = settings.tau[:, None]
        angle = (omega[:, None] - settings.omega_c[..., 0]) * tau  # [point, setting, qubit]
        idle = 4 * gamma[:, None] * tau - np.log(np.maximum(abs(np.cos(angle)), _LEAST_COSINE))
        floors = points[:, None, len(self._shares) :] / self.space.scale[-1]
        return np.asarray(idle @ self._flips.T + floors)


def _own_rates(channel: Channel, stim_indices: Array, flips: Array) -> list[_Rate]:
    """An ω for each qubit. Qubits with the same flips[class, qubit] show only the sum of their γ, and share it."""
    qubits = len(stim_indices)
    never_empty = np.zeros(qubits)
    _, syndrome_of_qubit = distinct(np.column_stack([flips.T, never_empty]))
    rates = []
    for name, term in unset_terms(channel).items():
        group_of_qubit = np.arange(qubits) if term.is_rotation else syndrome_of_qubit
        for group in range(group_of_qubit.max() + 1):
            members = group_of_qubit == group
            summed_name = "+".join(f"{name}_{index}" for index in stim_indices[members])
            rates.append(_Rate(summed_name, name, term, shares=members / members.sum()))
    return rates


# The fit.

_CHI2_ALLOWANCE = 1.25
"""The variances are estimates themselves, which widens χ². More gives fewer false alarms, and misses more misfits."""
_ALTERNATIVES_PER_GROUP = 4
_ROUNDING = 1e-12


class _QubitGroup(NamedTuple):
    """Qubits that share no mechanism with the others, and so are fitted apart from them."""

    objective: _IdleObjective
    solution: MleSolution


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
    measured = _measure_attenuations(runs, circuit, marked, settings, workers)

    share_a_mechanism = measured.flips.T @ measured.flips > 0
    members = connected(share_a_mechanism) if per_qubit else [np.arange(len(marked))]
    objectives = [_IdleObjective(measured, qubits, channel, per_qubit, priors) for qubits in members]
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


def _parameters(objectives: Sequence[_IdleObjective]) -> tuple[list[Any], ...]:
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
    measured: _IdleAttenuations,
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
    groups: Sequence[_QubitGroup], measured: _IdleAttenuations, per_qubit: bool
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


def _degenerate_pairs(measured: _IdleAttenuations) -> list[_DegeneratePair]:
    about_x = measured.settings.omega_c[..., 0]
    controls = np.broadcast_to(about_x, (len(about_x), len(measured.marked)))  # [setting, qubit]
    seen = np.flatnonzero(measured.flips.any(axis=0))
    pairs = []
    for first, second in itertools.combinations(seen, 2):
        if np.array_equal(measured.flips[:, first], measured.flips[:, second]):
            vary_alike = np.ptp(controls[:, first] - controls[:, second]) <= _ROUNDING * abs(controls).max()
            pairs.append(_DegeneratePair(measured.marked[first], measured.marked[second], swappable=bool(vary_alike)))
    return pairs


def _remarks(measured: _IdleAttenuations, degenerate: Sequence[_DegeneratePair], undetermined: bool) -> tuple[str, ...]:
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
