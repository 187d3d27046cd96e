"""A chip's operations, which experiments share by the names of their qubits, and the errors that each can have."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem import faults as kinds
from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.dem.faults import MISREAD, PAULIS, FaultTable
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.qubits import qubit_names
from qec_insitu.errors import InputError
from qec_insitu.files.names import natural_key

FLIP = "flip"
"""Of a qubit, just before it is measured or just after it is reset."""
PAULI = "Pauli"
"""Any on several qubits, each as likely as the next."""
OTHER = "other"

TYPICAL: dict[str, dict[str, float]] = {
    kinds.GATE1: dict.fromkeys("XYZ", 0.1 / 3),
    kinds.GATE2: {PAULI: 1.0},
    kinds.MEASURE: {MISREAD: 2.5, FLIP: 2.5},
    kinds.RESET: {FLIP: 2.0},
    kinds.IDLE: dict.fromkeys("XYZ", 2 / 3),
    kinds.GATE_IDLE: dict.fromkeys("XYZ", 0.1 / 3),
    kinds.PRODUCT_MEASURE: {MISREAD: 5.0, PAULI: 1.0},
    kinds.PRODUCT_GATE: {PAULI: 1.0},
}
"""The errors of each kind of operation, over a two-qubit gate's. Their sums are those of the SI1000 model of noise."""

_CHARACTERS = 16
"""The Paulis on two qubits. Those on one, and the two values of a bit, are repeated to make as many."""
_SATURATED = 50.0
"""An attenuation at which every outcome is equally likely, to the last digit."""
_WORDS = {
    kinds.GATE1: "one-qubit gates of",
    kinds.GATE2: "coupler",
    kinds.MEASURE: "readout of",
    kinds.RESET: "reset of",
    kinds.IDLE: "idling of",
    kinds.GATE_IDLE: "idling among gates of",
    kinds.PRODUCT_MEASURE: "joint readout of",
    kinds.PRODUCT_GATE: "joint gate of",
}


def in_words(kind: str) -> str:
    """A kind of operation, for people. Any other kind of noise keeps its name.

    >>> in_words("gate2"), in_words("gate_idle"), in_words("leakage")
    ('two-qubit gates', 'idling among gates', 'leakage')
    """
    return "two-qubit gates" if kind == kinds.GATE2 else _WORDS.get(kind, kind).removesuffix(" of")


class ChipOperation(NamedTuple):
    """All the gates of one kind on the same qubits are one operation, whatever their direction."""

    kind: str
    qubits: tuple[str, ...]
    """Their names, in natural order."""

    @classmethod
    def of(cls, kind: str, qubits: Iterable[str]) -> ChipOperation:
        return cls(kind, tuple(sorted(qubits, key=natural_key)))

    @property
    def is_possible(self) -> bool:
        """Whether it has as many different qubits as its kind acts on."""
        count = len(set(self.qubits))
        is_product = self.kind in (kinds.PRODUCT_MEASURE, kinds.PRODUCT_GATE)
        return 0 < count == len(self.qubits) and (is_product or count == (2 if self.kind == kinds.GATE2 else 1))

    def fields(self) -> dict[str, object]:
        return {"kind": self.kind, "qubits": list(self.qubits)}

    def __str__(self) -> str:
        return " ".join((_WORDS.get(self.kind, self.kind), *self.qubits))


class Component(NamedTuple):
    """Those of an operation's faults that have one rate. Its attenuation is their sum in one use."""

    operation: ChipOperation
    error: str


