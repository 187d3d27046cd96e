"""The orders in which people commonly save the bits of a shot."""

import itertools
import string
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from qec_insitu.data.shots.orders import WITHIN_REGISTER, Order, Registers, Schedule, end_to_end, range_name
from qec_insitu.files.names import naturally_sorted

_ALL_PERMUTATIONS = 4
"""Up to this many registers are tried in every order. Of more, one at a time is moved to the front or the end."""
_NO_DIGITS = str.maketrans("", "", string.digits)


def usual_orders(given: Order, saved: Registers, schedule: Schedule | None) -> list[Order]:
    """The given order, and then others of the same bits, the commonest first. No two read the bits alike."""
    arrangements = _arrangements(given.names)
    orders = [given, *(Order(names, bits) for names in arrangements for bits in WITHIN_REGISTER)]
    if schedule is not None:
        orders += _of_measurements(arrangements, saved, schedule)
        orders = [order for order in orders if schedule.accepts(order.sizes(saved), order.bits)]
    distinct: dict[bytes, Order] = {}
    for order in orders:
        distinct.setdefault(order.places(saved, schedule).tobytes(), order)
    as_given = np.concatenate(given.spans(saved))

    def changes(order: Order) -> tuple[bool, bool]:
        """Whether it moves registers, and whether it reads their bits in another way."""
        is_moved = not np.array_equal(np.concatenate(order.spans(saved)), as_given)
        return is_moved, order != given and order != Order(order.names)

    return sorted(distinct.values(), key=changes)


def _arrangements(names: Sequence[str]) -> list[tuple[str, ...]]:
    """One of a numbered series, such as round_3, is moved only if it stands at an end."""
    series = {name: name.translate(_NO_DIGITS) for name in names}
    members = Counter(series.values())
    found = []
    for base in (tuple(names), tuple(naturally_sorted(names)), tuple(names[::-1])):
        found.append(base)
        for place, name in enumerate(base):
            if members[series[name]] == 1 or place in (0, len(base) - 1):
                rest = base[:place] + base[place + 1 :]
                found += [(*rest, name), (name, *rest)]
    if len(names) <= _ALL_PERMUTATIONS:
        found += itertools.permutations(names)
    return list(dict.fromkeys(found))


def _of_measurements(arrangements: list[tuple[str, ...]], saved: Registers, schedule: Schedule) -> Iterator[Order]:
    """Those that follow from the circuit's rounds, qubits and classical registers."""
    names = arrangements[0]
    if len(names) == 1:
        (whole,) = Order(names).spans(saved)
        yield from _of_joined_registers(whole, schedule.declared)
        arrangements = [names, *_cuts(whole, schedule.last_block)]
        yield from (Order(each, bits) for each in arrangements for bits in WITHIN_REGISTER)
    # The closing measurements show which register comes last, so few arrangements need be tried in more ways.
    closed = [each for each in arrangements if Order(each).sizes(saved)[-1] == schedule.last_block]
    for each in closed:
        yield from _reversals(each, "saved")
        rounds = _by_round(Order(each).spans(saved), schedule.rounds)
        for parts in (rounds, (*rounds[-2::-1], *rounds[-1:])) if rounds else ():
            yield from _reversals(parts, "saved")
    for bits in schedule.places:
        for each in (names, *closed):
            yield from _reversals(each, bits)


def _of_joined_registers(whole: range, declared: Mapping[str, int]) -> Iterator[Order]:
    """The circuit's registers may have been joined in any order."""
    for names in _arrangements(list(declared)) if declared else ():
        spans = end_to_end({name: declared[name] for name in names}, whole.start)
        if spans[names[-1]].stop == whole.stop:
            parts = [range_name(spans[name]) for name in declared]
            yield from (Order(tuple(parts), "declared"), Order(_backward(parts), "declared"))


def _cuts(whole: range, last_block: int) -> Iterator[tuple[str, ...]]:
    """A single register in two parts, since it may hold the closing measurements at its start."""
    if 0 < last_block < len(whole):
        for cut in (last_block, -last_block):  # Reversed, that block stands at the end.
            parts = (range_name(whole[cut:]), range_name(whole[:cut]))
            yield from (parts, parts[::-1])


def _by_round(spans: Sequence[range], rounds: Sequence[int]) -> tuple[str, ...]:
    """The same bits with a range for each round. Nothing, if some round's bits do not stand together."""
    parts = np.split(np.concatenate(spans), np.cumsum(rounds)[:-1])
    if not all(len(part) and (np.diff(part) == 1).all() for part in parts):
        return ()
    return tuple(range_name(range(part[0], part[-1] + 1)) for part in parts)


def _reversals(names: Sequence[str], bits: str) -> Iterator[Order]:
    """With no register reversed, with all, with the last alone, and with all but the last."""
    *others, last = names
    yield Order(tuple(names), bits)
    yield Order(tuple(names), "reversed") if bits == "saved" else Order(_backward(names), bits)
    yield Order((*others, *_backward([last])), bits)
    if bits == "saved":
        yield Order((*others, f"{last}:saved"), "reversed")


def _backward(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{name}:reversed" for name in names)
