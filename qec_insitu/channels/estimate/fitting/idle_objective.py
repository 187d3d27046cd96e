"""How idle qubits' ω and γ explain measured attenuations.

An idle qubit under `bitflip` adds 4γτ − ln|cos((ω − ω_c)τ)| to the attenuation of each mechanism that its flip causes.
The controls move that term, and leave the rest of the mechanism, its floor, alone.
"""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, distinct
from qec_insitu.channels.estimate.fitting.idle_attenuations import IdleAttenuations
from qec_insitu.channels.estimate.optimize.channel_space import unset_terms
from qec_insitu.channels.estimate.optimize.objective import Objective, Slopes, finite_differences
from qec_insitu.channels.estimate.optimize.priors import Priors
from qec_insitu.channels.estimate.optimize.space import ParameterSpace
from qec_insitu.channels.model.channels import Channel, Term
from qec_insitu.channels.model.physics import physics_of
from qec_insitu.channels.model.settings import Settings

_LEAST_COSINE = 1e-12
"""Keeps the attenuation finite at a quarter turn."""


class Rates(NamedTuple):
    """Each is [point, qubit]."""

    omega: Array
    gamma: Array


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

    def rates(self, points: Array) -> Rates:
        values = points[:, : len(self._shares)]
        is_rotation = self.space.is_rotation[: len(self._shares)]
        return Rates(
            omega=self._fixed[:, Term.TURN_X] + (values * is_rotation) @ self._shares,
            gamma=self._fixed[:, Term.RATE_X] + (values * ~is_rotation) @ self._shares,
        )

    def log_likelihood(self, points: Array) -> Array:
        """−χ²/2."""
        residual = self._attenuation - self._predicted(points)
        return np.asarray(-(residual**2 * self._weight).sum(axis=(1, 2)) / 2)

    def slopes(self, points: Array) -> Slopes:
        predicted = finite_differences(self._predicted, points, self.space)
        residual = self._attenuation - predicted.value
        return Slopes(
            gradient=np.einsum("pksc,psc->pk", predicted.slope, residual * self._weight),
            information=np.einsum("pksc,plsc->pkl", predicted.slope * self._weight, predicted.slope),
        )

    def _predicted(self, points: Array) -> Array:
        """[point, setting, class]: the attenuation."""
        rates = self.rates(points)
        settings = self.space.settings
        tau = settings.tau[:, None]
        angle = (rates.omega[:, None] - settings.omega_c[..., 0]) * tau  # [point, setting, qubit]
        idle = 4 * rates.gamma[:, None] * tau - np.log(np.maximum(abs(np.cos(angle)), _LEAST_COSINE))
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
