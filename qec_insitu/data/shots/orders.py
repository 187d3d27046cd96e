"""The order in which a shot's saved bits are to be read, and the other orders that are usual."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.readings import Readings
from qec_insitu.errors import InputError, listing

Registers: TypeAlias = Mapping[str, range]
"""Where each register's bits are in a shot as it was saved."""

_WITHIN_REGISTER = ("saved", "reversed", "big_endian")
"""As they are, last bit first, or with each byte's bits the other way round."""
BY_QUBIT = "by_qubit"
"""Across the registers: all the readings of one qubit, and then those of the next."""
BIT_ORDERS = (*_WITHIN_REGISTER, BY_QUBIT)

_RANGE = re.compile(r"([0-9]{1,9}):([0-9]{1,9})")
_ALL_PERMUTATIONS = 4
"""Up to so many registers are tried in every order. Of more, one at a time is moved to the front or the end."""


class Schedule(NamedTuple):
    """What the orders need to know of a circuit's measurements. Detection events have none."""

    last_block: int
    """How many close the circuit by reading what was never read before, as a memory's data qubits are."""
    by_qubit: Array
    """[measurement]: its place if they are saved qubit by qubit, in the order in which each is first read."""

    @classmethod
    def of(cls, readings: Readings) -> Schedule:
        closing = itertools.takewhile(readings.is_read_once, reversed(readings.observed))
        turn_of: dict[str, int] = {}
        turns = [turn_of.setdefault(product, len(turn_of)) for product in readings.observed]
        return cls(len(list(closing)), np.argsort(np.argsort(turns, kind="stable")))


@dataclass(frozen=True)
class Order:
    """What `--registers` and `--bit_order` say.

    >>> Order(("b", "0:2:saved"), "reversed").places({"a": range(2), "b": range(2, 5)}).tolist()
    [4, 3, 2, 0, 1]
    """

    registers: tuple[str, ...]
    """Names, or ranges of the saved bits such as 3:11, in the circuit's order.

    One may end with an order of its own bits, as data:reversed does.
    """
    bits: str = "saved"

    def places(self, saved: Registers, schedule: Schedule | None = None) -> Array:
        """[bit of the circuit]: its place in a shot as it was saved. With no schedule, `BY_QUBIT` moves nothing."""
        parts = []
        for register in self.registers:
            name, own_bits = _split(register)
            bits = own_bits or self.bits
            part = np.array(_range_of(name, saved))
            if bits == "reversed":
                part = part[::-1]
            elif bits == "big_endian":
                part = np.concatenate([part[start : start + 8][::-1] for start in range(0, len(part), 8)])
            parts.append(part)
        joined = np.concatenate(parts)
        return joined[schedule.by_qubit] if schedule is not None and self.bits == BY_QUBIT else joined

    def reads_bits_as(self, other: Order) -> bool:
        """Whether the two differ at most in where their registers stand."""
        return self.bits == other.bits and set(self.registers) == set(other.registers)

    def flags(self, saved: Registers) -> str:
        """What a user would type for it."""
        registers = [] if self.registers == tuple(saved) else [f"--registers {','.join(self.registers)}"]
        bits = [] if self.bits == "saved" and registers else [f"--bit_order {self.bits}"]
        return " ".join([*registers, *bits])


def one_register(width: int) -> Registers:
    """For shots that were saved without any."""
    return {f"0:{width}": range(width)}


def described(saved: Registers) -> str:
    return ", ".join(f"{name} ({len(span)} bits)" for name, span in saved.items())


