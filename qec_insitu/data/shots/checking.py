"""The one check that shots fit their circuit, and the choice of their order where the user gave none."""

from collections.abc import Callable
from typing import NamedTuple

from qec_insitu.arrays import Array
from qec_insitu.data.shots.blemishes import Blemishes, blemishes_of
from qec_insitu.data.shots.fitness import Judge, sample_of
from qec_insitu.data.shots.orders import Order, Registers, Schedule, described, usual_orders
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.blueprint import Blueprint
from qec_insitu.errors import InputError, warn


class Saved(NamedTuple):
    """Shots as they were saved, and how they would be read."""

    shots: Shots
    registers: Registers
    order: Order
    stated: bool
    """Whether the user gave that order."""
    name: object
    is_certain: bool = False
    """Whether the circuit itself says where each bit belongs, so that no other order need be tried."""

    @property
    def must_be_found(self) -> bool:
        """Registers with names come in no order that means anything, so theirs is stated or shown by the shots."""
        return not self.stated and len(self.registers) > 1 and self.shots.ordered


def checked_order(
    saved: Saved, blueprint: Blueprint, to_events: Callable[[Array], Array], schedule: Schedule | None = None
) -> Order:
    """The order to read the shots in. The user hears of any doubt, and of any choice that was made for them.

    `to_events` turns the first shots' bits, in the circuit's order, into their detection events.
    """
    try:
        judge = Judge(blueprint.mechanisms)
    except InputError:  # A circuit with no model can still be read. Whoever needs its model is told why it has none.
        if saved.must_be_found:
            raise _order_unknown(saved) from None
        return saved.order
    sample = sample_of(saved.shots)

    def events_in(order: Order, bits: Array = sample) -> Array:
        return to_events(bits[:, order.places(saved.registers, schedule)])

    def blemishes_in(first: Order, second: Order) -> tuple[Blemishes, Blemishes]:
        more = sample_of(saved.shots, for_pairs=True)
        return blemishes_of(events_in(first, more), events_in(second, more), blueprint.mechanisms)

    others = [] if saved.is_certain else usual_orders(saved.order, saved.registers, schedule)
    good, leanest, level = judge.ranking(events_in, [saved.order, *others])
    better = good[0]
    if leanest != better:
        # A code's mirror image differs from it in a few mechanisms only, but those show as stray pairs.
        in_better, in_leanest = blemishes_in(better, leanest)
        if in_better.has_far_more_strays(in_leanest):
            better = leanest
    if saved.must_be_found:
        rivals = [order for order in level if order.reads_bits_as(better) and order != better]
        if rivals or judge.lacks_pairs(events_in(better)):
            raise _order_unknown(saved)
        if better == saved.order:
            warn(f"the registers of {saved.name} fit the circuit as they stand: {better.flags(saved.registers)}.")
    if better != saved.order:
        as_saved, reordered = blemishes_in(saved.order, better)
        if as_saved.are_mended_in(reordered):
            return _better_unless_stated(saved, better)
        if saved.must_be_found:
            raise _order_unknown(saved)
        if not as_saved.are_only_moved_in(reordered):
            warn(
                f"the circuit fits {saved.name} better in another order of bits or registers: "
                f"{better.flags(saved.registers)}. A faulty qubit can do that too, so that order was not used."
            )
            return saved.order
    if judge.lacks_pairs(events_in(saved.order)):
        warn(
            f"in {saved.name}, most pairs of detectors that should fire together do not. Are the shots of another "
            "circuit, in another order of bits or registers, or with their observables appended? In a small code, a "
            "dead qubit does this too."
        )
    return saved.order


def _better_unless_stated(saved: Saved, better: Order) -> Order:
    found = f"the circuit fits {saved.name} far better in another order of bits or registers"
    if saved.stated:
        warn(f"{found}: {better.flags(saved.registers)}. The order that you gave was used, and is likely to be wrong.")
        return saved.order
    warn(
        f"{found}, which was used: {better.flags(saved.registers)}. To read them as they stand, give --bit_order saved."
    )
    return better


def _order_unknown(saved: Saved) -> InputError:
    return InputError(
        f"{saved.name} has the registers {described(saved.registers)}, and no usual order of them clearly fits the "
        "circuit. Name them in the circuit's order with --registers A,B, or with patterns such as 'round_*,data'."
    )
