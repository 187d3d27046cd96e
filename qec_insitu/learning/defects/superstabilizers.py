"""Finds the superstabilizers of a device with dead qubits, and the random errors that saturate its detectors.

A dead ancilla's errors flip two of its detectors each, so the product of them all is a superstabilizer. A dead data
qubit's errors flip the two stabilizers beside it, so their product is one in each round. They are looked for among the
neighbours of each saturated detector, and among those of each site taken over all its rounds.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array, unpack
from qec_insitu.bits import Span, dual_basis, members_of, orthogonal_complement, overlap_is_odd, vector_of
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.layout import Layout, shape_keys
from qec_insitu.dem.mechanisms import Mechanisms, incidence
from qec_insitu.dem.walsh import walsh
from qec_insitu.learning.defects.health import Health
from qec_insitu.learning.inversion import Inversion, least_detectable_bias

_WINDOW = 12
"""This many factors are tried in every combination: the stabilizers around two dead data qubits, and some more."""
_MOST_SHOTS = 2**17
_MOST_BITS = 2**26
"""The search holds a sample of the saturated detectors' shots, a byte a bit."""
_HOPELESS = 0.5
"""If more than this share of many detectors is saturated, the shots are noise and not a few dead qubits."""
_MANY = 500

_SURELY_SEEN = 3
"""A superstabilizer with this many times the least detectable bias would have been found."""


class _Product(NamedTuple):
    strength: float
    vector: int


class SaturatedDetectors:
    """Those that fire half the time, and the far too noisy ones joined to them. A vector has a bit for each."""

    def __init__(self, mechanisms: Mechanisms, inversion: Inversion, shots: Shots, known: Array | None = None) -> None:
        """`known` names the saturated detectors, if they have been found already."""
        flips = incidence(mechanisms.detectors, mechanisms.width).T.astype(int)
        self.health = Health.of(mechanisms, inversion)
        self.detectors = np.flatnonzero(_saturated(flips, inversion, self.health)) if known is None else known
        self.incidence = flips[:, self.detectors]
        """[mechanism, saturated detector]."""
        self.enclosed = np.flatnonzero(self.incidence.sum(axis=1) == mechanisms.weight)
        """The mechanisms that flip saturated detectors alone."""
        self._bits = _sample(shots, self.detectors)
        self.least_detectable = least_detectable_bias(len(self._bits))
        self._hopeless = mechanisms.width > _MANY and inversion.saturated.mean() > _HOPELESS

    def vector(self, detectors: tuple[int, ...]) -> int:
        """Of some detectors that are all saturated."""
        return vector_of(np.searchsorted(self.detectors, detectors))

    def members(self, vector: int) -> tuple[int, ...]:
        return tuple(self.detectors[members_of(vector)].tolist())

    def bias(self, vector: int) -> float:
        """E[(−1)^parity] of a product, in the shots."""
        return float(1 - 2 * np.bitwise_xor.reduce(self._bits[:, members_of(vector)], axis=1).mean())

    @property
    def bias_stderr(self) -> float:
        return float(len(self._bits) ** -0.5)

    def flipping(self, vector: int) -> Array:
        """[mechanism]: whether it flips a product."""
        chosen = np.zeros(len(self.detectors), int)
        chosen[members_of(vector)] = 1
        return np.asarray(self.incidence @ chosen % 2 == 1)

    def healthy_attenuation(self, vector: int) -> float:
        return float(self.health.attenuation[self.flipping(vector)].sum())

    def lines(self, layout: Layout) -> list[int]:
        """For each site, the product of all its saturated detectors."""
        site = layout.site_number[self.detectors]
        return [vector_of(np.flatnonzero(site == number)) for number in np.unique(site)]

    def superstabilizers(self, layout: Layout) -> list[int]:
        """A basis of those that were found, made of the strongest."""
        singles = [1 << place for place in range(len(self.detectors))]
        found = [] if self._hopeless else [*self._search(singles), *self._search(self.lines(layout))]
        span = Span()
        return [product.vector for product in sorted(found, reverse=True) if span.add(product.vector)]

    def _search(self, factors: list[int]) -> Iterator[_Product]:
        """The superstabilizers made of factors that lie near one another."""
        bits = np.array([np.bitwise_xor.reduce(self._bits[:, members_of(factor)], axis=1) for factor in factors])
        flips = scipy.sparse.hstack([scipy.sparse.csc_array(self.flipping(f)[:, None]) for f in factors], "csc", int)
        inner = flips[self.enclosed]
        for window in _windows((inner.T @ inner).tocsr()):
            place_values = 1 << np.arange(len(window))
            size = 1 << len(window)
            bias = walsh(np.bincount(place_values @ bits[window], minlength=size)) / bits.shape[1]
            by_pattern = walsh(np.bincount(flips[:, window] @ place_values, self.health.attenuation, size))
            healthy = (by_pattern[0] - by_pattern) / 2
            unsaturated = np.flatnonzero((abs(bias) > self.least_detectable) & self.health.is_healthy(bias, healthy))
            span = Span()
            for choice in unsaturated[np.argsort(-abs(bias[unsaturated]), kind="stable")].tolist():
                if span.add(choice):
                    yield _Product(abs(bias[choice]), sum(factors[window[k]] for k in members_of(choice)))


