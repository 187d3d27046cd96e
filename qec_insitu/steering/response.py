"""How the controls show in a circuit's mechanisms, and the mechanisms' attenuations in each setting of a batch.

A *group* is the gate that a control acts on, or the gates if it is shared. Its error has a fixed pattern over the
faults of those gates, and an *amount*, in units of attenuation. Controls of one gate have one group.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.compiled import lean_kernel
from qec_insitu.dem.mechanisms import holding_any, incidence, set_sizes
from qec_insitu.dem.operations import CircuitOperations, typical_attenuation
from qec_insitu.errors import InputError
from qec_insitu.learning.parity import add_counts
from qec_insitu.learning.subsets import all_subsets
from qec_insitu.steering.controls import Controls, gate_text

_SATURATED = 0.2
"""A detector says next to nothing once |1 − 2p| is below this, that is, once it fires in 40% of the shots."""
_LEAST_CONTRAST = 0.01
"""Of a set's parity, so that its attenuation stays finite."""


class Batch(NamedTuple):
    """What one epoch's shots say."""

    shots: Array
    """[setting]."""
    mean: Array
    """[mechanism]: its attenuation over all the shots."""
    change: Array
    """[mechanism, setting]: its attenuation there, less that mean, to first order."""
    fired: Array
    """[detector]: the share of the shots in which it fired."""
    saturated: Array
    """[detector]."""
    hidden: Array
    """[mechanism]: whether it holds a saturated detector, and so is not measured."""

    @property
    def share(self) -> Array:
        """[setting]: of the shots."""
        return np.asarray(self.shots / self.shots.sum())


class Response:
    """All that follows from the circuit and the table of controls.

    Attributes:
        mechanisms: A padded table of their detectors.
        members: [detector, mechanism].
        design: [mechanism, component]: attenuations per unit of each component of the chip's operations.
        typical: [component]: the usual proportions of those.
        group: [control].
        kind: [control]: a number for the name of its first gate. Controls of one kind learn from each other.
        siblings: [control]: the number of controls in its group.
        is_seen: [control]: whether any detector sees its gates.
        component_kind: [component]: a number for the kind of its operation.
        effect: [mechanism, group]: attenuations per unit amount.
        by_mechanism, by_component, squared_by_component: The transposes of `effect` and `design`, and the latter's
            squares, which every epoch needs.
        events: [group]: detection events per unit amount, to first order and times two.
        amount: [group, component]: the amount that would fire as many detectors as the group's gates do.
    """

    def __init__(self, operations: CircuitOperations, controls: Controls, mechanisms: Array | None = None) -> None:
        table = operations.table
        self.operations, self.detectors = operations, table.detectors
        self.mechanisms = operations.mechanisms() if mechanisms is None else mechanisms
        if not len(self.mechanisms):
            raise InputError("no error of the circuit's gates flips a detector, so there is nothing to steer by.")
        limits.WEIGHT.check(self.mechanisms.shape[1], "an error of the circuit")
        self._inversion = _LinearInversion(self.mechanisms, table.detectors)
        self.members = incidence(self.mechanisms, table.detectors)
        by_fault = table.incidence(self.mechanisms)
        self.design = scipy.sparse.csr_array(by_fault @ operations.shares)
        self.typical = np.array([typical_attenuation(component) for component in operations.components])
        self.component_kind = np.unique([own.operation.kind for own in operations.components], return_inverse=True)[1]
        self._component_events = self.members.sum(axis=0) @ self.design

        names = [gate_text((operation.gate, operation.qubits)) for operation in table.operations]
        gates = {name: number for number, name in enumerate(dict.fromkeys(names))}
        gate = np.array([gates[name] for name in names])[table.operation[table.use]]
        of_gate = scipy.sparse.csr_array((np.ones(len(gate)), (np.arange(len(gate)), gate)), (len(gate), len(gates)))
        self.group, of_group = _groups(controls, gates)
        faults = scipy.sparse.csr_array(of_gate @ of_group)
        self.effect = scipy.sparse.csr_array(by_fault @ (faults * (operations.shares @ self.typical)[:, None]))
        self.by_mechanism = scipy.sparse.csr_array(self.effect.T)
        self._squared_effect = self.by_mechanism**2
        self.by_component = scipy.sparse.csr_array(self.design.T)
        self.squared_by_component = self.by_component**2
        self.events = self.members.sum(axis=0) @ self.effect
        fault_events = self.members.sum(axis=0) @ by_fault
        own_events = ((faults > 0) * fault_events[:, None]).T @ operations.shares
        self.amount = scipy.sparse.csr_array(own_events / np.where(self.events > 0, self.events, 1)[:, None])

        first_rows = np.unique(controls.row_control, return_index=True)[1]
        self.kind = np.unique([name.split()[0] for name in controls.row_gate[first_rows]], return_inverse=True)[1]
        self.siblings = np.bincount(self.group)[self.group]
        self.is_seen = self.events[self.group] > 0
        count = len(self.group)
        self._of_controls = scipy.sparse.csr_array((np.ones(count), (self.group, np.arange(count))))

    def by_group(self, values: Array) -> Array:
        """[group, ...]: sums of values[control, ...]."""
        return np.asarray(self._of_controls @ values)

    def information(self, weight: Array) -> Array:
        """[group]: on its amount, where weight[mechanism] is one over the variance and all else is known."""
        return np.asarray(self._squared_effect @ weight)

    def sees(self, saturated: Array) -> Array:
        """[control]: whether its gates show while these saturated[detector] say nothing."""
        return np.asarray((~holding_any(self.mechanisms, saturated) @ self.effect)[self.group] > 0)

    def events_of(self, attenuation: Array) -> float:
        """In the units of `events`, from attenuation[component]."""
        return float(self._component_events @ attenuation)

    def measure(self, packed: Sequence[Array]) -> Batch:
        """From packed[setting][shot, byte]."""
        tree = self._inversion.tree
        shots = np.array([len(rows) for rows in packed])
        odd = np.zeros((len(shots), len(tree)), np.uint32)
        add_counts(
            np.concatenate(packed), np.append(0, np.cumsum(shots)), tree, odd, np.zeros((tree.width, 0), np.uint32)
        )
        rate = odd.sum(axis=0, dtype=np.uint32) / shots.sum()
        contrast = np.copysign(np.maximum(abs(1 - 2 * rate), _LEAST_CONTRAST), 0.5 - rate)
        saturated = abs(contrast[: tree.width]) < _SATURATED
        hidden = holding_any(self.mechanisms, saturated)
        mean = self._inversion.solve(-np.log(abs(contrast)), hidden)
        change = np.empty(odd.shape[::-1], np.float32)
        _linearize(odd, 1 / shots, rate, 2 / contrast, change)
        return Batch(shots, mean, self._inversion.solve(change, hidden), rate[: tree.width], saturated, hidden)


