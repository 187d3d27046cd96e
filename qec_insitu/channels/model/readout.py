"""Readout error: each bit of a syndrome is misread with one probability, independently of everything else.

It is one more parameter of a channel, so whatever estimates, samples or tests a channel does the same for it.
"""

import dataclasses
from typing import Any, Literal, TypeAlias

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.model.channels import Channel, Term, Value, as_channel, parameter, terms_of
from qec_insitu.errors import InputError

Readout: TypeAlias = float | Literal["fit"] | None
"""As estimators take it: a known value, "fit" to estimate it, or None where the user has not thought of it."""

_WITH_READOUT: dict[type[Channel], type[Channel]] = {}
"""For each class of channel, its subclass with a readout error."""


def has_readout(channel: Channel) -> bool:
    return Term.READOUT in terms_of(channel).values()


def with_readout(channel: Channel | str, readout: Readout, *, estimable: bool = False) -> Channel:
    """The channel with the parameter `readout` as well. With None or 0 it stays as it is.

    >>> with_readout("flips", 0.01).values, with_readout("flips", "fit", estimable=True).parameters
    ({'readout': 0.01}, ('p', 'readout'))
    """
    channel = as_channel(channel)
    if isinstance(readout, str) and not (estimable and readout == "fit"):
        choices = 'a probability, or "fit"' if estimable else "a probability: nothing is fitted here"
        raise InputError(f"readout must be {choices}; it is {readout!r}.")
    if readout is None or (np.ndim(readout) == 0 and readout == 0):
        return channel
    if has_readout(channel) or "readout" in channel.parameters:
        raise InputError(f"{channel.name} has a readout parameter of its own. Set that instead.")
    return _made(type(channel), channel.values | {"readout": None if readout == "fit" else readout})


def split_readout(channel: Channel) -> tuple[Channel, Readout]:
    """The inverse of `with_readout`."""
    base = type(channel).__mro__[1]
    if not has_readout(channel) or _WITH_READOUT.get(base) is not type(channel):
        return channel, None
    values = channel.values
    readout = values.pop("readout", "fit")
    return base(**values), readout


def _made(base: type[Channel], values: dict[str, Value]) -> Channel:
    if base not in _WITH_READOUT:
        _WITH_READOUT[base] = _class_with_readout(base)
    return _WITH_READOUT[base](**values)


def _class_with_readout(base: type[Channel]) -> type[Channel]:
    def recipe(channel: Channel) -> tuple[Any, ...]:
        """Pickle cannot look this class up by its name."""
        return _made, (base, channel.values)

    field = ("readout", Value, parameter(Term.READOUT))
    return dataclasses.make_dataclass(
        base.__name__, [field], bases=(base,), namespace={"__reduce__": recipe}, frozen=True, kw_only=True
    )


def misread(table: Array, probability: Array) -> Array:
    """Passes table[model, setting, syndrome] through the readout, whose error is probability[model]."""
    probability = probability[:, None, None]
    syndromes = np.arange(table.shape[-1])
    for bit in range(table.shape[-1].bit_length() - 1):
        table = (1 - probability) * table + probability * table[..., syndromes ^ (1 << bit)]
    return table