@dataclass(frozen=True, eq=False)
class CircuitOperations:
    """A circuit's faults, as components of a chip's operations."""

    table: FaultTable
    names: dict[int, str]
    """By qubit."""
    components: list[Component]
    shares: scipy.sparse.csr_array
    """[fault, component]: the fault's attenuation, where the component's is 1."""

    @classmethod
    def of(cls, circuit: stim.Circuit) -> CircuitOperations:
        """With every error that `TYPICAL` lists. The circuit's own noise plays no part."""
        table = FaultTable.of(circuit)
        if not table.uses:
            raise InputError("the circuit has no gate, measurement or reset.")
        errors = _errors_of(table)
        return cls._with_weights(table, qubit_names(circuit), errors, (errors != "").astype(float))[0]

    @classmethod
    def of_noise(cls, noise: CircuitNoise, circuit: stim.Circuit) -> tuple[CircuitOperations, Array]:
        """With just the errors that the circuit's noise has, in its proportions. Also gives [component]: its own."""
        errors = _errors_of(noise.table)
        is_alone = np.bincount(noise.table.use, noise.attenuation > 0)[noise.table.use] == 1
        errors = np.where(errors == "", np.where(is_alone, FLIP, OTHER), errors)
        return cls._with_weights(noise.table, qubit_names(circuit), errors, noise.attenuation)

    @classmethod
    def _with_weights(
        cls, table: FaultTable, names: dict[int, str], errors: Array, weights: Array
    ) -> tuple[CircuitOperations, Array]:
        on_chip = [
            ChipOperation.of(each.gate if each.kind == kinds.NOISE else each.kind, (names[q] for q in each.qubits))
            for each in table.operations
        ]
        operations = {operation: number for number, operation in enumerate(dict.fromkeys(on_chip))}
        faults = np.flatnonzero(weights)
        use = table.use[faults]
        operation = np.array([operations[each] for each in on_chip], int)[table.operation[use]]
        labels, label = np.unique(errors[faults], return_inverse=True)
        keys, component = np.unique(operation * len(labels) + label, return_inverse=True)
        listed = list(operations)
        components = [Component(listed[key // len(labels)], str(labels[key % len(labels)])) for key in keys.tolist()]

        noisy_uses = np.bincount(operation[np.unique(use, return_index=True)[1]])
        per_use = np.bincount(component, weights[faults]) / noisy_uses[keys // len(labels)]
        shares = scipy.sparse.csr_array(
            (weights[faults] / per_use[component], (faults, component)), (len(table), len(keys))
        )
        return cls(table, names, components, shares), per_use

    def design(self, mechanisms: Array) -> scipy.sparse.csr_array:
        """[mechanism, component], for a padded table of detectors: the attenuations are this times the components'."""
        return scipy.sparse.csr_array(self.table.incidence(mechanisms) @ self.shares)

    def rates_by_use(self, attenuation: Array) -> Array:
        """[use]: the probability of any error, from attenuation[component]."""
        formula = RateFormula(self.components)
        faults, components = self.shares.nonzero()
        operation = np.zeros(len(self.table.uses), int)
        operation[self.table.use[faults]] = formula.operation[components]
        in_use = np.bincount(self.table.use, self.shares @ attenuation, len(operation))
        in_mean_use = np.bincount(formula.operation, attenuation)[operation]
        return _rate_of(formula.exponents(attenuation)[operation] * (in_use / in_mean_use)[:, None])

    def mechanisms(self) -> Array:
        """A padded table of the sets of detectors that its components flip."""
        return self.table.mechanisms(np.flatnonzero(np.diff(self.shares.indptr)))


def typical_attenuation(component: Component) -> float:
    """Over that of a two-qubit gate."""
    return TYPICAL.get(component.operation.kind, {}).get(component.error, 1.0)


def possible_noise(circuit: stim.Circuit) -> tuple[CircuitOperations, Array, CircuitNoise | None]:
    """The errors that a model of this circuit can owe its mechanisms to, and [component]: their proportions.

    They are those of its own noise, which is also given, or every operation's if it has none.
    """
    if has_noise(circuit):
        noise = CircuitNoise(circuit)
        return *CircuitOperations.of_noise(noise, circuit), noise
    operations = CircuitOperations.of(circuit)
    return operations, np.array([typical_attenuation(each) for each in operations.components]), None


class RateFormula:
    """From components' attenuations to each operation's rate: the probability of any error in one use.

    Errors multiply each Pauli by exp(−the attenuation of those that anticommute with it), and the probability that
    they come to nothing is the mean of those factors.

    Attributes:
        operations: In the order of their first components.
        operation: [component]: its place among them.
    """

    def __init__(self, components: Sequence[Component]) -> None:
        number = {each: place for place, each in enumerate(dict.fromkeys(own.operation for own in components))}
        self.operations = list(number)
        self.operation = np.array([number[own.operation] for own in components], int)
        shares = np.array([_anticommuting(own.operation.kind, own.error) for own in components])
        rows = self.operation[:, None] * _CHARACTERS + np.arange(_CHARACTERS)
        columns = np.repeat(np.arange(len(components)), _CHARACTERS)
        self._exponents = scipy.sparse.csr_array((shares.ravel(), (rows.ravel(), columns)))

    def __call__(self, attenuation: Array) -> Array:
        """[..., operation], from attenuation[..., component]."""
        return _rate_of(self.exponents(attenuation))

    def exponents(self, attenuation: Array) -> Array:
        """[..., operation, Pauli]."""
        return np.asarray(
            (self._exponents @ attenuation.T).T.reshape(*attenuation.shape[:-1], len(self.operations), _CHARACTERS)
        )

    def with_rates(self, attenuation: Array, rates: Array) -> Array:
        """The attenuations, scaled by operation until they give these rates, by bisection of the logarithm."""
        low, high = np.full(len(rates), -60.0), np.full(len(rates), 60.0)
        for _ in range(60):
            middle = (low + high) / 2
            is_low = self(attenuation * np.exp(middle)[self.operation]) < rates
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return np.asarray(np.minimum(attenuation * np.exp(low)[self.operation], _SATURATED))


def _rate_of(exponents: Array) -> Array:
    return np.asarray(-np.expm1(-exponents).mean(axis=-1))


@cache
def _anticommuting(kind: str, error: str) -> tuple[float, ...]:
    """For each Pauli, the share of the component's faults that anticommute with it."""
    if error in (MISREAD, FLIP):
        return (0.0, 1.0) * (_CHARACTERS // 2)
    if error in PAULIS[1]:
        members = [f"{error}I"]
    elif kind == kinds.GATE2:
        members = PAULIS[2]
    else:
        return (0.5,) * _CHARACTERS  # Its faults are many, and no two are taken to cancel.
    strings = [stim.PauliString(member) for member in members]
    return tuple(
        sum(not each.commutes(stim.PauliString(pauli)) for each in strings) / len(strings)
        for pauli in ["II", *PAULIS[2]]
    )


def _errors_of(table: FaultTable) -> Array:
    """[fault]: the name of its component, or nothing if `TYPICAL` has none for it."""
    errors = np.full(len(table), "", "U7")
    for (number, site), first in table.first_fault.items():
        use = table.uses[number]
        own = _errors_at(
            use.operation.kind, use.operation.gate, len(site), is_before=site != use.after and site == use.before
        )
        errors[first : first + len(own)] = own
    return errors


@cache
def _errors_at(kind: str, gate: str, wires: int, *, is_before: bool) -> Array:
    """For each fault of a site on this many wires."""
    if not wires:
        return np.array([MISREAD])
    paulis = np.array(PAULIS[wires])
    if kind in (kinds.MEASURE, kinds.RESET):
        is_flip = paulis == ("Z" if gate.endswith("X") else "X")
        return np.where(is_flip & (is_before == (kind == kinds.MEASURE)), FLIP, "")
    if wires == 1 and kind not in (kinds.PRODUCT_MEASURE, kinds.PRODUCT_GATE):
        return paulis
    return np.full(len(paulis), "" if is_before else PAULI)
