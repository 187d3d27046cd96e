"""Writes a circuit with a given attenuation for each of the faults in its table, in Stim's plainest instructions."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION, probability
from qec_insitu.dem.faults import FaultTable, Use, has_effect
from qec_insitu.dem.instructions import layers_of, qubits_of, rewritten_by_turn, targets_of

_DIGITS = 6
"""Of a probability, as Stim itself prints them."""
_LEAST_SHARE = 1e-3
"""Of the likeliest Pauli. With less, rounding could leave Stim a channel that no independent errors make."""


def with_noise(circuit: stim.Circuit, table: FaultTable, attenuation: Array) -> stim.Circuit:
    """The table must be the circuit's, whose own noise is dropped. The Paulis on a pair must be equally likely."""
    writer = _Writer(table, attenuation)
    noisy = rewritten_by_turn(circuit.without_noise(), writer.take)
    writer.add_waits(noisy, list(writer.waits))
    return noisy


class _Writer:
    """A use's noise follows it, except for a flip before a measurement. A wait's comes at its TICK, if not sooner."""

    def __init__(self, table: FaultTable, attenuation: Array) -> None:
        self._table = table
        self._attenuation = attenuation
        self._next_use = 0
        self._moment = 0
        self._wire = list(range(len(table.wires.following)))
        self.waits: dict[int, list[int]] = defaultdict(list)
        """By qubit: those that are yet to be written, the latest first."""
        for number, use in reversed(list(enumerate(table.uses))):
            if use.is_wait:
                self.waits[use.operation.qubits[0]].append(number)

    def take(self, instruction: stim.CircuitInstruction, out: stim.Circuit) -> None:
        if has_effect(instruction):
            for layer in layers_of(instruction):
                self._take_layer(layer, out)
            return
        if instruction.name == "TICK":
            self.add_waits(out, list(self.waits))
            self._moment += 1
        elif instruction.name == "OBSERVABLE_INCLUDE":
            self._advance(qubits_of(instruction.targets_copy()), out)
        out.append(instruction)

    def add_waits(self, out: stim.Circuit, qubits: Iterable[int]) -> None:
        """Those up to now, on the qubits' present wires."""
        lines = []
        for qubit in qubits:
            waits = self.waits[qubit]
            while waits and self._is_due(self._table.uses[waits[-1]]):
                number = waits.pop()
                lines += self._noise(number, self._table.uses[number].after)
        out.append_from_stim_program_text("\n".join(lines))

    def _is_due(self, wait: Use) -> bool:
        return wait.moment <= self._moment and wait.after[0] == self._wire[wait.operation.qubits[0]]

    def _advance(self, qubits: Iterable[int], out: stim.Circuit) -> None:
        distinct = list(dict.fromkeys(qubits))
        self.add_waits(out, distinct)
        for qubit in distinct:
            self._wire[qubit] = self._table.wires.following[self._wire[qubit]] or 0

    def _take_layer(self, layer: stim.CircuitInstruction, out: stim.Circuit) -> None:
        self._advance(qubits_of(layer.targets_copy()), out)
        groups = layer.target_groups()
        first = self._next_use
        self._next_use += len(groups) * (2 if layer.name.startswith("MR") else 1)
        sites = [(number, site) for number in range(first, self._next_use) for site in self._table.uses[number].sites]
        before, after = (
            "\n".join(
                line
                for number, site in sites
                if self._is_before(number, site) == wanted
                for line in self._noise(number, site)
            )
            for wanted in (True, False)
        )
        out.append_from_stim_program_text(before)
        if layer.num_measurements:
            measuring = (
                number for number in range(first, self._next_use) if self._table.uses[number].record is not None
            )
            for group, number in zip(groups, measuring, strict=True):
                misread = _rounded(
                    probability(np.minimum(self._attenuation[self._table.first_fault[number, ()]], LARGEST_ATTENUATION))
                )
                out.append(stim.CircuitInstruction(layer.name, targets_of(layer, [group]), [misread], tag=layer.tag))
        else:
            out.append(layer)
        out.append_from_stim_program_text(after)

    def _is_before(self, number: int, site: tuple[int, ...]) -> bool:
        return site == self._table.uses[number].before

    def _noise(self, number: int, site: tuple[int, ...]) -> list[str]:
        """The line for a site, if it has any noise."""
        use = self._table.uses[number]
        first = self._table.first_fault[number, site]
        own = np.minimum(self._attenuation[first : first + 4 ** len(site) - 1], LARGEST_ATTENUATION).tolist()
        wires = use.before if site == use.before else use.after
        qubits = " ".join(str(use.operation.qubits[wires.index(wire)]) for wire in site)
        return [f"{_channel(own)} {qubits}"] if any(own) else []


def _channel(attenuations: list[float]) -> str:
    """From those of independent X, Z and Y errors; or of all the Paulis on a pair."""
    if len(set(attenuations)) == 1:
        outcomes = len(attenuations) + 1
        rate = -np.expm1(-outcomes / 2 * attenuations[0]) * (1 - 1 / outcomes)
        return f"DEPOLARIZE{1 if outcomes == 4 else 2}({_rounded(rate)})"
    if np.count_nonzero(attenuations) == 1:
        return f"{'XZY'[np.argmax(attenuations)]}_ERROR({_rounded(probability(np.max(attenuations)))})"
    x, z, y = probability(np.maximum(attenuations, _LEAST_SHARE * max(attenuations)))
    disjoint = (a * (1 - b) * (1 - c) + (1 - a) * b * c for a, b, c in ((x, y, z), (y, x, z), (z, x, y)))
    return f"PAULI_CHANNEL_1({', '.join(str(_rounded(each)) for each in disjoint)})"


def _rounded(value: object) -> float:
    return float(f"{value:.{_DIGITS}g}")
