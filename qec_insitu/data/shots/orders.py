"""The order in which a shot's saved bits are to be read, and the other orders that are usual."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.data.shots.packed import Shots
from qec_insitu.errors import InputError, listing

Registers: TypeAlias = Mapping[str, range]
"""Where each register's bits are in a shot as it was saved."""

BIT_ORDERS = ("saved", "reversed", "big_endian")
"""Within each register: as they are, last bit first, or with each byte's bits the other way round."""

_RANGE = re.compile(r"([0-9]{1,9}):([0-9]{1,9})")
_ALL_PERMUTATIONS = 4
"""Up to so many registers are tried in every order. Of more, one at a time is moved to the front or the end."""


@dataclass(frozen=True)
class Order:
    """What `--registers` and `--bit_order` say.

    >>> Order(("b", "0:2"), "reversed").places({"a": range(2), "b": range(2, 5)}).tolist()
    [4, 3, 2, 1, 0]
    """

    registers: tuple[str, ...]
    """Names, or ranges of the saved bits such as 3:11, in the circuit's order."""
    bits: str = "saved"

    def places(self, saved: Registers) -> Array:
        """[bit of the circuit]: its place in a shot as it was saved."""
        parts = []
        for name in self.registers:
            part = np.array(_range_of(name, saved))
            if self.bits == "reversed":
                part = part[::-1]
            elif self.bits == "big_endian":
                part = np.concatenate([part[start : start + 8][::-1] for start in range(0, len(part), 8)])
            parts.append(part)
        return np.concatenate(parts)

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
    ranges = [_range_of(name, saved) for name in order.registers]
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


def usual_orders(given: Order, last_block: int = 0) -> Iterator[Order]:
    """Other orders of the same registers, those that differ least first.

    `last_block` is the size of the circuit's closing measurements, which a single register may hold at its start.
    """
    arrangements = list(_arrangements(given.registers))
    whole = _RANGE.fullmatch(given.registers[0]) if len(given.registers) == 1 else None
    if whole and 0 < last_block < int(whole[2]):
        width = int(whole[2])
        # Reversed, that block stands at the end.
        for cut in (last_block, width - last_block):
            arrangements += [(f"{cut}:{width}", f"0:{cut}"), (f"0:{cut}", f"{cut}:{width}")]
    for registers, bits in itertools.product(dict.fromkeys(arrangements), BIT_ORDERS):
        if Order(registers, bits) != given:
            yield Order(registers, bits)


def _arrangements(names: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    by_number = tuple(sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)))
    for base in (names, by_number, names[::-1]):
        yield base
        for place, name in enumerate(base):
            rest = base[:place] + base[place + 1 :]
            yield from ((*rest, name), (name, *rest))
    if len(names) <= _ALL_PERMUTATIONS:
        yield from itertools.permutations(names)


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
