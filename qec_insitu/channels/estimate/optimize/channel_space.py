"""A channel's unknown parameters, and the physics that a point in their space stands for."""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.priors import Priors
from qec_insitu.channels.estimate.optimize.space import ParameterSpace
from qec_insitu.channels.model.channels import FLIPS, Channel, Term, terms_of
from qec_insitu.channels.model.physics import physics_of
from qec_insitu.channels.model.settings import Settings
from qec_insitu.errors import InputError, listing

_ROUNDING = 1e-12
"""By which probabilities that add up to 1 may exceed it."""


class _Parameter(NamedTuple):
    name: str
    family: str
    term: Term
    qubit: int | None


class ChannelSpace(ParameterSpace):
    """The parameters that a channel leaves unset, for all qubits together or for each.

    Attributes:
        channel: With the values that are fixed.
        per_qubit: Whether each qubit has its own parameters. Those of pairs and of the readout are shared all the same.
        qubit_of: Each parameter's qubit, or None if all share it.
    """

    def __init__(
        self, channel: Channel, qubits: int, settings: Settings, priors: Priors | None = None, per_qubit: bool = False
    ) -> None:
        unset = unset_terms(channel)
        parameters = _parameters(unset, qubits, per_qubit)
        names = [parameter.name for parameter in parameters]
        if strays := set(priors or ()) - set(unset) - set(names):
            raise InputError(
                f"there is a prior on {listing(sorted(strays))}, and the parameters to estimate in {channel.name} are "
                f"{listing(unset) or 'none'}."
            )
        terms = [parameter.term for parameter in parameters]
        super().__init__(names, terms, priors, settings, families=[parameter.family for parameter in parameters])
        self.channel = channel
        self.per_qubit = per_qubit
        self.qubit_of = [parameter.qubit for parameter in parameters]
        fixed = physics_of(channel, qubits)
        self._fixed = np.broadcast_to(fixed, (qubits, len(Term))) if per_qubit else fixed

    @property
    def qubits_alike(self) -> bool:
        """Whether all qubits have the same physics, so that one row of it stands for them all."""
        return len(self._fixed) == 1

    def check_estimable(self, drift: float) -> None:
        """Refuses to estimate nothing, or to follow a drift that nothing here can have."""
        if not self.names:
            raise InputError(f"every parameter of {self.channel.name} is set, so there is nothing to estimate.")
        if not 0 <= drift < np.inf:
            raise InputError(f"drift must be 0 or more, not {drift}.")
        if drift and not self.is_rotation.any():
            raise InputError(f"drift is a walk of the rotation rate, and {self.channel.name} has none to estimate.")

    def physics(self, points: Array) -> Array:
        """[point, qubit, Term]."""
        physics = np.repeat(self._fixed[None], len(points), axis=0)
        for index, (term, qubit) in enumerate(zip(self.terms, self.qubit_of, strict=True)):
            owners = slice(None) if qubit is None else slice(qubit, qubit + 1)
            physics[:, owners, term] = points[:, index, None]
        return physics

    def physics_at(self, point: Array) -> Array:
        """[qubit, Term]."""
        return np.asarray(self.physics(point[None])[0])

    def points(self, physics: Array) -> Array:
        """The inverse of `physics`. A shared parameter is the mean over the qubits."""
        points = np.empty((len(physics), len(self.names)))
        for index, (term, qubit) in enumerate(zip(self.terms, self.qubit_of, strict=True)):
            own = physics if qubit is None else physics[:, [qubit % physics.shape[1]]]
            points[:, index] = own[..., term].mean(axis=1)
        return points

    def valid(self, points: Array) -> Array:
        valid = super().valid(points)
        if Term.FLIP_Y in terms_of(self.channel).values():
            any_flip = self.physics(points)[..., FLIPS].sum(axis=2)
            valid &= (any_flip <= 1 + _ROUNDING).all(axis=1)
        return valid


def unset_terms(channel: Channel) -> dict[str, Term]:
    """The parameters that are left to estimate, and what each stands for."""
    return {name: term for name, term in terms_of(channel).items() if name not in channel.values}


def _parameters(unset: dict[str, Term], qubits: int, per_qubit: bool) -> list[_Parameter]:
    parameters = []
    for name, term in unset.items():
        if per_qubit and not term.is_shared:
            parameters += [_Parameter(f"{name}_{qubit}", name, term, qubit) for qubit in range(qubits)]
        else:
            parameters.append(_Parameter(name, name, term, None))
    return parameters
