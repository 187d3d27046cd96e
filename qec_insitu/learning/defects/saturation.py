"""Learns around errors that are about as likely as not."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import stim

from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.bits import Span, dual_basis, overlap_is_odd, vector_of
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION, SMALLEST_ATTENUATION
from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.dem.faults import PRODUCT_MEASURE
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.text import Indices
from qec_insitu.learning.defects import NO_CLASS
from qec_insitu.learning.defects.superstabilizers import SaturatedDetectors, random_errors, witnesses
from qec_insitu.learning.discovery import guessed_targets
from qec_insitu.learning.inversion import Inversion
from qec_insitu.learning.pooling import Attenuations

_VISIBLE_SIGMAS = 3
"""A random error is measured if its witness's bias is this many standard errors from 0, and is one half otherwise."""


@dataclass(frozen=True, eq=False)
class Saturation:
    mechanisms: Mechanisms
    """With any random errors that the given model lacked."""
    saturated: SaturatedDetectors
    superstabilizers: list[int]
    random: Array
    """The mechanisms that are about as likely as not."""
    witnesses: list[int]
    """[random mechanism]: the product by which it is measured."""
    quotient: Quotient

    @classmethod
    def of(cls, mechanisms: Mechanisms, layout: Layout, shots: Shots, inversion: Inversion) -> Saturation:
        saturated = SaturatedDetectors(mechanisms, inversion, shots)
        superstabilizers = saturated.superstabilizers(layout)
        errors = random_errors(saturated, superstabilizers, mechanisms, layout)
        sets = [saturated.members(error) for error in errors]
        if lacking := sorted(set(sets).difference(mechanisms.sets)):
            mechanisms = mechanisms.plus(guessed_targets(mechanisms, lacking))
            saturated = SaturatedDetectors(mechanisms, inversion, shots, saturated.detectors)
        index_of = {members: index for index, members in enumerate(mechanisms.sets)}
        random = np.array([index_of[members] for members in sets], int)
        quotient = Quotient.of(
            mechanisms, shots, saturated.detectors, [saturated.members(product) for product in superstabilizers]
        )
        return cls(
            mechanisms, saturated, superstabilizers, random, witnesses(saturated, errors, superstabilizers), quotient
        )

    def whole_model(self, classes: Attenuations) -> Attenuations:
        """Every mechanism's attenuation, from those of the quotient's classes."""
        prior = np.maximum(self.saturated.health.attenuation, SMALLEST_ATTENUATION)
        value, stderr = self.quotient.shared_out(classes, prior)
        value[self.random] = 0
        ordinary = value.copy()
        value[self.random] = stderr[self.random] = LARGEST_ATTENUATION
        for mechanism, witness in zip(self.random, self.witnesses, strict=True):
            if self._is_visible(witness):
                bias = abs(self.saturated.bias(witness))
                value[mechanism] = -np.log(bias) - ordinary[self.saturated.flipping(witness)].sum()
                stderr[mechanism] = self.saturated.bias_stderr / bias
        return Attenuations(np.clip(value, SMALLEST_ATTENUATION, LARGEST_ATTENUATION), stderr)

    def inversions(self, usually_firing: Array) -> list[int]:
        """The saturated detectors to invert, so that each product with a bias has the sign that the shots show."""
        products = [*self.superstabilizers, *filter(self._is_visible, self.witnesses)]
        given = vector_of(np.flatnonzero(usually_firing[self.saturated.detectors]))
        inverted = 0
        for product, dual in zip(products, dual_basis(products), strict=True):
            if (self.saturated.bias(product) < 0) != overlap_is_odd(product, given):
                inverted ^= dual
        return list(self.saturated.members(inverted))

    def dead_qubits(self, circuit: stim.Circuit) -> list[str]:
        """Such as "qubit 7", or "qubit 1 or qubit 3" where either would do. The main causes come first."""
        random = [self.mechanisms.sets[mechanism] for mechanism in self.random]
        randomized = Span(map(vector_of, random))
        flipped = {detector for members in random for detector in members}
        by_suspect = defaultdict(list)
        noise = CircuitNoise(circuit.without_noise())
        flips = noise.table.flips[:, : noise.table.detectors]
        flips_a_healthy_one = flips @ ~np.isin(np.arange(flips.shape[1]), list(flipped)) > 0
        for fault in np.flatnonzero((noise.attenuation > 0) & (np.diff(flips.indptr) > 0) & ~flips_a_healthy_one):
            operation = noise.table.uses[noise.table.use[fault]].operation
            error = vector_of(flips.indices[flips.indptr[fault] : flips.indptr[fault + 1]].tolist())
            if error in randomized and len(operation.qubits) == 1:
                by_suspect[f"qubit {operation.qubits[0]}"].append(error)
            elif error in randomized and operation.kind == PRODUCT_MEASURE:
                by_suspect[f"the measurement {operation}"].append(error)

        named: list[str] = []
        explained: list[int] = []
        while True:
            rank = {suspect: len(Span([*explained, *errors])) for suspect, errors in by_suspect.items()}
            if max(rank.values(), default=0) <= len(Span(explained)):
                return named
            best = max(rank, key=rank.__getitem__)
            explained += by_suspect[best]
            as_good = [s for s in rank if rank[s] == rank[best] == len(Span([*explained, *by_suspect[s]]))]
            named.append(" or ".join(as_good))

    def _is_visible(self, witness: int) -> bool:
        return abs(self.saturated.bias(witness)) > _VISIBLE_SIGMAS * self.saturated.bias_stderr


@dataclass(frozen=True, eq=False)
class Quotient:
    """An experiment as seen without its random errors: its detectors are the healthy ones and the superstabilizers.

    Mechanisms that flip the same of those form a class, whose attenuation the shots determine as they would one's.
    """

    classes: Mechanisms
    label: Array
    """[mechanism]: its class."""
    shots: Shots

    @classmethod
    def of(cls, mechanisms: Mechanisms, shots: Shots, saturated: Array, products: Sequence[Indices]) -> Quotient:
        by_slot = _slots(saturated, products)
        stands_in = {detector: set[int]() for detector in saturated.tolist()}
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
        with_products = shots.mapped(partial(_products_in, shots.width, saturated, by_slot))
        return cls(mechanisms.with_sets(list(place)[1:], given), label, with_products)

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


def _slots(saturated: Array, products: Sequence[Indices]) -> dict[int, Indices]:
    """Each product takes the place of a saturated detector, one of its own if it can, and so has a site and a time."""
    by_slot: dict[int, Indices] = {}
    for members in products:
        slot = next(detector for detector in (*members, *saturated.tolist()) if detector not in by_slot)
        by_slot[slot] = members
    return by_slot


def _products_in(width: int, saturated: Array, by_slot: dict[int, Indices], packed: Array) -> Array:
    bits = unpack(packed, width)
    products = {slot: np.bitwise_xor.reduce(bits[:, members], axis=1) for slot, members in by_slot.items()}
    bits[:, saturated] = 0
    for slot, values in products.items():
        bits[:, slot] = values
    return pack(bits)
