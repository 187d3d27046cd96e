"""The order in which a shot's saved bits are to be read."""

from __future__ import annotations

import itertools
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.classical_bits import ClassicalBits
from qec_insitu.dem.readings import Readings
from qec_insitu.errors import InputError, listing
from qec_insitu.files.names import naturally_sorted

Registers: TypeAlias = Mapping[str, range]
"""Where each register's bits are in a shot as it was saved."""

WITHIN_REGISTER = ("saved", "reversed", "big_endian")
"""As they are, last bit first, or with each byte's bits the other way round."""
OF_DECLARED = ("declared", "alphabetical")
ACROSS_REGISTERS = ("by_qubit", *OF_DECLARED)
"""All the readings of one qubit and then those of the next; or the circuit's classical registers, in either order."""
BIT_ORDERS = (*WITHIN_REGISTER, *ACROSS_REGISTERS)

_RANGE = re.compile(r"([0-9]{1,9}):([0-9]{1,9})")


class Schedule(NamedTuple):
    """What the orders need to know of a circuit's measurements. Detection events have none."""

    rounds: Sequence[int]
    """The measurements of each round, and then those of the last block."""
    last_block: int
    """How many close the circuit by reading what was never read before, as a memory's data qubits are."""
    declared: Mapping[str, int]
    """The sizes of its classical registers, if it knows them."""
    places: Mapping[str, Array]
    """[measurement]: its place in each of `ACROSS_REGISTERS` that the circuit knows of.

    By qubit, they come in the order in which each is first read.
    """
    written: Mapping[tuple[int, ...], Array]
    """[measurement]: the bit that it writes, in registers of these sizes. Only for shots that hold registers."""

    @classmethod
    def of(cls, readings: Readings, known: ClassicalBits | None) -> Schedule:
        observed = readings.observed
        last_block = len(list(itertools.takewhile(readings.is_read_once, reversed(observed))))
        rounds: list[set[str]] = []
        for product in observed[: len(observed) - last_block]:
            if not rounds or product in rounds[-1]:
                rounds.append(set())
            rounds[-1].add(product)
        turn_of: dict[str, int] = {}
        turns = [turn_of.setdefault(product, len(turn_of)) for product in observed]
        places = {"by_qubit": np.argsort(np.argsort(turns, kind="stable"))}
        if known is not None:
            places |= {"declared": known.places(known.sizes), "alphabetical": known.places(sorted(known.sizes))}
        return cls([*map(len, rounds), last_block], last_block, known.sizes if known else {}, places, written={})

    def accepts(self, sizes: tuple[int, ...], bits: str) -> bool:
        """Whether registers of these sizes, read in that way, give each measurement its bit."""
        if bits in WITHIN_REGISTER and sizes in self.written:
            return True
        return sum(sizes) == sum(self.declared.values() if bits in OF_DECLARED else self.rounds)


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

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(_split(register)[0] for register in self.registers)

    def spans(self, saved: Registers) -> list[range]:
        """Where each of its registers was saved. One whose name means nothing is empty."""
        return [_range_of(name, saved) for name in self.names]

    def sizes(self, saved: Registers) -> tuple[int, ...]:
        return tuple(map(len, self.spans(saved)))

    def places(self, saved: Registers, schedule: Schedule | None = None) -> Array:
        """[bit of the circuit]: its place in a shot as it was saved. With no schedule, the registers end to end."""
        parts = []
        for register, span in zip(self.registers, self.spans(saved), strict=True):
            bits = _split(register)[1] or self.bits
            part = np.arange(span.start, span.stop)
            if bits == "reversed":
                part = part[::-1]
            elif bits == "big_endian":
                part = np.concatenate([part[start : start + 8][::-1] for start in range(0, len(part), 8)])
            parts.append(part)
        joined = np.concatenate(parts)
        if schedule is None:
            return joined
        if self.bits in ACROSS_REGISTERS:
            return joined[schedule.places[self.bits]]
        return joined[schedule.written.get(tuple(map(len, parts)), slice(None))]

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
    return {range_name(range(width)): range(width)}


def range_name(span: range) -> str:
    return f"{span.start}:{span.stop}"


def end_to_end(sizes: Mapping[str, int], start: int = 0) -> Registers:
    ends = itertools.accumulate(sizes.values(), initial=start)
    return {name: range(*span) for name, span in zip(sizes, itertools.pairwise(ends), strict=True)}


def described(saved: Registers) -> str:
    return ", ".join(f"{name} ({len(span)} bits)" for name, span in saved.items())


def stated_order(
    registers: Sequence[str] | None, bits: str | None, saved: Registers, where: object, schedule: Schedule | None = None
) -> Order:
    """The user's order, checked. What they leave out stays as it was saved."""
    if bits not in (None, *BIT_ORDERS):
        raise InputError(f"{bits!r} is no order of bits. Choose from {', '.join(BIT_ORDERS)}.")
    order = Order(tuple(_expanded(list(map(str, registers or saved)), saved)), bits or "saved")
    found = described(saved)
    saved_width = sum(map(len, saved.values()))
    if not all(span and span.stop <= saved_width for span in order.spans(saved)):
        raise InputError(f"--registers names {listing(order.registers)}; {where} has {found}.")
    places = order.places(saved)
    if len(np.unique(places)) < len(places):
        raise InputError(f"--registers names {listing(order.registers)}; {where} has {found}, each to be named once.")
    if schedule is None:
        return order
    if bits in OF_DECLARED and not schedule.declared:
        raise InputError(f"--bit_order {bits} needs a circuit that knows its classical registers. annotate makes one.")
    if not schedule.accepts(order.sizes(saved), order.bits):
        declared = f", in the registers {described(end_to_end(schedule.declared))}" if schedule.declared else ""
        raise InputError(
            f"{where} gives {len(places)} bits per shot from {found}; the circuit has {sum(schedule.rounds):,} "
            f"measurements{declared}."
        )
    return order


def _split(register: str) -> tuple[str, str | None]:
    """Its name, and the order of bits that follows the name, if one does."""
    name, _, ending = register.rpartition(":")
    return (name, ending) if name and ending in WITHIN_REGISTER else (register, None)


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
