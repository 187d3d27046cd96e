"""How idle qubits' ω and γ explain measured attenuations.

An idle qubit under `bitflip` adds 4γτ − ln|cos((ω − ω_c)τ)| to the attenuation of each mechanism that its flip causes.
The controls move that term, and leave the rest of the mechanism, its floor, alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array, distinct, sum_by
from qec_insitu.channels.estimate.optimize.objective import Derivatives, Objective, finite_differences, gauss_newton
from qec_insitu.channels.estimate.optimize.priors import Priors
from qec_insitu.channels.estimate.optimize.space import ParameterSpace, unset_terms
from qec_insitu.channels.model.channels import Channel, Term, physics_of
from qec_insitu.channels.model.settings import Settings
from qec_insitu.data.shots.experiment import Experiment, recording_of
from qec_insitu.dem.faults import FaultTable
from qec_insitu.dem.instructions import MARK
from qec_insitu.dem.mechanisms import PADDING, Mechanisms
from qec_insitu.dem.standard_noise import STANDARD_NOISE, with_standard_noise
from qec_insitu.dem.stim_files import error_model
from qec_insitu.errors import InputError, warn
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.inversion import Inversion, block_variance


@dataclass(frozen=True)
class IdleAttenuations:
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


def measure_idle_attenuations(
    runs: Sequence[Experiment], circuit: stim.Circuit, marked: list[int], settings: Settings, workers: parallel.Workers
) -> IdleAttenuations:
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
    return IdleAttenuations(marked, settings, classes.flips, np.array(means), np.array(weights))


def _classes_of(circuit: stim.Circuit, marked: list[int]) -> _Classes:
    # Every error that the circuit might have is in the model, so that none is mistaken for the channel.
    mechanisms = Mechanisms.of(error_model(with_standard_noise(circuit, STANDARD_NOISE)))
    table = FaultTable.of(circuit)
    mechanism = table.mechanism(mechanisms.detectors)
    flips = np.zeros((len(mechanisms), len(marked)))
    for fault in np.flatnonzero((table.pauli == "X") & (mechanism >= 0)):
        use = table.uses[table.use[fault]]
        if use.tag == MARK and use.text.startswith("I "):
            flips[mechanism[fault], marked.index(*use.operation.qubits)] += 1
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


class IdleObjective(Objective):
    """Weighted least squares for some of the marked qubits. A point holds their ω, their γ, and their classes' floors.

    A floor is held as a rate, its attenuation per typical round, so that it has the bounds and the scale of a γ.
    """

    def __init__(
        self, measured: IdleAttenuations, qubits: Array, channel: Channel, per_qubit: bool, priors: Priors | None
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
