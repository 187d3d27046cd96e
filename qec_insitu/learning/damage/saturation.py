"""Learns around errors that are about as likely as not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.bits import dual_basis, overlap_is_odd, vector_of
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION, SMALLEST_ATTENUATION
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.learning.damage.causes import random_errors, witnesses
from qec_insitu.learning.damage.products import LoudDetectors
from qec_insitu.learning.damage.quotient import Quotient
from qec_insitu.learning.inversion import Inversion
from qec_insitu.learning.observables import guessed_targets
from qec_insitu.learning.pooling.hierarchy import Attenuations

_VISIBLE_SIGMAS = 3
"""A random error is measured if its witness's bias is this many standard errors from 0, and is one half otherwise."""


@dataclass(frozen=True, eq=False)
class Saturation:
    mechanisms: Mechanisms
    """With any random errors that the given model lacked."""
    loud: LoudDetectors
    quiet: list[int]
    random: Array
    """The mechanisms that are about as likely as not."""
    witnesses: list[int]
    """[random mechanism]: the product by which it is measured."""
    quotient: Quotient

    @classmethod
    def of(cls, mechanisms: Mechanisms, layout: Layout, shots: Shots, inversion: Inversion) -> Saturation:
        loud = LoudDetectors(mechanisms, inversion, shots)
        quiet = loud.quiet_products(layout)
        errors = random_errors(loud, quiet, mechanisms, layout)
        sets = [loud.members(error) for error in errors]
        if lacking := sorted(set(sets).difference(mechanisms.sets)):
            mechanisms = mechanisms.plus(guessed_targets(mechanisms, lacking))
            loud = LoudDetectors(mechanisms, inversion, shots, loud.detectors)
        index_of = {members: index for index, members in enumerate(mechanisms.sets)}
        random = np.array([index_of[members] for members in sets], int)
        quotient = Quotient.of(mechanisms, shots, loud.detectors, [loud.members(product) for product in quiet])
        return cls(mechanisms, loud, quiet, random, witnesses(loud, errors, quiet), quotient)

    def whole_model(self, classes: Attenuations) -> Attenuations:
        """Every mechanism's attenuation, from those of the quotient's classes."""
        prior = np.maximum(self.loud.health.attenuation, SMALLEST_ATTENUATION)
        value, stderr = self.quotient.shared_out(classes, prior)
        value[self.random] = 0
        ordinary = value.copy()
        value[self.random] = stderr[self.random] = LARGEST_ATTENUATION
        for mechanism, witness in zip(self.random, self.witnesses, strict=True):
            if self._is_visible(witness):
                bias = abs(self.loud.bias(witness))
                value[mechanism] = -np.log(bias) - ordinary[self.loud.flipping(witness)].sum()
                stderr[mechanism] = self.loud.bias_stderr / bias
        return Attenuations(np.clip(value, SMALLEST_ATTENUATION, LARGEST_ATTENUATION), stderr)

    def inversions(self, usually_firing: Array) -> list[int]:
        """The loud detectors to invert, so that each product with a bias has the sign that the shots show."""
        products = [*self.quiet, *filter(self._is_visible, self.witnesses)]
        given = vector_of(np.flatnonzero(usually_firing[self.loud.detectors]))
        inverted = 0
        for product, dual in zip(products, dual_basis(products), strict=True):
            if (self.loud.bias(product) < 0) != overlap_is_odd(product, given):
                inverted ^= dual
        return list(self.loud.members(inverted))

    def _is_visible(self, witness: int) -> bool:
        return abs(self.loud.bias(witness)) > _VISIBLE_SIGMAS * self.loud.bias_stderr