@lean_kernel
def _linearize(odd: Array, per_shot: Array, rate: Array, derivative: Array, change: Array) -> None:
    """change[set, setting]: of the set's attenuation, from its counts odd[setting, set] and their mean rate."""
    for each in range(len(change)):
        for setting in range(len(odd)):
            change[each, setting] = (odd[setting, each] * per_shot[setting] - rate[each]) * derivative[each]


class _LinearInversion:
    """That of `learning.subsets`, as sparse matrices. They take all of an epoch's settings at once, which is faster."""

    def __init__(self, mechanisms: Array, width: int) -> None:
        size = set_sizes(mechanisms)
        limits.SUBSETS.check((2.0**size).sum(), "the circuit")
        self.tree, terms = all_subsets(mechanisms, width)
        sign = np.where(self.tree.size % 2, 1, -1)[terms.subset]
        scale = np.repeat(2.0 ** (1 - size), np.diff(terms.first_of_mechanism))
        self._sums = scipy.sparse.csr_array(((sign * scale).astype(np.float32), terms.subset, terms.first_of_mechanism))
        own_set = terms.subset[terms.first_of_mechanism[:-1] + (1 << size - 1) - 1]
        within = scipy.sparse.csr_array((self._sums[:, own_set] != 0).T) - scipy.sparse.eye_array(len(size))
        heaviest_first = [np.flatnonzero(size == each) for each in range(size.max() - 1, 0, -1)]
        self._supersets = [(rows, scipy.sparse.csr_array(within[rows], dtype=np.float32)) for rows in heaviest_first]

    def solve(self, w: Array, hidden: Array) -> Array:
        """[mechanism, ...], from the attenuations w[set, ...]. Those that are hidden[mechanism] count as 0."""
        found = self._sums @ w
        found[hidden] = 0
        for rows, supersets in self._supersets:
            found[rows] -= supersets @ found
            found[hidden] = 0
        return np.asarray(found)


def _groups(controls: Controls, gates: dict[str, int]) -> tuple[Array, scipy.sparse.csr_array]:
    """[control]: its group; and [gate, group]: the gate's part in it, which goes as 1 / (its row's scale)²."""
    parts: list[list[tuple[int, float]]] = [[] for _ in controls.name]
    weights = (controls.scale[controls.row_control] / controls.row_scale) ** 2
    for control, gate, weight in zip(controls.row_control, controls.row_gate.tolist(), weights.tolist(), strict=True):
        parts[control].append((gates[gate], weight))
    groups: dict[tuple[tuple[int, float], ...], int] = {}
    group = np.array([groups.setdefault(tuple(sorted(own)), len(groups)) for own in parts])
    rows, values, columns = zip(*((*part, number) for own, number in groups.items() for part in own), strict=True)
    return group, scipy.sparse.csr_array((values, (rows, columns)), (len(gates), len(groups)))
