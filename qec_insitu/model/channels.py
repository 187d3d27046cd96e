"""Noise channels: names for parameters of one general single-qubit process.

In a round of length tau a qubit takes X, Y or Z with fixed probabilities, then rotates while it flips at fixed rates.
Neighbouring qubits may also flip together. A channel says which of these its parameters stand for.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, TypeAlias

import numpy as np

from qec_insitu.errors import InputError, listing

Value: TypeAlias = float | Sequence[float] | None
"""One value for all qubits, one for each, or None: 0 in simulation, and unknown in estimation."""


class Term(IntEnum):
    """The columns of a physics array."""

    FLIP_X, FLIP_Y, FLIP_Z = 0, 1, 2
    RATE_X, RATE_Y, RATE_Z = 3, 4, 5
    TURN_X, TURN_Y, TURN_Z = 6, 7, 8
    PAIR_FLIP, PAIR_RATE = 9, 10

    @property
    def is_rotation(self) -> bool:
        return Term.TURN_X <= self <= Term.TURN_Z

    @property
    def is_probability(self) -> bool:
        return self <= Term.FLIP_Z or self == Term.PAIR_FLIP

    @property
    def is_pair(self) -> bool:
        return self >= Term.PAIR_FLIP

    @property
    def bounds(self) -> tuple[float, float]:
        return (-np.inf if self.is_rotation else 0.0, 1.0 if self.is_probability else np.inf)


FLIPS, RATES, TURNS = slice(0, 3), slice(3, 6), slice(6, 9)
CHANNELS: dict[str, type[Channel]] = {}


def parameter(term: Term) -> Any:
    """Declares a channel's parameter."""
    return dataclasses.field(default=None, metadata={"term": term})


@dataclass(frozen=True, kw_only=True)
class Channel:
    """The base of all channels."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            CHANNELS.setdefault(cls.name, cls)

    def __post_init__(self) -> None:
        for name, term in terms_of(self).items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked(name, term, value))
        lengths = {len(value) for value in self.values.values() if isinstance(value, tuple)}
        if len(lengths) > 1:
            raise InputError(f"the lists of values for {self.name} differ in length: {listing(sorted(lengths))}.")
        by_term = {terms_of(self)[name]: np.array(value) for name, value in self.values.items()}
        total = np.max(sum(by_term.get(term, 0.0) for term in (Term.FLIP_X, Term.FLIP_Y, Term.FLIP_Z)))
        if total > 1 + 1e-12:
            raise InputError(f"the probabilities of X, Y and Z add up to {total:g}, which is more than 1.")

    @staticmethod
    def parse(name: str, /, **values: Value) -> Channel:
        """The channel that the command line's `--channel` names.

        >>> Channel.parse("bitflip", omega=1)
        BitFlip(omega=1.0, gamma=None)
        """
        return with_values(channel_class(name, values)(), values)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(terms_of(self))

    @property
    def values(self) -> dict[str, Any]:
        """The parameters that are set."""
        return {name: value for name in terms_of(self) if (value := getattr(self, name)) is not None}


def terms_of(channel: Channel) -> dict[str, Term]:
    """What each parameter stands for, by its name."""
    return {field.name: field.metadata["term"] for field in dataclasses.fields(channel)}


def with_values(channel: Channel, values: Mapping[str, Value]) -> Channel:
    """A copy with these parameters set."""
    if unknown := [name for name in values if name not in channel.parameters]:
        raise InputError(f"{channel.name} has no parameter {listing(unknown)}; it has {listing(channel.parameters)}.")
    return dataclasses.replace(channel, **values)


def _checked(name: str, term: Term, value: Any) -> float | tuple[float, ...]:
    try:
        numbers = np.array(value, float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    low, high = term.bounds
    if (
        numbers.ndim > 1
        or not numbers.size
        or not ((abs(numbers) < 1e100) & (low <= numbers) & (numbers <= high)).all()
    ):
        kind = "a finite number" if term.is_rotation else "between 0 and 1" if term.is_probability else "0 or more"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    if term.is_pair and numbers.size > 1:
        raise InputError(f"{name} belongs to pairs of qubits, and takes one value for them all.")
    return float(numbers[0]) if numbers.size == 1 else tuple(numbers.tolist())


@dataclass(frozen=True, kw_only=True)
class BitFlip(Channel):
    """Rotation about x at rate omega, and flips at rate gamma: P = ½(1 − exp(−4γτ) cos ωτ)."""

    name = "bitflip"
    omega: Value = parameter(Term.TURN_X)
    gamma: Value = parameter(Term.RATE_X)


@dataclass(frozen=True, kw_only=True)
class Flips(Channel):
    """X with probability p."""

    name = "flips"
    p: Value = parameter(Term.FLIP_X)


@dataclass(frozen=True, kw_only=True)
class PairFlips(Channel):
    """X with probability p, and XX on each neighbouring pair with probability q."""

    name = "pairflips"
    p: Value = parameter(Term.FLIP_X)
    q: Value = parameter(Term.PAIR_FLIP)


@dataclass(frozen=True, kw_only=True)
class PairFlipRates(Channel):
    """`PairFlips` by rates: p = ½(1 − exp(−4γτ)), and q likewise from gamma_pair."""

    name = "pairflips_rates"
    gamma: Value = parameter(Term.RATE_X)
    gamma_pair: Value = parameter(Term.PAIR_RATE)


@dataclass(frozen=True, kw_only=True)
class Pauli(Channel):
    """X, Y or Z with probability px, py or pz, then a rotation by the vector ωτ."""

    name = "pauli"
    px: Value = parameter(Term.FLIP_X)
    py: Value = parameter(Term.FLIP_Y)
    pz: Value = parameter(Term.FLIP_Z)
    omega_x: Value = parameter(Term.TURN_X)
    omega_y: Value = parameter(Term.TURN_Y)
    omega_z: Value = parameter(Term.TURN_Z)


@dataclass(frozen=True, kw_only=True)
class Lindblad(Channel):
    """Rotation by the vector ω and flips about each axis, at once."""

    name = "lindblad"
    gamma_x: Value = parameter(Term.RATE_X)
    gamma_y: Value = parameter(Term.RATE_Y)
    gamma_z: Value = parameter(Term.RATE_Z)
    omega_x: Value = parameter(Term.TURN_X)
    omega_y: Value = parameter(Term.TURN_Y)
    omega_z: Value = parameter(Term.TURN_Z)


def channel_class(name: str, mentioned: Iterable[str] = ()) -> type[Channel]:
    """The class of a named channel. `pairflips` goes by rates if a rate is mentioned and no probability of its own."""
    name, named = name.strip().lower(), set(mentioned)
    if name not in CHANNELS:
        raise InputError(f"{name[:60]!r} is no channel. Choose from {', '.join(CHANNELS)}.")
    by_rates = "gamma_pair" in named or ("gamma" in named and not named & {"p", "q", "omega"})
    return PairFlipRates if name == "pairflips" and by_rates else CHANNELS[name]


def as_channel(channel: Channel | str) -> Channel:
    return channel if isinstance(channel, Channel) else Channel.parse(channel)
