"""What errors come from: each qubit, each kind of operation, and each kind of hidden state.

A mechanism has several causes in the circuit, which syndromes cannot tell apart. It is shared among them in proportion
to their noise, once each has been scaled to suit all the mechanisms that it is in.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem import faults
from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.device.model import NoiseModel
from qec_insitu.device.states import HiddenState
from qec_insitu.errors import InputError, listing

PLACE = "place"
CAUSE = "cause"
STATE = "hidden state"
"""The families of sources. Every error has one place and one cause, so the shares of either add up to 1."""

_CAUSES = {
    faults.GATE1: "one-qubit gates",
    faults.GATE2: "two-qubit gates",
    faults.PRODUCT_GATE: "two-qubit gates",
    faults.MEASURE: "measurements",
    faults.PRODUCT_MEASURE: "measurements",
    faults.RESET: "resets",
    faults.IDLE: "idling",
    faults.GATE_IDLE: "idling",
    faults.NOISE: "other noise",
}
_SAME_NOISE = 0.01
"""A model is its circuit's own if no fault needs scaling by more than this share to give it."""
_DIGITS = 12
"""Shares that add up to 1 do so to this many digits."""
_SCALINGS = 200
"""Sweeps of expectation-maximization. Later ones only move noise between causes that look nearly alike."""


class Source(NamedTuple):
    name: str
    family: str


_NOWHERE = Source("no one place", PLACE)
_UNKNOWN = Source("other noise", CAUSE)


@dataclass(frozen=True, eq=False)
class Sources:
    sources: list[Source]
    shares: scipy.sparse.csr_array
    """[cause, part]: what each error and then each hidden state of the model owes to each part of the noise."""
    of_parts: scipy.sparse.csr_array
    """[part, source]."""
    rough: frozenset[str]
    """The kinds of operation, unless the circuit's own noise says how each mechanism is shared among them."""

    @classmethod
    def of(cls, model: NoiseModel) -> Sources:
        shares, parts, is_guess = _shared_out(model.errors, model.circuit)
        parts += map(_sources_of_state, model.hidden_states)
        shares = scipy.sparse.block_diag([shares, scipy.sparse.eye_array(len(model.hidden_states))], "csr")
        number: dict[Source, int] = {}
        row = [index for index, part in enumerate(parts) for _ in part]
        column = [number.setdefault(source, len(number)) for part in parts for source in part]
        of_parts = scipy.sparse.csr_array(([value for part in parts for value in part.values()], (row, column)))
        return cls(list(number), shares, of_parts, frozenset(_CAUSES.values() if is_guess else []))

    @property
    def of_causes(self) -> scipy.sparse.csr_array:
        """[cause, source]."""
        return scipy.sparse.csr_array(self.shares @ self.of_parts)

    def left_without(self, removed: Sequence[int]) -> Array:
        """[cause]: the share of it that is left. Sources of one family never overlap."""
        families = np.array([source.family for source in self.sources])
        taken = np.isin(np.arange(len(families)), removed)[:, None] & (families[:, None] == [PLACE, CAUSE, STATE])
        return np.asarray(self.shares @ np.prod(np.round(1 - self.of_parts @ taken.astype(float), _DIGITS), axis=1))

    def numbers_of(self, names: Iterable[str]) -> list[int]:
        """Refuses a name that is no source. A qubit may be given by its number alone."""
        known = {source.name.lower(): index for index, source in enumerate(self.sources)}
        numbers = []
        for name in names:
            words = " ".join(str(name).lower().replace("_", " ").split())
            found = known.get(words, known.get(f"qubit {words}", known.get(f"{words}s")))
            if found is None:
                causes = [source.name for source in self.sources if source.family == CAUSE]
                choices = f"{listing(causes)}, or one such as {self.sources[0].name!r}"
                raise InputError(f"{name!r} is no source here. Choose from {choices}.")
            numbers.append(found)
        return numbers


class _Sharing(NamedTuple):
    weights: scipy.sparse.csr_array
    """[mechanism or error, part]."""
    parts: list[dict[Source, float]]
    """Each part's sources."""
    is_guess: bool
    """Whether the parts' noise was fitted, so that another fit could share it out otherwise."""


def _shared_out(dem: stim.DetectorErrorModel, circuit: stim.Circuit | None) -> _Sharing:
    """By error, with rows that add up to 1. The last part has what no other accounts for."""
    unaccounted = {_NOWHERE: 1.0, _UNKNOWN: 1.0}
    errors = dem.flattened().num_errors
    if not errors:
        return _Sharing(scipy.sparse.csr_array((0, 1)), [unaccounted], is_guess=False)
    structure = CircuitStructure(dem)
    mechanisms = structure.mechanisms
    weights, parts, is_guess = _by_stabilizer(structure) if circuit is None else _by_location(structure, circuit)
    by_error = scipy.sparse.vstack([weights, scipy.sparse.csr_array((1, len(parts)))], format="csr")[mechanisms.owner]
    total = by_error.sum(axis=1)
    shares = scipy.sparse.hstack([by_error / np.maximum(total, 1e-300)[:, None], (total == 0)[:, None]], format="csr")
    return _Sharing(shares, [*parts, unaccounted], is_guess)


def _by_location(structure: CircuitStructure, circuit: stim.Circuit) -> _Sharing:
    mechanisms = structure.mechanisms
    noise = CircuitNoise(circuit)
    weights = noise.by_part(mechanisms.detectors)
    by_operation = [_sources_of_operation(operation) for operation in noise.table.operations]
    scales = _scales(weights, mechanisms.given)
    is_guess = bool((abs(scales - 1)[weights.sum(axis=0) > 0] > _SAME_NOISE).any())
    return _Sharing(weights * scales, [by_operation[number] for number in noise.part_operation], is_guess)


def _scales(weights: scipy.sparse.csr_array, attenuation: Array) -> Array:
    """[fault]: the likeliest, if each mechanism's attenuation were a Poisson count."""
    scales = np.ones(weights.shape[1])
    total = np.maximum(weights.sum(axis=0), 1e-300)
    for _ in range(_SCALINGS):
        scales *= (attenuation / np.maximum(weights @ scales, 1e-300)) @ weights / total
    return scales


def _by_stabilizer(structure: CircuitStructure) -> _Sharing:
    """A model alone knows no qubits and no gates. A stabilizer is named by its first detector."""
    site = structure.layout.site_number
    sets = structure.mechanisms.sets
    rows = np.repeat(np.arange(len(sets)), structure.mechanisms.weight)
    weights = scipy.sparse.csr_array(
        (np.ones(len(rows)), (rows, site[np.concatenate(sets)])), (len(sets), site.max() + 1)
    )
    first = np.unique(site, return_index=True)[1]
    parts = [{Source(f"stabilizer D{detector}", PLACE): 1.0, _UNKNOWN: 1.0} for detector in first]
    return _Sharing(weights, parts, is_guess=False)


def _sources_of_operation(operation: faults.Operation) -> dict[Source, float]:
    """A gate's noise is shared equally among its qubits."""
    places = {Source(f"qubit {qubit}", PLACE): 1 / len(operation.qubits) for qubit in operation.qubits}
    return (places or {_NOWHERE: 1.0}) | {Source(_CAUSES[operation.kind], CAUSE): 1.0}


def _sources_of_state(state: HiddenState) -> dict[Source, float]:
    place = Source(f"qubit {state.qubits[0]}", PLACE) if len(state.qubits) == 1 else _NOWHERE
    return {place: 1.0, Source(state.kind, CAUSE): 1.0, Source(state.name, STATE): 1.0}
