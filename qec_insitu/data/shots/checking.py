"""The one check that shots fit their circuit, and the choice of their order where the user gave none."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, unpack
from qec_insitu.data.shots.order_likelihood import OrderLikelihood, as_words
from qec_insitu.data.shots.orders import Order, Registers, Schedule, described
from qec_insitu.data.shots.packed import Shots
from qec_insitu.data.shots.usual_orders import usual_orders
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.errors import InputError, warn
from qec_insitu.parallel import spans

_DECISIVE = np.log(100)
_SUBSTANTIAL = np.log(3)
"""Log-odds on Jeffreys' scale. Another order is used if they are decisive, and named if they are substantial."""
_SAMPLE_BITS = 2**22
_SAMPLE_SHOTS = (256, 2**15)
"""The sample is small enough to cost little beside any command."""
_SAMPLE_PARTS = 16
"""It comes from all over the shots, since those that were expanded from counts may be sorted."""


class SavedShots(NamedTuple):
    """Shots as they were saved, and how they would be read."""

    shots: Shots
    registers: Registers
    order: Order
    stated: bool
    """Whether the user gave that order."""
    name: object
    schedule: Schedule | None = None
    """None for detection events."""
    is_certain: bool = False
    """Whether the result and the circuit both name each bit, so that no other order need be tried."""
    must_be_found: bool = False
    """Whether its registers have names that the circuit does not know, and so come in no order that means anything."""
    may_be_reversed: bool = False
    """Whether it is an array for each of the circuit's registers, which Qiskit makes with bit 0 first or last."""

    def places(self, order: Order) -> Array:
        return order.places(self.registers, self.schedule)


def sampled(shots: Shots, width: int) -> Array:
    """[shot, byte]: as many as suit shots of that width."""
    count = int(np.clip(_SAMPLE_BITS // width, *_SAMPLE_SHOTS))
    parts = spans(0, shots.count, -(-shots.count // _SAMPLE_PARTS))
    return np.vstack([shots.read(start, min(stop, start + count // _SAMPLE_PARTS)) for start, stop in parts])


def sample_of(shots: Shots) -> Array:
    """[shot, bit]."""
    return unpack(sampled(shots, shots.width), shots.width)


def checked_order(saved: SavedShots, structure: CircuitStructure, to_events: Callable[[Array], Array]) -> Order:
    """The order to read the shots in. It warns if that is ambiguous, and of any choice made for the user.

    `to_events` turns the `sampled` shots, as [bit of the circuit, word], into their events, as [detector, word].
    """
    try:
        mechanisms = structure.mechanisms
    except InputError:  # A circuit with no model can still be read. Whoever needs its model is told why it has none.
        if saved.must_be_found:
            raise _order_unknown(saved) from None
        return saved.order
    sample = sampled(saved.shots, saved.shots.width)
    words = as_words(sample, saved.shots.width)
    likelihood = OrderLikelihood(mechanisms, len(sample))
    orders = [saved.order] if saved.is_certain else usual_orders(saved.order, saved.registers, saved.schedule)
    scores = dict(zip(orders, likelihood(to_events(words[saved.places(order)]) for order in orders), strict=True))

    # The prior is Zipf's law, since the commonest orders come first. Named registers have no commonest place.
    presumed = [order for order in orders if order.reads_bits_as(saved.order)] if saved.must_be_found else orders[:1]
    ranks = dict.fromkeys(presumed, 1)
    ranks |= {order: rank for rank, order in enumerate((order for order in orders if order not in ranks), 2)}
    log_odds = {order: scores[order].log_likelihood - np.log(ranks[order]) for order in orders}
    best, default = max(orders, key=log_odds.__getitem__), max(presumed, key=log_odds.__getitem__)
    is_decided = log_odds[best] - log_odds[default] > _DECISIVE and scores[best].fits
    chosen = best if is_decided and not saved.stated else default
    alternatives = [order for order in orders if order != chosen and log_odds[chosen] - log_odds[order] < _SUBSTANTIAL]

    if saved.must_be_found and (not scores[chosen].fits or any(order.reads_bits_as(chosen) for order in alternatives)):
        raise _order_unknown(saved)
    if chosen != saved.order:
        _warn_of_change(saved, chosen, alternatives)
    elif saved.must_be_found:
        warn(f"the registers of {saved.name} fit the circuit as they stand: {chosen.flags(saved.registers)}.")
    backward = scores.get(Order(chosen.names, "reversed")) if saved.may_be_reversed and chosen == saved.order else None
    if log_odds[best] - log_odds[chosen] > _SUBSTANTIAL and scores[best].fits:
        _warn_of_better(saved, best, is_decided)
    elif not scores[chosen].fits:
        warn(
            f"in {saved.name}, detectors fire at random, or most pairs that should fire together do not. Are the shots "
            "of another circuit, in another order of bits or registers, or with their observables appended? In a small "
            "code, a dead qubit does this too."
        )
    elif backward and scores[chosen].log_likelihood - backward.log_likelihood < _SUBSTANTIAL:
        warn(
            f"nothing in {saved.name} shows which end of a register is its bit 0, so the first was taken. "
            "Qiskit's to_bool_array() puts it last. Give --bit_order reversed or --bit_order saved."
        )
    return chosen


def _warn_of_change(saved: SavedShots, chosen: Order, alternatives: Sequence[Order]) -> None:
    caveat = f" The shots do not rule out {alternatives[0].flags(saved.registers)}." if alternatives else ""
    warn(
        f"the circuit fits {saved.name} far better in another order of bits or registers, which was used: "
        f"{chosen.flags(saved.registers)}. To read them as they stand, give --bit_order saved.{caveat}"
    )


def _warn_of_better(saved: SavedShots, best: Order, is_decided: bool) -> None:
    outcome = (
        "The order that you gave was used, and is likely to be wrong."
        if is_decided
        else "The evidence is weak, and a faulty qubit can do that too, so that order was not used."
    )
    warn(
        f"the circuit fits {saved.name} better in another order of bits or registers: "
        f"{best.flags(saved.registers)}. {outcome}"
    )


def _order_unknown(saved: SavedShots) -> InputError:
    return InputError(
        f"{saved.name} has the registers {described(saved.registers)}, and no usual order of them clearly fits the "
        "circuit. Name them in the circuit's order with --registers A,B, or with patterns such as 'round_*,data'."
    )
