"""How users name a circuit's measurements: as bits of its registers, or by their places in the record."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate

import stim

from qec_insitu.dem.classical_bits import Bit, ClassicalBits
from qec_insitu.dem.register_names import LOOSE_BITS, find_register
from qec_insitu.errors import QUOTED, InputError, listing

_RECORD = "rec"
"""The register of all measurements in order, which every circuit has."""
_NAME = re.compile(r"([^\[\]]+?)(?:\[(?:(-?\d{1,9})|(-?\d{1,9})?:(-?\d{1,9})?)\])?")


class Names:
    """Turns names into places in the record, and back.

    >>> Names(stim.Circuit("M 0 1 2 3")).parity("rec[0],rec[-2:]")
    [0, 2, 3]
    """

    def __init__(self, circuit: stim.Circuit) -> None:
        record = [Bit(_RECORD, place) for place in range(circuit.num_measurements)]
        known = ClassicalBits.of(circuit) or ClassicalBits({}, record)
        self._written = known.written
        self._sizes = {_RECORD: len(record), **known.sizes}
        self._measurement_of = {bit: index for bits in (record, known.written) for index, bit in enumerate(bits)}
        if known.sizes and LOOSE_BITS not in known.sizes:
            self._sizes = {LOOSE_BITS: known.width, **self._sizes}
            starts = dict(zip(known.sizes, accumulate(known.sizes.values(), initial=0), strict=False))
            places = [starts[bit.register] + bit.place for bit in known.written]
            self._measurement_of |= {Bit(LOOSE_BITS, place): index for index, place in enumerate(places)}

    def parity(self, bits: str | Iterable[str | int]) -> list[int]:
        """The measurements of names such as data[0], data[0:3] or data. A number is a place in the record."""
        names = self._split(bits) if isinstance(bits, str) else map(str, bits)
        times_named = Counter(index for name in names for index in self._measurements(name))
        if twice := [index for index, times in times_named.items() if times > 1]:
            raise InputError(f"an observable names {self.text(twice)} twice, which would cancel.")
        if not times_named:
            raise InputError(f"the observable {bits!r} names no bit.")
        return sorted(times_named)

    def text(self, measurements: Sequence[int]) -> str:
        return ",".join(str(self._written[index]) for index in measurements)

    def _split(self, text: str) -> list[str]:
        """At commas and at spaces, but for those in a register's name."""
        names = []
        for piece in filter(None, map(str.strip, text.split(","))):
            match = _NAME.fullmatch(piece)
            names += [piece] if match and find_register(match[1], self._sizes) else piece.split()
        return names

    def _measurements(self, name: str) -> list[int]:
        match = _NAME.fullmatch(f"{_RECORD}[{name}]" if re.fullmatch(r"-?\d+", name) else name)
        if match is None or (register := find_register(match[1], self._sizes)) is None:
            registers = listing(f"{register}[0:{size}]" for register, size in reversed(self._sizes.items()))
            raise InputError(f"{name[:QUOTED]!r} names no bit. The circuit has {registers}.")
        index, start, stop = (None if number is None else int(number) for number in match.groups()[1:])
        size = self._sizes[register]
        if not -size <= (index or 0) < size or max(abs(start or 0), abs(stop or 0)) > size:
            raise InputError(f"there is no {name}: {register} has {size:,} bits, numbered from 0.")
        bits = [Bit(register, place) for place in (range(size)[start:stop] if index is None else [index % size])]
        if unwritten := [bit for bit in bits if bit not in self._measurement_of]:
            raise InputError(f"no measurement writes {listing(unwritten)}.")
        return [self._measurement_of[bit] for bit in bits]
