"""What errors come from: each qubit, each operation, each kind of operation, and each kind of hidden state.

Several faults of a circuit give the same mechanism. It is shared among them by the rates of their operations, which a
gate model has, and which are fitted in the same way to the mechanisms of any other model.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array
from qec_insitu.dem import faults
from qec_insitu.dem.levels import STATES
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.operations import ChipOperation
from qec_insitu.dem.qubits import qubit_names
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.device.gates.assignment import rates_behind
from qec_insitu.device.gates.rates import UNDETERMINED, CircuitRates
from qec_insitu.device.model import NoiseModel, known_rates, levels_of
from qec_insitu.device.states import HiddenState, is_number
from qec_insitu.errors import InputError, listing

PLACE = "place"
CAUSE = "cause"
OPERATION = "operation"
STATE = "hidden state"
KIND = "kind"
_FAMILIES = (PLACE, CAUSE, OPERATION, STATE, KIND)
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
}
_ALL = "all"
_OTHER_NAMES = {"cz": faults.GATE2, "cx": faults.GATE2, "cnot": faults.GATE2, "readout": faults.MEASURE}
_DIGITS = 12
"""Shares that add up to 1 do so to this many digits."""


class Source(NamedTuple):
    name: str
    family: str
    kind: str | None = None
    """That of an operation."""
    qubits: tuple[str, ...] = ()
    """The names of those of an operation or a place."""


NOWHERE = Source("no one place", PLACE)
_OF_NOISY_SHOTS = (NOWHERE, Source("noisy shots", CAUSE))
_UNKNOWN = Source("other noise", CAUSE)


@dataclass(frozen=True, eq=False)
class Sources:
    sources: list[Source]
    shares: scipy.sparse.csr_array
    """[error and then hidden state, part]. A part is noise with one set of sources, such as one operation's."""
    of_parts: scipy.sparse.csr_array
    """[part, source]."""
    rough: frozenset[str]
    """The names of the sources whose noise the shots do not determine."""

    @classmethod
    def of(cls, model: NoiseModel) -> Sources:
        shares, parts, rough = _shared_out(model)
        names = {} if model.circuit is None else qubit_names(model.circuit)
        parts += [_sources_of_state(state, names) for state in model.hidden_states]
        parts += [dict.fromkeys(_OF_NOISY_SHOTS, 1.0)] * (STATES if levels_of(model) else 0)
        shares = scipy.sparse.block_diag([shares, scipy.sparse.eye_array(len(parts) - shares.shape[1])], "csr")
        number: dict[Source, int] = {}
        row = [index for index, part in enumerate(parts) for _ in part]
        column = [number.setdefault(source, len(number)) for part in parts for source in part]
        of_parts = scipy.sparse.csr_array(([value for part in parts for value in part.values()], (row, column)))
        return cls(list(number), shares, of_parts, rough)

    @property
    def of_errors(self) -> scipy.sparse.csr_array:
        """[error and then hidden state, source]."""
        return scipy.sparse.csr_array(self.shares @ self.of_parts)

    def factors(self, scale: Mapping[str, float]) -> Array:
        """[error and then hidden state]: the factor on it, with each of these sources scaled by its own.

        Sources of one family never overlap. Where those of two families do, both factors apply.
        """
        change = np.zeros((len(self.sources), len(_FAMILIES)))
        for name, factor in self.named(scale).items():
            if name != _ALL:
                number = self._numbers[_spelling(name)]
                change[number, _FAMILIES.index(self.sources[number].family)] = factor - 1
        by_part = np.prod(np.round(1 + self.of_parts @ change, _DIGITS), axis=1)
        return np.asarray(np.round(self.shares @ by_part, _DIGITS) * self.named(scale).get(_ALL, 1))

    def named(self, scale: Mapping[str, float]) -> dict[str, float]:
        """By the sources' own names. It refuses a name that is no source, and a factor that is none."""
        named: dict[str, float] = {}
        for name, factor in scale.items():
            own = self.name_of(name)
            if not is_number(factor) or not 0 <= factor < math.inf:
                raise InputError(f"the factor on {name} must be a number of 0 or more, not {factor!r}.")
            if named.setdefault(own, float(factor)) != factor:
                raise InputError(f"{own} is given two factors.")
        return named

    def of_kinds(self, kinds: Sequence[str]) -> scipy.sparse.csr_array:
        """[error and then hidden state, kind]: of operation or of hidden state. Some may have no errors here."""
        is_kind = [[each.name == kind and each.family in (KIND, CAUSE) for kind in kinds] for each in self.sources]
        return scipy.sparse.csr_array(self.shares @ (self.of_parts @ scipy.sparse.csr_array(np.array(is_kind, float))))

    def find(self, name: str) -> Source | None:
        """A qubit may be given by its number or its coordinates alone."""
        words = _spelling(name)
        spellings = (words, f"qubit {words}", f"{words}s", _OTHER_NAMES.get(words))
        return next((self.sources[self._numbers[each]] for each in spellings if each in self._numbers), None) or (
            Source(_ALL, CAUSE) if words == _ALL else None
        )

    @staticmethod
    def is_of_operations(source: Source) -> bool:
        """Whether it is an operation or a kind of them, and so holds no hidden state."""
        return source.family in (OPERATION, KIND) or source.name in _CAUSES.values()

    def with_place(self, name: str) -> str:
        """For people: a qubit's coordinates follow its index, since couplers are named by those."""
        for source in self.sources:
            if source.family == PLACE and "," in "".join(source.qubits) and f" {name}".endswith(f" {source.name}"):
                return f"{name} ({source.qubits[0]})"
        return name

    def name_of(self, name: str) -> str:
        if (found := self.find(name)) is not None:
            return found.name
        wide = [source.name for family in (KIND, CAUSE) for source in self.sources if source.family == family]
        narrow = {source.family: repr(source.name) for source in self.sources if source.family in (PLACE, OPERATION)}
        choices = f"{listing([_ALL, *wide], 20)}, or one such as {' or '.join(narrow.values())}"
        raise InputError(f"{name!r} is no source here. Choose from {choices}.")

    @cached_property
    def _numbers(self) -> dict[str, int]:
        """By each spelling. An operation may be named by its kind, and a coupler's qubits in either order."""
        numbers = {}
        for number, source in enumerate(self.sources):
            called = source.name.removesuffix(" ".join(source.qubits)) if source.kind else "qubit"
            for first in filter(None, (called, source.kind)) if source.qubits else ():
                for qubits in (source.qubits, source.qubits[::-1]):
                    numbers[_spelling(" ".join([first, *qubits]))] = number
        return numbers | {_spelling(source.name): number for number, source in enumerate(self.sources)}


