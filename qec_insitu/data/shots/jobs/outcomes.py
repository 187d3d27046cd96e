"""A job's shots with their registers, and the ways of writing one shot as text or as a number.

Qiskit writes bit 0 of a register last, and the first register last.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.data.shots.orders import Registers, end_to_end, one_register
from qec_insitu.data.shots.packed import Shots, chunk_shots, row_bytes
from qec_insitu.errors import InputError, listing
from qec_insitu.parallel import spans

_QUOTED_KEY = 80
"""The most characters of an outcome that a message repeats. It has one for each measurement, so it is long."""
_LARGEST_REPORTED = 10**30
"""A count in JSON can be too large for the float that a message makes of it."""
_CHUNKS_A_DEAL = 8
"""Each deal passes over all the keys, so larger deals are quicker, and take more memory."""
_TUPLE = re.compile(r"[(\[][01](, ?[01])*,?[)\]]")
_LONGEST_DECIMAL = 4000
"""Python refuses to convert many more digits."""


class Outcomes(NamedTuple):
    """The shots of one circuit, with each register's bit 0 first."""

    shots: Shots
    registers: Registers
    unnamed_order: str | None = None
    """If the registers' names are not known: whether they stand as `declared`, or in `alphabetical` order."""
    is_labelled: bool = False
    """Whether the library that ran the job says which bit of which register each is. An array does not."""

    @classmethod
    def of_registers(cls, parts: Mapping[str, Shots], where: object) -> Outcomes:
        """Side by side."""
        counts = [part.count for part in parts.values()]
        if len(set(counts)) > 1:
            raise InputError(f"the registers of {where} differ in their shots: {listing(counts)}.")
        if len(parts) > 1 and not all(part.ordered for part in parts.values()):
            raise InputError(
                f"{where} has counts for each register apart, which do not say which outcomes were of one shot. "
                "Save the whole result, or the counts of join_data()."
            )
        registers = end_to_end({name: part.width for name, part in parts.items()})
        if len(parts) == 1:
            return cls(next(iter(parts.values())), registers)
        width = sum(part.width for part in parts.values())
        ranges = spans(0, counts[0], chunk_shots(8 * width))  # Unpacked, a bit takes a byte.
        chunks = (pack(np.hstack([unpack(part.read(*span), part.width) for part in parts.values()])) for span in ranges)
        return cls(Shots.spooled(chunks, width), registers)


def of_memory(memory: Sequence[Any], width: int | None, where: object) -> Outcomes:
    """From an outcome for each shot. `width` is for outcomes that do not show theirs."""
    spelling = _Spelling.of(memory, width, where)
    return spelling.outcomes(Shots.in_memory(spelling.packed(memory, where), spelling.width))


def of_counts(counts: Mapping[Any, Any], width: int | None, where: object) -> Outcomes:
    """From how often each outcome came."""
    spelling = _Spelling.of(list(counts), width, where)
    return spelling.outcomes(dealt(spelling.packed(list(counts), where), list(counts.values()), spelling.width, where))


def dealt(outcomes: Array, counts: Sequence[Any], width: int, where: object) -> Shots:
    """Counts have no order, and error bars and held-out halves need a fair one: they are dealt out at random."""
    is_distribution = all(isinstance(count, float | np.floating) for count in counts) and np.isclose(sum(counts), 1)
    if is_distribution:
        raise InputError(f"{where} holds probabilities, which do not say how many shots there were.")
    for count in counts:
        is_number = isinstance(count, int | float | np.integer | np.floating) and not isinstance(count, bool)
        if not (is_number and 0 <= count < np.inf and count == int(count)):
            shown = repr(count) if isinstance(count, str) else str(count)
            raise InputError(f"{where} has the count {shown[:_QUOTED_KEY]}, which is no number of shots.")
    limits.EXPANDED_SHOTS.check(min(sum(map(int, counts)), _LARGEST_REPORTED), where)
    return Shots.spooled(_deals(outcomes, np.array(counts, np.int64), width), width, ordered=False)


def _deals(outcomes: Array, left: Array, width: int) -> Iterator[Array]:
    rng = np.random.default_rng(0)  # The same counts always give the same shots.
    while total := int(left.sum()):
        drawn = rng.multivariate_hypergeometric(left, min(total, _CHUNKS_A_DEAL * chunk_shots(width)))
        left -= drawn
        outcome_of_shot = np.repeat(np.arange(len(outcomes)), drawn)
        yield outcomes[rng.permutation(outcome_of_shot)]


class _Spelling(NamedTuple):
    """How some outcomes are written: in binary, hexadecimal or decimal, or as pytket's tuples of bits."""

    width: int
    sizes: tuple[int, ...]
    """Of the registers, if spaces show them."""
    is_decimal: bool
    is_tuple: bool

    @classmethod
    def of(cls, outcomes: Sequence[Any], width: int | None, where: object) -> _Spelling:
        texts = {outcome for outcome in outcomes if isinstance(outcome, str)}
        first = outcomes[0] if len(outcomes) else ""
        if bits := _bits_of_tuple(first):
            return cls(len(bits), (), is_decimal=False, is_tuple=True)
        # JSON turns whole numbers into text where they are keys.
        is_decimal = any(re.fullmatch("[1-9][0-9]*", text) and text.strip("01") for text in texts)
        binary = [] if is_decimal else [text for text in texts if re.fullmatch("[01][01 ]*", text)]
        groupings = {tuple(map(len, reversed(text.split()))) for text in binary}
        widths = {sum(sizes) for sizes in groupings}
        if len(widths) == 1:
            width = widths.pop()
        elif width is None:
            raise InputError(f"{where} does not show how many bits it has. Save the whole result, or bit strings.")
        return cls(width, groupings.pop() if len(groupings) == 1 else (), is_decimal, is_tuple=False)

    def packed(self, outcomes: Sequence[Any], where: object) -> Array:
        """[outcome, byte]."""
        stride = row_bytes(self.width)
        limits.WHOLE_ARRAY.check(stride * len(outcomes), where)
        rows = []
        for outcome in outcomes:
            value = self._value(outcome)
            if value is None or value >> self.width:
                raise InputError(f"{where} has {str(outcome)[:_QUOTED_KEY]!r} for a shot of {self.width:,} bits.")
            rows.append(value.to_bytes(stride, "little"))
        return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), stride)

    def outcomes(self, shots: Shots) -> Outcomes:
        """Registers that spaces show have no names, and so are numbered from 0 in the order declared."""
        numbered = end_to_end({str(number): size for number, size in enumerate(self.sizes)})
        registers = numbered if len(numbered) > 1 else one_register(self.width)
        return Outcomes(shots, registers, "alphabetical" if self.is_tuple else "declared")

    def _value(self, outcome: Any) -> int | None:
        if self.is_tuple:
            text = _bits_of_tuple(outcome)[::-1]
        elif isinstance(outcome, int | np.integer):
            return int(outcome)
        else:
            text = str(outcome).replace(" ", "")
        if self.is_decimal:
            return int(text) if re.fullmatch(f"0|[1-9][0-9]{{0,{_LONGEST_DECIMAL}}}", text) else None
        if len(text) == self.width and not text.strip("01"):
            return int(text, 2)
        return int(text, 16) if re.fullmatch("0x[0-9a-fA-F]+", text) else None


def _bits_of_tuple(outcome: Any) -> str:
    """Nothing, if it is neither a tuple of bits nor the text of one."""
    text = f"({','.join(map(str, outcome))})" if isinstance(outcome, tuple) else str(outcome)
    return re.sub("[^01]", "", text) if _TUPLE.fullmatch(text) else ""
