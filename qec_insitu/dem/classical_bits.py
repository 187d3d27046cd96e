"""Which classical bit each measurement writes, for a Stim circuit that was made from another library's.

Stim keeps it in tags: `I[creg data 3]` declares a register, and `M[data.0] 5` writes its bit 0.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.register_names import find_register

_DECLARATION = re.compile(r"creg (.+) ([0-9]{1,7})")
_BIT = re.compile(r"(.+)\.([0-9]{1,7})")


class Bit(NamedTuple):
    register: str
    place: int

    @property
    def tag(self) -> str:
        return f"{self.register}.{self.place}"

    def __str__(self) -> str:
        return f"{self.register}[{self.place}]"


def declaration(register: str, size: int) -> stim.CircuitInstruction:
    return stim.CircuitInstruction("I", tag=f"creg {register} {size}")


class ClassicalBits(NamedTuple):
    """A circuit's registers, and its measurements' places in them.

    >>> bits = ClassicalBits.of(stim.Circuit("I[creg a 1]\\nI[creg b 2]\\nM[b.1] 0\\nM[a.0] 1"))
    >>> bits.places(["a", "b"]).tolist(), bits.measured
    ([2, 0], {'b': 2, 'a': 1})
    """

    sizes: Mapping[str, int]
    """Of the registers, in the order declared."""
    written: list[Bit]
    """[measurement]."""

    @classmethod
    def of(cls, circuit: stim.Circuit) -> ClassicalBits | None:
        """None unless the circuit names a declared bit for every measurement."""
        if "[creg " not in str(circuit):
            return None
        sizes = {}
        written = []
        for instruction in circuit.flattened():
            if declared := _DECLARATION.fullmatch(instruction.tag):
                sizes[declared[1]] = int(declared[2])
            elif instruction.num_measurements == 1 and (named := _BIT.fullmatch(instruction.tag)):
                written.append(Bit(named[1], int(named[2])))
        known = {bit for bit in written if bit.place < sizes.get(bit.register, 0)}
        return cls(sizes, written) if len(known) == circuit.num_measurements else None

    def named_as(self, registers: Collection[str]) -> ClassicalBits:
        """With the names that a job has for any registers that OpenQASM renamed."""
        names = {name: find_register(name, registers) or name for name in self.sizes}
        if len(set(names.values())) < len(names):
            return self
        sizes = {names[name]: size for name, size in self.sizes.items()}
        return ClassicalBits(sizes, [Bit(names[register], place) for register, place in self.written])

    @property
    def width(self) -> int:
        """Of all the registers, with any bits that are never written."""
        return sum(self.sizes.values())

    @property
    def measured(self) -> dict[str, int]:
        """The sizes of the registers that it writes, in the order in which it comes to them."""
        return {bit.register: self.sizes[bit.register] for bit in self.written}

    def places(self, names: Iterable[str]) -> Array:
        """[measurement]: its place in a shot that holds these registers end to end."""
        starts = {}
        start = 0
        for name in names:
            starts[name] = start
            start += self.sizes[name]
        return np.array([starts[bit.register] + bit.place for bit in self.written], int)
