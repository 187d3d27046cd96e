"""A channel's unknown parameters, and the physics that a point in their space stands for."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.errors import InputError, listing
from qec_insitu.estimate.optimize.space import ParameterSpace, Priors
from qec_insitu.model.channels import FLIPS, Channel, Term, terms_of
from qec_insitu.model.physics import physics_of
from qec_insitu.model.settings import Settings


class ChannelSpace(ParameterSpace):
    """The parameters that a channel leaves unset, for all qubits together or for each."""

    def __init__(
        self, channel: Channel, qubits: int, settings: Settings, priors: Priors | None = None, per_qubit: bool = False
    ) -> None:
        free = {name: term for name, term in terms_of(channel).items() if name not in channel.values}
        places: list[tuple[str, Term, int | None]] = []
        for name, term in free.items():
            apart = per_qubit and not term.is_pair
            places += [(f"{name}_{q}", term, q) for q in range(qubits)] if apart else [(name, term, None)]
        if strays := set(priors or ()) - set(free) - {name for name, _, _ in places}:
            raise InputError(
                f"there is a prior on {listing(sorted(strays))}, and the parameters to estimate in {channel.name} are "
                f"{listing(free) or 'none'}."
            )
        super().__init__([place[0] for place in places], [place[1] for place in places], priors, settings)
        self.channel, self.per_qubit = channel, per_qubit
        self.qubit = [place[2] for place in places]
        fixed = physics_of(channel, qubits)
        self._fixed = np.broadcast_to(fixed, (qubits, len(Term))) if per_qubit else fixed

    def check(self, drift: float) -> None:
        """Refuses to estimate nothing, or to follow a drift that nothing here can have."""
        if not self.names:
            raise InputError(f"every parameter of {self.channel.name} is set, so there is nothing to estimate.")
        if not 0 <= drift < np.inf:
            raise InputError(f"drift must be 0 or more, not {drift}.")
        if drift and not self.turns.any():
            raise InputError(f"drift is a walk of the rotation rate, and {self.channel.name} has none to estimate.")

    def physics(self, points: Array) -> Array:
        """[point, qubit, Term]."""
        physics = np.repeat(self._fixed[None], len(points), axis=0)
        for index, (term, qubit) in enumerate(zip(self.terms, self.qubit, strict=True)):
            physics[:, slice(None) if qubit is None else slice(qubit, qubit + 1), term] = points[:, index, None]
        return physics

    def points(self, physics: Array) -> Array:
        """The inverse of `physics`. A shared parameter is the mean over the qubits."""
        points = np.empty((len(physics), len(self.names)))
        for index, (term, qubit) in enumerate(zip(self.terms, self.qubit, strict=True)):
            own = physics if qubit is None else physics[:, [qubit % physics.shape[1]]]
            points[:, index] = own[..., term].mean(axis=1)
        return points

    def valid(self, points: Array) -> Array:
        within = super().valid(points)
        if Term.FLIP_Y in terms_of(self.channel).values():
            within &= (self.physics(points)[..., FLIPS].sum(axis=2) <= 1 + 1e-12).all(axis=1)
        return within

    @property
    def alike(self) -> bool:
        """Whether all qubits have the same physics."""
        return len(self._fixed) == 1
