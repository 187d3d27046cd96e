"""Noise channels: names for parameters of one general single-qubit process.

In a round of length tau a qubit takes X, Y or Z with fixed probabilities, then rotates while it flips at fixed rates.
Neighbouring qubits may also flip together. A channel says which of these its parameters stand for.

Time is in any one unit that the user chooses. Rotation rates are in radians per that unit, and flip rates per
that unit.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, TypeAlias

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.errors import QUOTED, InputError, listing

Value: TypeAlias = float | Sequence[float] | None
"""One value for all qubits, one for each, or None: 0 in simulation, and unknown in estimation."""

_ROUNDING = 1e-12
"""Probabilities that add up to 1 on paper may pass it by a little in floating point."""


class Term(IntEnum):
    """What a channel's parameter can stand for. These are also the columns of a physics array.

    Attributes:
        FLIP_X: The probability of X in a round, whatever its length. FLIP_Y and FLIP_Z are alike.
        RATE_X: The rate γ of X flips, per unit of time, whose probability is ½(1 − exp(−4γτ)). RATE_Y and RATE_Z are
            alike.
        TURN_X: The rate of rotation about x, in radians per unit of time. TURN_Y and TURN_Z are alike.
        PAIR_FLIP: The probability of XX on each neighbouring pair in a round.
        PAIR_RATE: The rate of those, per unit of time.
        READOUT: The probability that a bit of the syndrome is misread. The argument `readout` adds it to any channel.
    """

    FLIP_X = 0
    FLIP_Y = 1
    FLIP_Z = 2
    RATE_X = 3
    RATE_Y = 4
    RATE_Z = 5
    TURN_X = 6
    TURN_Y = 7
    TURN_Z = 8
    PAIR_FLIP = 9
    PAIR_RATE = 10
    READOUT = 11

    @property
    def is_rotation(self) -> bool:
        """Whether it is a rate of rotation, which a control can cancel."""
        return self in (Term.TURN_X, Term.TURN_Y, Term.TURN_Z)

    @property
    def is_probability(self) -> bool:
        """Whether it is a probability for each round, and so does not depend on the round's length."""
        return self in (Term.FLIP_X, Term.FLIP_Y, Term.FLIP_Z, Term.PAIR_FLIP, Term.READOUT)

    @property
    def is_pair(self) -> bool:
        """Whether it belongs to neighbouring pairs of qubits."""
        return self in (Term.PAIR_FLIP, Term.PAIR_RATE)

    @property
    def is_shared(self) -> bool:
        """Whether it has one value for the whole code, and not one for each qubit."""
        return self.is_pair or self is Term.READOUT

    @property
    def bounds(self) -> tuple[float, float]:
        """Its lowest and highest value."""
        if self.is_rotation:
            return (-np.inf, np.inf)
        return (0.0, 1.0 if self.is_probability else np.inf)


# The columns of a physics array that make up a vector (x, y, z).
FLIPS = slice(Term.FLIP_X.value, Term.FLIP_Z + 1)
RATES = slice(Term.RATE_X.value, Term.RATE_Z + 1)
TURNS = slice(Term.TURN_X.value, Term.TURN_Z + 1)

CHANNELS: dict[str, type[Channel]] = {}
"""Every channel by its name. Defining a subclass adds it."""


def parameter(term: Term) -> Any:
    """Declares a parameter in the body of a channel's class, as in `omega: Value = parameter(Term.TURN_X)`.

    Args:
        term: What the parameter stands for.

    Returns:
        A dataclass field whose default is None.
    """
    return dataclasses.field(default=None, metadata={"term": term})


