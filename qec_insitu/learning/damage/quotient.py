"""An experiment as seen without its random errors.

Its detectors are the healthy ones and the quiet products, which no random error flips. Mechanisms that flip the same of
those form a class, and the shots determine each class's attenuation as they would a mechanism's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.text import Indices
from qec_insitu.learning.pooling.hierarchy import Attenuations

NO_CLASS = -1
"""Of a mechanism that flips nothing but what random errors flip."""


@dataclass(frozen=True, eq=False)
class Quotient:
    classes: Mechanisms
    label: Array
    """[mechanism]: its class."""
    shots: Shots

    @classmethod
    def of(cls, mechanisms: Mechanisms, shots: Shots, loud: Array, products: Sequence[Indices]) -> Quotient:
        by_slot = _slots(loud, products)
        stands_in = {detector: set[int]() for detector in loud.tolist()}
        for slot, members in by_slot.items():
            for detector in members:
                stands_in[detector].add(slot)

        place: dict[Indices, int] = {(): NO_CLASS}
        label = np.empty(len(mechanisms), int)
        for index, members in enumerate(mechanisms.sets):
            flipped: set[int] = set()
            for detector in members:
                flipped ^= stands_in.get(detector, {detector})
            label[index] = place.setdefault(tuple(sorted(flipped)), len(place) - 1)
        given = np.bincount(label[label != NO_CLASS], mechanisms.given[label != NO_CLASS])
        return cls(mechanisms.with_sets(list(place)[1:], given), label, _with_products(shots, loud, by_slot))

    def shared_out(self, classes: Attenuations, prior: Array) -> Attenuations:
        """Each mechanism's part of its class, in the ratio of `prior`. One of no class keeps its prior."""
        seen = self.label != NO_CLASS
        label = self.label[seen]
        share = prior[seen] / np.bincount(label, prior[seen])[label]
        total = classes.value[label]
        value = prior.copy()
        stderr = prior.copy()
        value[seen] = share * total
        # The shots say nothing of the split, so a share is as uncertain as a Dirichlet law of weight 1 makes it.
        stderr[seen] = np.sqrt((share * classes.stderr[label]) ** 2 + share * (1 - share) / 2 * total**2)
        return Attenuations(value, stderr)


def _slots(loud: Array, products: Sequence[Indices]) -> dict[int, Indices]:
    """Each product takes the place of a loud detector, one of its own if it can, and so has a site and a time."""
    by_slot: dict[int, Indices] = {}
    for members in products:
        slot = next(detector for detector in (*members, *loud.tolist()) if detector not in by_slot)
        by_slot[slot] = members
    return by_slot


def _with_products(shots: Shots, loud: Array, by_slot: dict[int, Indices]) -> Shots:
    return shots.mapped(partial(_products_in, shots.width, loud, by_slot))


def _products_in(width: int, loud: Array, by_slot: dict[int, Indices], packed: Array) -> Array:
    bits = unpack(packed, width)
    products = {slot: np.bitwise_xor.reduce(bits[:, members], axis=1) for slot, members in by_slot.items()}
    bits[:, loud] = 0
    for slot, values in products.items():
        bits[:, slot] = values
    return pack(bits)