def _spelling(name: object) -> str:
    return " ".join(str(name).partition("(")[0].lower().replace("_", " ").split())


class _Sharing(NamedTuple):
    weights: scipy.sparse.csr_array
    """[mechanism or error, part]."""
    parts: list[dict[Source, float]]
    """Each part's sources."""
    rough: frozenset[str] = frozenset()


def _shared_out(model: NoiseModel) -> _Sharing:
    """By error, with rows that add up to 1. The last part has what no other accounts for."""
    unaccounted = {NOWHERE: 1.0, _UNKNOWN: 1.0}
    if not model.errors.flattened().num_errors:
        return _Sharing(scipy.sparse.csr_array((0, 1)), [unaccounted])
    structure = CircuitStructure(model.errors)
    mechanisms = structure.mechanisms
    if model.circuit is None:
        weights, parts, rough = _by_stabilizer(structure)
    elif (known := known_rates(model)) is not None:
        weights, parts, rough = _by_operation(mechanisms, known)
    else:
        behind = rates_behind(mechanisms, model.circuit, model.origin.shots)
        weights, parts, rough = _by_operation(mechanisms, behind)
        if len(behind.rates.draws):  # That fit is not tested against shots, and kinds are what a misfit trades.
            rough |= set(_CAUSES.values())
    by_error = scipy.sparse.vstack([weights, scipy.sparse.csr_array((1, len(parts)))], format="csr")[mechanisms.owner]
    total = by_error.sum(axis=1)
    shares = scipy.sparse.hstack([by_error / np.maximum(total, 1e-300)[:, None], (total == 0)[:, None]], format="csr")
    return _Sharing(shares, [*parts, unaccounted], rough)


def _by_operation(mechanisms: Mechanisms, known: CircuitRates) -> _Sharing:
    circuit, rates = known
    to_operations = scipy.sparse.csr_array(
        (rates.attenuation, (np.arange(len(rates.components)), rates.formula.operation))
    )
    weights = scipy.sparse.csr_array(circuit.design(mechanisms.detectors) @ to_operations)
    index = {name: qubit for qubit, name in circuit.names.items()}
    parts = [_sources_of_operation(operation, index) for operation in rates.operations]

    # A source is rough if the sum of its operations' noise is undetermined.
    members: dict[Source, list[int]] = {}
    for number, part in enumerate(parts):
        for source in part:
            members.setdefault(source, []).append(number)
    noise = weights.sum(axis=0)
    changes = noise * rates.rate_draws / np.maximum(rates.rate, 1e-300)
    rough = frozenset(
        source.name
        for source, own in members.items()
        if source.family != PLACE
        and (changes[:, own].sum(axis=1) ** 2).sum() > len(changes) * (UNDETERMINED * noise[own].sum()) ** 2
    )
    return _Sharing(weights, parts, rough)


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
    return _Sharing(weights, parts)


def _sources_of_operation(operation: ChipOperation, index: Mapping[str, int]) -> dict[Source, float]:
    """A gate's noise is shared equally among its qubits."""
    places = {_place(index[name], name): 1 / len(operation.qubits) for name in operation.qubits}
    cause = Source(_CAUSES.get(operation.kind, _UNKNOWN.name), CAUSE)
    own = cause, Source(str(operation), OPERATION, *operation), Source(operation.kind, KIND)
    return (places or {NOWHERE: 1.0}) | dict.fromkeys(own, 1.0)


def _place(qubit: int, name: str) -> Source:
    return Source(f"qubit {qubit}", PLACE, qubits=(name,))


def _sources_of_state(state: HiddenState, names: Mapping[int, str]) -> dict[Source, float]:
    place = _place(state.qubits[0], names[state.qubits[0]]) if len(state.qubits) == 1 else NOWHERE
    return {place: 1.0, Source(state.kind, CAUSE): 1.0, Source(state.name, STATE): 1.0}