def _saturated(flips: scipy.sparse.csc_array, inversion: Inversion, health: Health) -> Array:
    """[detector]. A qubit that is nearly dead saturates its middle rounds, and leaves its first and last just short."""
    too_noisy = ~health.is_healthy(1 - 2 * inversion.rates, health.by_detector)
    saturated = health.failing(inversion)
    while True:
        beside = flips.T @ (flips @ saturated) > 0
        grown = saturated | (too_noisy & beside)
        if np.array_equal(grown, saturated):
            return saturated
        saturated = grown


def _sample(shots: Shots, detectors: Array) -> Array:
    """[shot, detector], from all through the run."""
    step = -(-shots.count // min(_MOST_SHOTS, _MOST_BITS // len(detectors)))
    parts = [unpack(chunk[::step], shots.width)[:, detectors] for chunk in shots.chunks()]
    return np.asfortranarray(np.concatenate(parts))


def _windows(links: scipy.sparse.csr_array) -> list[list[int]]:
    """Each factor with its nearest, by a search in breadth. Equal windows come once."""
    windows = set()
    for start in range(links.shape[0]):
        window = [start]
        for factor in window:
            neighbours = links.indices[links.indptr[factor] : links.indptr[factor + 1]].tolist()
            window += [other for other in neighbours if other not in window][: _WINDOW - len(window)]
        windows.add(tuple(sorted(window)))
    return [list(window) for window in sorted(windows)]


def random_errors(
    saturated: SaturatedDetectors, superstabilizers: Sequence[int], mechanisms: Mechanisms, layout: Layout
) -> list[int]:
    """Independent vectors that flip no superstabilizer, and between them flip every other product.

    Many choices give the same detection events. This is that of a qubit which is dead in every round: few shapes, each
    repeated. They are the model's own mechanisms where those suffice, and then single detectors.
    """
    unflipped = [*superstabilizers, *_lines_too_long_to_see(saturated, superstabilizers, layout)]
    candidates = [saturated.vector(mechanisms.sets[index]) for index in _by_preference(saturated, mechanisms, layout)]
    candidates += [1 << place for place in range(len(saturated.detectors))]
    span = Span()
    chosen = [v for v in candidates if not any(overlap_is_odd(v, product) for product in unflipped) and span.add(v)]
    if len(chosen) + len(unflipped) < len(saturated.detectors):
        chosen += [vector for vector in orthogonal_complement(unflipped, len(saturated.detectors)) if span.add(vector)]
    return chosen


def witnesses(saturated: SaturatedDetectors, errors: Sequence[int], superstabilizers: Sequence[int]) -> list[int]:
    """For each random error, a product that no other of them flips, and that has as little other noise as is found."""
    chosen = []
    for witness in dual_basis(errors):
        for product in superstabilizers:
            if witness & product:
                witness = min(witness, witness ^ product, key=saturated.healthy_attenuation)
        chosen.append(witness)
    return chosen


def _lines_too_long_to_see(saturated: SaturatedDetectors, superstabilizers: Sequence[int], layout: Layout) -> list[int]:
    """In a long memory, ordinary noise drowns the product of a dead ancilla's detectors.

    A site in no superstabilizer is then taken for such an ancilla, which assumes less than a dead data qubit.
    """
    return [
        line
        for line in saturated.lines(layout)
        if line.bit_count() > 1
        and not any(line & product for product in superstabilizers)
        and np.exp(-saturated.healthy_attenuation(line)) < _SURELY_SEEN * saturated.least_detectable
    ]


def _by_preference(saturated: SaturatedDetectors, mechanisms: Mechanisms, layout: Layout) -> list[int]:
    """The enclosed mechanisms, a shape at a time: edges of a graph first, then the commonest, then the likeliest."""
    by_shape = defaultdict(list)
    for index, shape in zip(
        saturated.enclosed.tolist(), shape_keys(mechanisms.detectors[saturated.enclosed], layout), strict=True
    ):
        by_shape[shape].append(index)

    def rank(members: list[int]) -> tuple[bool, int, float]:
        return len(mechanisms.sets[members[0]]) > 2, -len(members), -mechanisms.given[members].sum()

    return [index for members in sorted(by_shape.values(), key=rank) for index in members]