def stated_order(
    registers: Sequence[str] | None, bits: str | None, saved: Registers, width: int, where: object
) -> Order:
    """The user's order, checked. What they leave out stays as it was saved."""
    if bits not in (None, *BIT_ORDERS):
        raise InputError(f"{bits!r} is no order of bits. Choose from {', '.join(BIT_ORDERS)}.")
    order = Order(tuple(map(str, registers or saved)), bits or "saved")
    found = described(saved)
    saved_width = sum(map(len, saved.values()))
    ranges = [_range_of(_split(register)[0], saved) for register in order.registers]
    if not all(span and span.stop <= saved_width for span in ranges):
        raise InputError(f"--registers names {listing(order.registers)}; {where} has {found}.")
    places = order.places(saved)
    if len(np.unique(places)) < len(places):
        raise InputError(f"--registers names {listing(order.registers)}; {where} has {found}, each to be named once.")
    if len(places) != width:
        raise InputError(
            f"{where} gives {len(places)} bits a shot from {found}; the circuit has {width:,} measurements."
        )
    return order


def usual_orders(given: Order, saved: Registers, schedule: Schedule | None) -> Iterator[Order]:
    """Other orders of the same registers, those that differ least first."""
    names = tuple(_split(register)[0] for register in given.registers)
    arrangements = list(dict.fromkeys(_arrangements(names)))
    rarer: list[Order] = []
    if schedule is not None:
        arrangements += _cuts(names, saved, schedule.last_block)
        # The closing measurements show which register comes last, so few arrangements need be tried in more ways.
        closed = [each for each in arrangements if len(_range_of(each[-1], saved)) == schedule.last_block]
        rarer += [order for each in closed for order in _with_last_apart(each)]
        if (np.diff(schedule.by_qubit) < 0).any():
            rarer += [order for each in (names, *closed) for order in _by_qubit(each)]
    common = itertools.starmap(Order, itertools.product(arrangements, _WITHIN_REGISTER))
    return (order for order in dict.fromkeys([*common, *rarer]) if order != given)


def _cuts(names: tuple[str, ...], saved: Registers, last_block: int) -> Iterator[tuple[str, ...]]:
    """A single register in two parts, since it may hold the closing measurements at its start."""
    whole = _range_of(names[0], saved)
    if len(names) == 1 and 0 < last_block < len(whole):
        # Reversed, that block stands at the end.
        for cut in (whole.start + last_block, whole.stop - last_block):
            parts = (f"{cut}:{whole.stop}", f"{whole.start}:{cut}")
            yield from (parts, parts[::-1])


def _with_last_apart(names: tuple[str, ...]) -> Iterator[Order]:
    """The last register alone is reversed, or it alone is not."""
    *others, last = names
    if others:
        yield Order((*others, f"{last}:reversed"))
        yield Order((*others, f"{last}:saved"), "reversed")


def _by_qubit(names: tuple[str, ...]) -> Iterator[Order]:
    """With no register reversed, with the last, and with all."""
    backward = tuple(f"{name}:reversed" for name in names)
    for registers in (names, (*names[:-1], backward[-1]), backward):
        yield Order(registers, BY_QUBIT)


def _arrangements(names: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    by_number = tuple(sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)))
    for base in (names, by_number, names[::-1]):
        yield base
        for place, name in enumerate(base):
            rest = base[:place] + base[place + 1 :]
            yield from ((*rest, name), (name, *rest))
    if len(names) <= _ALL_PERMUTATIONS:
        yield from itertools.permutations(names)


def _split(register: str) -> tuple[str, str | None]:
    """Its name, and the order of bits that follows the name, if one does."""
    name, _, ending = register.rpartition(":")
    return (name, ending) if name and ending in _WITHIN_REGISTER else (register, None)


def _range_of(name: str, saved: Registers) -> range:
    """Empty if the name means nothing."""
    if name in saved:
        return saved[name]
    match = _RANGE.fullmatch(name)
    return range(int(match[1]), int(match[2])) if match else range(0)


def reordered(shots: Shots, places: Array) -> Shots:
    if np.array_equal(places, np.arange(shots.width)):
        return shots

    def read(start: int, stop: int) -> Array:
        return pack(unpack(shots.read(start, stop), shots.width)[:, places])

    return replace(shots, width=len(places), read=read)