@dataclass(frozen=True, kw_only=True)
class Channel:
    """The base of all channels. A subclass is a frozen dataclass with a `name`, whose fields come from `parameter`.

    Each parameter is one number for all qubits, a list with one for each, or None. None means 0 in simulation, and
    unknown in estimation.

    Attributes:
        name: What `parse` and the command line's `--channel` call it.
    """

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            CHANNELS.setdefault(cls.name, cls)

    def __post_init__(self) -> None:
        terms = terms_of(self)
        if len(set(terms.values())) < len(terms):
            raise InputError(f"two parameters of {type(self).__name__} stand for the same term. Keep one.")
        for name, value in self.values.items():
            object.__setattr__(self, name, _checked(name, terms[name], value))
        _check_lengths(self)
        _check_total_probability(self)

    @staticmethod
    def parse(name: str, /, **values: Value) -> Channel:
        """Makes the channel that the command line's `--channel` names.

        Args:
            name: bitflip, flips, pairflips, pairflips_rates, pauli, lindblad, or that of a subclass of yours.
                `pairflips` with rates for its values means `pairflips_rates`.
            **values: Its parameters, in the units that its class gives.

        Returns:
            The channel with those values.

        Raises:
            InputError: There is no such channel or parameter, or a value is out of range.

        Examples:
            >>> Channel.parse("bitflip", omega=1)
            BitFlip(omega=1.0, gamma=None)
        """
        blank = channel_class(name, values)()
        return with_values(blank, values)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of all its parameters, whether set or not."""
        return tuple(terms_of(self))

    @property
    def values(self) -> dict[str, Any]:
        """The parameters that are set, by name: a float each, or a tuple with one for each qubit."""
        everything = {name: getattr(self, name) for name in terms_of(self)}
        return {name: value for name, value in everything.items() if value is not None}


def terms_of(channel: Channel) -> dict[str, Term]:
    """What each parameter stands for, by its name."""
    return {field.name: field.metadata["term"] for field in dataclasses.fields(channel)}


def with_values(channel: Channel, values: Mapping[str, Value]) -> Channel:
    """A copy with these parameters set."""
    if unknown := [name for name in values if name not in channel.parameters]:
        raise InputError(f"{channel.name} has no parameter {listing(unknown)}; it has {listing(channel.parameters)}.")
    return dataclasses.replace(channel, **values)


def _checked(name: str, term: Term, value: Any) -> float | tuple[float, ...]:
    """The value as a float, or as a tuple of them if it is a list by qubit."""
    try:
        numbers = np.array(value, float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    low, high = term.bounds
    is_allowed = (abs(numbers) < limits.LARGEST_NUMBER) & (low <= numbers) & (numbers <= high)
    if numbers.ndim > 1 or not numbers.size or not is_allowed.all():
        raise InputError(f"{name} must be {_range_in_words(term)}, not {value!r}.")
    if numbers.size == 1:
        return float(numbers[0])
    if term.is_shared:
        owners = "pairs of qubits" if term.is_pair else "the syndrome's bits"
        raise InputError(f"{name} belongs to {owners}, and takes one value for them all.")
    return tuple(numbers.tolist())


def _range_in_words(term: Term) -> str:
    if term.is_rotation:
        return "a finite number"
    return "between 0 and 1" if term.is_probability else "0 or more"


def _check_lengths(channel: Channel) -> None:
    lengths = {len(value) for value in channel.values.values() if isinstance(value, tuple)}
    if len(lengths) > 1:
        raise InputError(f"the lists of values for {channel.name} differ in length: {listing(sorted(lengths))}.")


def _check_total_probability(channel: Channel) -> None:
    terms = terms_of(channel)
    by_term = {terms[name]: np.array(value) for name, value in channel.values.items()}
    by_qubit = sum(by_term.get(term, 0.0) for term in (Term.FLIP_X, Term.FLIP_Y, Term.FLIP_Z))
    total = np.max(by_qubit)
    if total > 1 + _ROUNDING:
        raise InputError(f"the probabilities of X, Y and Z add up to {total:g}, which is more than 1.")


@dataclass(frozen=True, kw_only=True)
class BitFlip(Channel):
    """Rotation about x and X flips, at once. A qubit flips with probability ½(1 − exp(−4γτ) cos ωτ).

    Each parameter is one number, a list by qubit, or None: 0 in simulation, and unknown in estimation.

    Args:
        omega: The rate of rotation ω, in radians per unit of time.
        gamma: The rate of flips γ, per unit of time.

    Raises:
        InputError: A value is not finite, `gamma` is negative, or the lists differ in length.

    Examples:
        >>> BitFlip(omega=[0.9, 1.0, 1.1]).values
        {'omega': (0.9, 1.0, 1.1)}
    """

    name = "bitflip"
    omega: Value = parameter(Term.TURN_X)
    gamma: Value = parameter(Term.RATE_X)


@dataclass(frozen=True, kw_only=True)
class Flips(Channel):
    """Independent X flips, whatever the round's length.

    Args:
        p: The probability of X in a round. It is one number, a list by qubit, or None: 0 in simulation, and unknown in
            estimation.

    Raises:
        InputError: It is not between 0 and 1.
    """

    name = "flips"
    p: Value = parameter(Term.FLIP_X)


@dataclass(frozen=True, kw_only=True)
class PairFlips(Channel):
    """X flips of single qubits and of neighbouring pairs, whatever the round's length.

    A parameter that is None is 0 in simulation, and unknown in estimation.

    Args:
        p: The probability of X on a qubit in a round: one number, or a list by qubit.
        q: The probability of XX on each neighbouring pair in a round: one number.

    Raises:
        InputError: A value is not between 0 and 1, or `q` is a list.
    """

    name = "pairflips"
    p: Value = parameter(Term.FLIP_X)
    q: Value = parameter(Term.PAIR_FLIP)


@dataclass(frozen=True, kw_only=True)
class PairFlipRates(Channel):
    """`PairFlips` by rates: p = ½(1 − exp(−4γτ)), and q likewise from `gamma_pair`.

    A parameter that is None is 0 in simulation, and unknown in estimation.

    Args:
        gamma: The rate of X on a qubit, per unit of time: one number, or a list by qubit.
        gamma_pair: The rate of XX on each neighbouring pair, per unit of time: one number.

    Raises:
        InputError: A value is negative or not finite, or `gamma_pair` is a list.
    """

    name = "pairflips_rates"
    gamma: Value = parameter(Term.RATE_X)
    gamma_pair: Value = parameter(Term.PAIR_RATE)


@dataclass(frozen=True, kw_only=True)
class Pauli(Channel):
    """X, Y or Z with fixed probabilities, then a rotation by the vector ωτ.

    Each parameter is one number, a list by qubit, or None: 0 in simulation, and unknown in estimation.

    Args:
        px: The probability of X in a round.
        py: The probability of Y in a round.
        pz: The probability of Z in a round.
        omega_x: The rate of rotation about x, in radians per unit of time.
        omega_y: The rate of rotation about y, in radians per unit of time.
        omega_z: The rate of rotation about z, in radians per unit of time.

    Raises:
        InputError: A value is out of range, the probabilities add up to more than 1, or the lists differ in length.
    """

    name = "pauli"
    px: Value = parameter(Term.FLIP_X)
    py: Value = parameter(Term.FLIP_Y)
    pz: Value = parameter(Term.FLIP_Z)
    omega_x: Value = parameter(Term.TURN_X)
    omega_y: Value = parameter(Term.TURN_Y)
    omega_z: Value = parameter(Term.TURN_Z)


@dataclass(frozen=True, kw_only=True)
class Lindblad(Channel):
    """Rotation and flips about each axis, at once: dρ/dt = −i[½ ω·σ, ρ] + 2 Σ γ_j (σ_j ρ σ_j − ρ).

    Each parameter is one number, a list by qubit, or None: 0 in simulation, and unknown in estimation.

    Args:
        gamma_x: The rate of X flips, per unit of time.
        gamma_y: The rate of Y flips, per unit of time.
        gamma_z: The rate of Z flips, per unit of time.
        omega_x: The rate of rotation about x, in radians per unit of time.
        omega_y: The rate of rotation about y, in radians per unit of time.
        omega_z: The rate of rotation about z, in radians per unit of time.

    Raises:
        InputError: A value is not finite, a rate of flips is negative, or the lists differ in length.
    """

    name = "lindblad"
    gamma_x: Value = parameter(Term.RATE_X)
    gamma_y: Value = parameter(Term.RATE_Y)
    gamma_z: Value = parameter(Term.RATE_Z)
    omega_x: Value = parameter(Term.TURN_X)
    omega_y: Value = parameter(Term.TURN_Y)
    omega_z: Value = parameter(Term.TURN_Z)


def channel_class(name: str, mentioned: Iterable[str] = ()) -> type[Channel]:
    """The class of a named channel. `pairflips` goes by rates if a rate is mentioned and no probability of its own."""
    name = name.strip().lower()
    named = set(mentioned)
    if name not in CHANNELS:
        raise InputError(f"{name[:QUOTED]!r} is no channel. Choose from {', '.join(CHANNELS)}.")
    by_rates = "gamma_pair" in named or ("gamma" in named and not named & {"p", "q", "omega"})
    return PairFlipRates if name == "pairflips" and by_rates else CHANNELS[name]


def as_channel(channel: Channel | str) -> Channel:
    """The channel itself, or the one with this name and no values."""
    return channel if isinstance(channel, Channel) else Channel.parse(channel)


# A channel as the rest of the package sees it: an array of physical terms, and the traits that select a method.


def physics_of(channel: Channel, qubits: int) -> Array:
    """[qubit, Term], with a single row if the qubits are alike. A parameter that is not set is 0."""
    values = channel.values
    terms = terms_of(channel)
    qubits_differ = any(isinstance(value, tuple) for value in values.values())
    physics = np.zeros((qubits if qubits_differ else 1, len(Term)))
    for name, value in values.items():
        if isinstance(value, tuple) and len(value) != qubits:
            raise InputError(f"{name} has {len(value)} values for {qubits} qubits. Give one, or one for each.")
        physics[:, terms[name]] = value
    return physics


def rotation_axes(channel: Channel) -> list[int]:
    """The axes that the channel rotates about, with 0 for x."""
    return [term - Term.TURN_X for term in terms_of(channel).values() if term.is_rotation]


def is_timed(channel: Channel) -> bool:
    """Whether the channel depends on the round's length."""
    return not all(term.is_probability for term in terms_of(channel).values())


def has_pairs(channel: Channel) -> bool:
    """Whether neighbouring qubits may flip together."""
    return any(term.is_pair for term in terms_of(channel).values())


def has_only_flips(channel: Channel) -> bool:
    """Whether the channel is independent X errors and nothing else."""
    return set(terms_of(channel).values()) <= {Term.FLIP_X, Term.RATE_X, Term.TURN_X}


def is_like_bitflip(channel: Channel) -> bool:
    """Whether it is a rotation about x and a rate of X flips, by whatever names."""
    return set(terms_of(channel).values()) == {Term.TURN_X, Term.RATE_X}
