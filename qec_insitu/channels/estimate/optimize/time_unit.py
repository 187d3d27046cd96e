"""Before there are data, only the priors and the fixed values can say what unit time is in."""

from collections.abc import Iterable

import numpy as np

from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.priors import Priors, extent_of, spread_of
from qec_insitu.channels.model.channels import Channel, Term, terms_of
from qec_insitu.channels.model.settings import Settings

_TYPICAL_DECAY = 0.01
"""The paper's γ, whose ω is 1. Its defaults hold in the unit of time that makes a device look most like its own."""


def space_before_data(
    channel: Channel, qubits: int, priors: Priors | None = None, per_qubit: bool = False, unit: float | None = None
) -> ChannelSpace:
    """Its scales and default priors suit rounds of length `unit`: by default `implied_unit`, or failing that 1."""
    space = ChannelSpace(channel, qubits, Settings.one(1.0), priors, per_qubit)
    unit = unit or implied_unit(space)
    return space if unit is None else ChannelSpace(channel, qubits, Settings.one(unit), priors, per_qubit)


def implied_unit(space: ChannelSpace) -> float | None:
    """What the stated priors and the fixed values imply. A rate of decay says nothing about an unknown rotation."""
    if space.is_rotation.any() and not any(term.is_rotation for term, _ in _sizes_of_priors(space)):
        return None
    return guessed_unit(space)


def guessed_unit(space: ChannelSpace) -> float | None:
    """The same, taking an unknown rotation to be as much faster than the decay as the paper's is."""
    return _unit_of([*_sizes_of_priors(space), *_sizes_of_values(space.channel)])


def _sizes_of_priors(space: ChannelSpace) -> list[tuple[Term, float]]:
    stated = [(term, prior) for term, prior in zip(space.terms, space.stated_priors, strict=True) if prior]
    return [(term, max(abs(sum(extent_of(prior)) / 2), spread_of(prior))) for term, prior in stated]


def unit_of_values(channel: Channel) -> float | None:
    """What a channel's own values imply.

    >>> from qec_insitu import BitFlip
    >>> unit_of_values(BitFlip(omega=2e5, gamma=10)), unit_of_values(BitFlip(omega=0))
    (5e-06, None)
    """
    return _unit_of(_sizes_of_values(channel))


def _sizes_of_values(channel: Channel) -> list[tuple[Term, float]]:
    terms = terms_of(channel)
    return [(terms[name], float(np.max(np.abs(value)))) for name, value in channel.values.items()]


def _unit_of(sizes: Iterable[tuple[Term, float]]) -> float | None:
    """The fastest process sets it."""
    rates = [(term, size) for term, size in sizes if size and not term.is_probability]
    return min(((1 if term.is_rotation else _TYPICAL_DECAY) / size for term, size in rates), default=None)
