"""The order in which a shot's saved bits are to be read, and the other orders that are usual."""

from __future__ import annotations

import itertools
import re
import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.data.shots.classical_bits import ClassicalBits
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.readings import Readings
from qec_insitu.errors import InputError, listing
from qec_insitu.files.names import naturally_sorted

Registers: TypeAlias = Mapping[str, range]
"""Where each register's bits are in a shot as it was saved."""

_WITHIN_REGISTER = ("saved", "reversed", "big_endian")
"""As they are, last bit first, or with each byte's bits the other way round."""
ACROSS_REGISTERS = ("by_qubit", "declared", "alphabetical")
"""All the readings of one qubit and then those of the next; or the circuit's classical registers, in either order."""
BIT_ORDERS = (*_WITHIN_REGISTER, *ACROSS_REGISTERS)

_RANGE = re.compile(r"([0-9]{1,9}):([0-9]{1,9})")
_ALL_PERMUTATIONS = 4
"""Up to so many registers are tried in every order. Of more, one at a time is moved to the front or the end."""


class Schedule(NamedTuple):
    """What the orders need to know of a circuit's measurements. Detection events have none."""

    last_block: int
    """How many close the circuit by reading what was never read before, as a memory's data qubits are."""
    places: Mapping[str, Array]
    """[measurement]: its place in each of `ACROSS_REGISTERS` that the circuit knows of.

    By qubit, they come in the order in which each is first read.
    """

    @classmethod
    def of(cls, readings: Readings, known: ClassicalBits | None) -> Schedule:
        closing = itertools.takewhile(readings.is_read_once, reversed(readings.observed))
        turn_of: dict[str, int] = {}
        turns = [turn_of.setdefault(product, len(turn_of)) for product in readings.observed]
        places = {"by_qubit": np.argsort(np.argsort(turns, kind="stable"))}
        if known is not None and known.width == len(turns):
            places |= {order: known.unnamed_places(order) for order in ("declared", "alphabetical")}
        return cls(len(list(closing)), places)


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
        """[bit of the circuit]: its place in a shot as it was saved. Orders across the registers need a schedule."""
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
        if schedule is None or self.bits not in ACROSS_REGISTERS:
            return joined
        if self.bits not in schedule.places:
            raise InputError(
                f"--bit_order {self.bits} needs a circuit that knows its classical registers and writes every bit of "
                "them. annotate makes one."
            )
        return joined[schedule.places[self.bits]]

    def reads_bits_as(self, other: Order) -> bool:
        """Whether the two differ at most in where their registers stand."""
        return self.bits == other.bits and set(self.registers) == set(other.registers)

    def flags(self, saved: Registers) -> str:
        """What a user would type for it."""
        goes_without_saying = self.registers == tuple(saved) and (len(saved) == 1 or self.bits != "saved")
        listed = shlex.quote(",".join(_abbreviated(self.registers, saved)))
        registers = [] if goes_without_saying else [f"--registers {listed}"]
        bits = [] if self.bits == "saved" and registers else [f"--bit_order {self.bits}"]
        return " ".join([*registers, *bits])


def _abbreviated(registers: Sequence[str], saved: Registers) -> Sequence[str]:
    """With a pattern for each run of numbered names, if that says the same.

    >>> _abbreviated(["r1", "r2", "r3", "data"], dict.fromkeys(["data", "r1", "r2", "r3"]))
    ['r*', 'data']
    """
    short: list[str] = []
    for pattern, group in itertools.groupby(registers, key=lambda name: re.sub(r"(?<=[^\d:])\d+", "*", name)):
        run = list(group)
        short += [pattern] if len(run) > 2 else run
    return short if _expanded(short, saved) == list(registers) else registers


def _expanded(registers: Sequence[str], saved: Collection[str]) -> list[str]:
    """A pattern stands for the registers that it matches and that are not yet named, in natural order."""
    taken = {_split(register)[0] for register in registers}
    found = []
    for register in registers:
        name, own_bits = _split(register)
        matches = [] if name in saved else [each for each in saved if fnmatchcase(each, name) and each not in taken]
        taken.update(matches)
        ending = f":{own_bits}" if own_bits else ""
        found += [match + ending for match in naturally_sorted(matches)] or [register]
    return found


def named_registers(registers: Sequence[str], saved: Collection[str]) -> list[str]:
    """Those of the saved registers that `--registers` names."""
    return [name for register in _expanded(registers, saved) if (name := _split(register)[0]) in saved]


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
    order = Order(tuple(_expanded(list(map(str, registers or saved)), saved)), bits or "saved")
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
        for bits, places in schedule.places.items():
            if (np.diff(places) < 0).any():
                rarer += [order for each in (names, *closed) for order in _across(each, bits)]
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


def _across(names: tuple[str, ...], bits: str) -> Iterator[Order]:
    """With no register reversed, with the last, and with all."""
    backward = tuple(f"{name}:reversed" for name in names)
    for registers in (names, (*names[:-1], backward[-1]), backward):
        yield Order(registers, bits)


def _arrangements(names: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    by_number = tuple(naturally_sorted(names))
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
    return shots.mapped(partial(_picked, shots.width, places), len(places))


def _picked(width: int, places: Array, packed: Array) -> Array:
    return pack(unpack(packed, width)[:, places])
