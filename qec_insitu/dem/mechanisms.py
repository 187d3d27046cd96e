"""A detector error model as arrays. A mechanism is a distinct set of detectors, with its errors merged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import stim

from qec_insitu import limits
from qec_insitu.arrays import Array, distinct, scrambled
from qec_insitu.dem.attenuation import CERTAIN, attenuation, probability
from qec_insitu.dem.decomposition import Decomposition
from qec_insitu.dem.standard_noise import noisy_circuit
from qec_insitu.dem.stim_files import Structure, error_model
from qec_insitu.dem.text import ErrorList, Indices, all_detectors_of, detectors_of, targets_text, undecomposed
from qec_insitu.errors import InputError

if TYPE_CHECKING:
    import scipy.sparse

PADDING = -1
"""Fills the rows of a table of sets. As an index, it names a spare last entry."""
_NO_MECHANISM = -1
"""The owner of an error that is not learned: one that flips no detector, or an inversion."""


def padded(sets: Sequence[Sequence[int]]) -> Array:
    """[set, place], filled up with `PADDING`.

    >>> padded([(3,), (1, 2)]).tolist()
    [[3, -1], [1, 2]]
    """
    sizes = np.fromiter(map(len, sets), int, len(sets))
    table = np.full((len(sets), sizes.max(initial=1)), PADDING, np.int32)
    table[np.arange(table.shape[1]) < sizes[:, None]] = [detector for members in sets for detector in members]
    return table


def set_sizes(table: Array) -> Array:
    """[set]: the number of members in each row of a padded table."""
    return np.asarray((table != PADDING).sum(axis=1))


def holding_any(table: Array, chosen: Array) -> Array:
    """[set]: whether it holds a detector for which chosen[detector] is true."""
    return np.asarray(np.append(chosen, False)[table].any(axis=1))


def incidence(table: Array, width: int) -> scipy.sparse.csr_array:
    """[detector, set], from a padded table."""
    import scipy.sparse

    row, place = np.nonzero(table != PADDING)
    return scipy.sparse.csr_array((np.ones(len(row)), (table[row, place], row)), (width, len(table)))


def membership(label: Array, count: int) -> scipy.sparse.csr_array:
    """[label, member]. A member whose label is negative is in none."""
    import scipy.sparse

    members = np.flatnonzero(label >= 0)
    return scipy.sparse.csr_array((np.ones(len(members)), (label[members], members)), (count, len(label)))


def sum_by_detector(table: Array, values: Array, width: int) -> Array:
    """[detector]: the sum of values[set] over the sets that hold it."""
    row, place = np.nonzero(table != PADDING)
    return np.bincount(table[row, place], values[row], width)


@dataclass(frozen=True, eq=False)
class Mechanisms:
    detectors: Array
    """[mechanism, place]: its detectors, rising and padded."""
    given: Array
    """[mechanism]: its attenuation in the model that we were given; 0 if it was discovered."""
    coordinates: list[list[float]]
    """[detector]."""
    errors: ErrorList
    """The given model, with its observables and decomposition."""
    owner: Array
    """[error]: its mechanism, or −1 if it has none."""

    @classmethod
    def of(cls, structure: Structure) -> Mechanisms:
        """From a model, from a circuit's noise, or from standard noise if the circuit has none."""
        is_circuit = isinstance(structure, stim.Circuit)
        dem = error_model(noisy_circuit(structure), decompose=True) if is_circuit else structure
        errors = ErrorList.of(dem)
        detectors, owner = _group_by_detectors(errors)
        if is_circuit and detectors.shape[1] <= 2:
            # The model is a graph already, and splitting its edges further would only mislead a matcher.
            errors = replace(errors, targets=[undecomposed(targets) for targets in errors.targets])
        coordinates = dem.get_detector_coordinates()
        return cls(
            detectors=detectors,
            given=_sum_by_owner(owner, attenuation(errors.probabilities)),
            coordinates=[coordinates[detector] for detector in range(dem.num_detectors)],
            errors=errors,
            owner=owner,
        )

    @cached_property
    def sets(self) -> list[Indices]:
        """[mechanism]: its detectors."""
        return [tuple(row[:size]) for row, size in zip(self.detectors.tolist(), self.weight.tolist(), strict=True)]

    @cached_property
    def weight(self) -> Array:
        """[mechanism]: how many detectors it flips."""
        return set_sizes(self.detectors)

    @property
    def width(self) -> int:
        """The number of detectors."""
        return len(self.coordinates)

    def plus(self, targets: Sequence[str]) -> Mechanisms:
        """With a new mechanism for each of these errors."""
        nothing = np.zeros(len(targets))
        return replace(
            self,
            detectors=padded(self.sets + [detectors_of(text) for text in targets]),
            given=np.append(self.given, nothing),
            errors=self.errors.plus(nothing, targets),
            owner=np.append(self.owner, len(self) + np.arange(len(targets))),
        )

    def only(self, kept: Array) -> Mechanisms:
        """Without those for which kept[mechanism] is false, and without their errors."""
        errors = np.flatnonzero(np.append(kept, True)[self.owner])
        owner = np.append(np.cumsum(kept) - 1, _NO_MECHANISM)[self.owner[errors]]
        detectors = self.detectors[kept, : self.weight[kept].max()]
        return Mechanisms(detectors, self.given[kept], self.coordinates, self.errors.taken(errors.tolist()), owner)

    def inverting(self, detectors: Sequence[int]) -> Mechanisms:
        """With an error that is certain on each of these detectors."""
        targets = [targets_text([detector]) for detector in detectors]
        errors = self.errors.plus(np.full(len(detectors), CERTAIN), targets)
        return replace(self, errors=errors, owner=np.append(self.owner, [_NO_MECHANISM] * len(detectors)).astype(int))

    def with_sets(self, sets: list[Indices], given: Array) -> Mechanisms:
        """Other mechanisms on the same detectors, with one error each and no observables."""
        errors = self.errors.with_errors(probability(given), [targets_text(members) for members in sets])
        return Mechanisms(padded(sets), given, self.coordinates, errors, np.arange(len(sets)))

    def dem(self, attenuations: Array) -> stim.DetectorErrorModel:
        """The model with these attenuations and its own observables, in the form that serves matchers."""
        return self.error_list(attenuations).dem()

    def error_list(self, attenuations: Array) -> ErrorList:
        """The same, before Stim has parsed it."""
        return self._decomposition.with_probabilities(self._error_probabilities(attenuations))

    def owners_of(self, written: ErrorList) -> Array:
        """[error]: like `owner`, for what `error_list` gave. That may have another order."""
        if written.targets is self._decomposition.errors.targets:
            return self.owner
        number = {members: place for place, members in enumerate(self.sets)}
        return np.array([number.get(detectors_of(targets), _NO_MECHANISM) for targets in written.targets], int)

    def probabilities(self, attenuations: Array) -> Array:
        """[mechanism]: its probability as `dem` has it."""
        likely_errors = _sum_by_owner(self.owner, self.errors.probabilities > 0.5)
        return np.where(likely_errors % 2, 1 - probability(attenuations), probability(attenuations))

    def usually_firing(self) -> Array:
        """[detector]: whether the errors that are likelier than not, taken together, flip it."""
        flips = np.zeros(self.width, bool)
        for error in np.flatnonzero(self.errors.probabilities > 0.5).tolist():
            flips[list(detectors_of(self.errors.targets[error]))] ^= True
        return flips

    def _error_probabilities(self, attenuations: Array) -> Array:
        """An error of no mechanism stays as it was given, and one that was likelier than not stays so."""
        given = self.errors.probabilities
        learned = probability(attenuations[self.owner] * self._shares)
        return np.where(self.owner == _NO_MECHANISM, given, np.where(given > 0.5, 1 - learned, learned))

    @cached_property
    def _decomposition(self) -> Decomposition:
        return Decomposition(self.errors)

    @cached_property
    def _shares(self) -> Array:
        """[error]: its part of its mechanism's attenuation, which syndromes cannot change."""
        parts = attenuation(self.errors.probabilities)
        parts = np.where(self.given[self.owner] > 0, parts, 1.0)  # Errors that all have probability 0 share equally.
        return np.asarray(parts / _sum_by_owner(self.owner, parts)[self.owner])

    def __len__(self) -> int:
        return len(self.detectors)


def _group_by_detectors(errors: ErrorList) -> tuple[Array, Array]:
    """The distinct sets of detectors in order of appearance, padded, and each error's place among them."""
    error, detector = all_detectors_of(errors.targets)
    if not len(error):
        raise InputError("the model has no error that flips a detector, so there is nothing to learn.")
    weight = np.bincount(error, minlength=len(errors))
    heaviest = detector[error == weight.argmax()]
    limits.WEIGHT.check(len(heaviest), f"the mechanism on D{heaviest[0]} to D{heaviest[-1]}")
    table = np.full((len(errors), len(heaviest)), PADDING, np.int32)
    table[np.arange(len(heaviest)) < weight[:, None]] = detector

    seen = np.flatnonzero(weight)
    keys = np.add.reduceat(scrambled(detector), (np.cumsum(weight) - weight)[seen])
    owner = np.full(len(errors), _NO_MECHANISM)
    first, owner[seen] = distinct(keys[:, None])
    return table[seen[first]], owner


def _sum_by_owner(owner: Array, values: Array) -> Array:
    seen = owner != _NO_MECHANISM
    return np.bincount(owner[seen], values[seen])
