"""The priors that a running posterior was not given. They follow the rounds' lengths and controls, as `fit`'s do."""

import numpy as np

from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.priors import Prior, Uniform, extent_of
from qec_insitu.channels.model.settings import Settings

_WORTH_WIDENING = 1.25
"""A wider prior means starting over from the kept rounds, so it must be wider by this factor."""


def unstated(space: ChannelSpace) -> list[str]:
    """The parameters whose default prior depends on the unit of time."""
    rows = zip(space.names, space.stated_priors, space.is_probability, strict=True)
    return [name for name, prior, is_probability in rows if prior is None and not is_probability]


def priors_for(space: ChannelSpace, names: list[str], qubits: int, settings: Settings) -> dict[str, Prior]:
    """The space's priors, with the defaults for these settings in place of the named ones."""
    own = dict(zip(space.names, space.priors, strict=True))
    kept = {name: prior for name, prior in own.items() if name not in names}
    return dict(zip(space.names, ChannelSpace(space.channel, qubits, settings, kept).priors, strict=True))


def widened(space: ChannelSpace, wanted: dict[str, Prior]) -> dict[str, Prior] | None:
    """Priors that hold both the space's and the wanted ones, or None if the space's nearly do."""
    priors = dict(zip(space.names, space.priors, strict=True))
    is_changed = False
    for name, prior in priors.items():
        ends = [*extent_of(prior), *extent_of(wanted[name])]
        if np.ptp(ends) > _WORTH_WIDENING * np.ptp(extent_of(prior)):
            priors[name] = Uniform(min(ends), max(ends))
            is_changed = True
    return priors if is_changed else None
