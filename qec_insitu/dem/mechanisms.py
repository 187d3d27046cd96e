"""A detector error model as arrays. A mechanism is a distinct set of detectors, with its errors merged."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import stim

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.dem.standard_noise import noisy_circuit
from qec_insitu.dem.stim_files import Structure, error_model
from qec_insitu.errors import InputError

LARGEST_PROBABILITY = 0.499

_ERROR = re.compile(r"^(error(?:\[[^\]]*\])?)\(([^)]*)\)(.*)$", re.MULTILINE)
_DECLARATION = re.compile(r"^(?:detector|logical_observable).*$", re.MULTILINE)


def attenuation(probability: Array) -> Array:
    """Attenuations of independent errors add, so the model is linear in them."""
    return -np.log1p(-2 * np.minimum(probability, LARGEST_PROBABILITY))


def probability(attenuation: Array) -> Array:
    return -np.expm1(-attenuation) / 2


def flipped(targets: str, kind: str = "D") -> tuple[int, ...]:
    """The detectors, or with "L" the observables, that an error's targets flip. One named twice cancels.

    >>> flipped("D3 D1 ^ D3 D7 L0")
    (1, 7)
    """
    named = sorted([int(word[1:]) for word in targets.split() if word[0] == kind])
    if len(set(named)) < len(named):
        named = [index for index in dict.fromkeys(named) if named.count(index) % 2]
    return tuple(named)


def error_lines(dem: stim.DetectorErrorModel) -> tuple[list[tuple[str, str, str]], str]:
    """Each error's name with its tag, probability and targets; and the lines that declare the model's size."""
    text = str(dem.flattened())
    declared = _DECLARATION.findall(text)
    named = {line.rpartition(" ")[2] for line in declared}
    for kind, count in (("detector D", dem.num_detectors), ("logical_observable L", dem.num_observables)):
        declared += [f"{kind}{count - 1}"] if count > 0 and f"{kind[-1]}{count - 1}" not in named else []
    return _ERROR.findall(text), "\n".join(declared)


def padded(sets: Sequence[Sequence[int]]) -> Array:
    """[set, place], filled up with −1."""
    sizes = np.fromiter(map(len, sets), int, len(sets))
    table = np.full((len(sets), sizes.max(initial=1)), -1, np.int32)
    table[np.arange(table.shape[1]) < sizes[:, None]] = [detector for members in sets for detector in members]
    return table


@dataclass(frozen=True, eq=False)
class Mechanisms:
    sets: list[tuple[int, ...]]
    detectors: Array
    """`sets`, padded."""
    given: Array
    """Attenuations in the model that we were given; 0 for a discovered mechanism."""
    coordinates: list[list[float]]
    """By detector."""
    _errors: list[tuple[str, str]]
    """Each error's name and targets."""
    _owner: Array
    """Each error's mechanism, or −1 if no detector sees it."""
    _share: Array
    """Each error's part of its mechanism's attenuation, which syndromes cannot change."""
    _chance: Array
    """Each error's given probability."""
    _declarations: str

    @classmethod
    def of(cls, structure: Structure) -> Mechanisms:
        """From a model, from a circuit's noise, or from standard noise if the circuit has none."""
        is_circuit = isinstance(structure, stim.Circuit)
        dem = error_model(noisy_circuit(structure), decompose=True) if is_circuit else structure
        lines, declarations = error_lines(dem)
        index: dict[tuple[int, ...], int] = {(): -1}
        owner = np.array([index.setdefault(flipped(targets), len(index) - 1) for _, _, targets in lines], int)
        if not (sets := list(index)[1:]):
            raise InputError("the model has no error that flips a detector, so there is nothing to learn.")
        heaviest = max(sets, key=len)
        limits.WEIGHT.check(len(heaviest), f"the mechanism on D{heaviest[0]} to D{heaviest[-1]}")
        errors = [(name, targets) for name, _, targets in lines]
        if is_circuit and len(heaviest) <= 2:
            # The model is a graph already, and splitting its edges further would only mislead a matcher.
            errors = [(name, whole_targets(targets)) for name, targets in errors]
        chances = np.array([line[1] for line in lines], float)
        parts, seen = attenuation(chances), owner >= 0
        given = np.bincount(owner[seen], parts[seen], len(sets))
        parts = np.where(given[owner] > 0, parts, 1.0)  # Errors that all have probability 0 share equally.
        share = parts / np.bincount(owner[seen], parts[seen], len(sets))[owner]
        coordinates = dem.get_detector_coordinates()
        by_detector = [coordinates[detector] for detector in range(dem.num_detectors)]
        return cls(sets, padded(sets), given, by_detector, errors, owner, share, chances, declarations)

    @property
    def weight(self) -> Array:
        return np.asarray((self.detectors >= 0).sum(axis=1))

    def plus(self, targets: Iterable[str]) -> Mechanisms:
        """With a new mechanism for each of these errors."""
        errors = [("error", f" {text}") for text in targets]
        sets = self.sets + [flipped(text) for _, text in errors]
        return dataclasses.replace(
            self,
            sets=sets,
            detectors=padded(sets),
            given=np.append(self.given, np.zeros(len(errors))),
            _errors=self._errors + errors,
            _owner=np.append(self._owner, np.arange(len(self.sets), len(sets))),
            _share=np.append(self._share, np.ones(len(errors))),
            _chance=np.append(self._chance, np.zeros(len(errors))),
        )

    def dem(self, attenuations: Array) -> stim.DetectorErrorModel:
        """The model with these attenuations, and its own observables and decomposition."""
        chances = self._chances(attenuations).tolist()
        lines = [f"{name}({p!r}){targets}" for (name, targets), p in zip(self._errors, chances, strict=True)]
        return stim.DetectorErrorModel("\n".join([*lines, self._declarations]))

    def probabilities(self, attenuations: Array) -> Array:
        """Each mechanism's, as `dem` has it."""
        chances, merged = self._chances(attenuations), probability(attenuations)
        for mechanism in np.unique(self._owner[(self._chance > LARGEST_PROBABILITY) & (self._owner >= 0)]):
            merged[mechanism] = (1 - np.prod(1 - 2 * chances[self._owner == mechanism])) / 2
        return merged

    def _chances(self, attenuations: Array) -> Array:
        """Errors that no detector sees, or that are as likely as not, cannot be learned and stay as they were given."""
        kept = (self._owner < 0) | (self._chance > LARGEST_PROBABILITY)
        return np.where(kept, self._chance, probability(attenuations[self._owner] * self._share))

    def __len__(self) -> int:
        return len(self.sets)


def whole_targets(targets: str) -> str:
    """An error's targets without their decomposition."""
    return "".join(f" {kind}{index}" for kind in "DL" for index in flipped(targets, kind))
