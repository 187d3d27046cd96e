"""How a circuit's rounds differ from one another: its checks may move, or take turns with other qubits or gates."""

from __future__ import annotations

import re
import zlib
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array, scrambled
from qec_insitu.dem.readings import Readings, turns

_GATES = sorted(name for name, gate in stim.gate_data().items() if gate.is_unitary and gate.is_two_qubit_gate)
_LINE = re.compile(rf"^({'|'.join(_GATES)}|M\w*|HERALDED\w*)\b(?:\[[^\]]*\])?(?:\([^)]*\))? ?(.*)$", re.MULTILINE)
_ON_ONE_QUBIT = {"M", "MX", "MY", "MR", "MRX", "MRY"}
_CLEARLY_MORE = 1.5
"""The least ratio between rounds and a qubit's readings, either way, where checks move or share their ancillas."""
_NEARLY_ALL = 0.9
"""More of the qubits than are busy where X checks and Z checks take turns, each with ancillas of their own."""


@dataclass(frozen=True, eq=False)
class Cycles:
    """It is the same however the circuit's lines are broken or joined."""

    readings: Readings
    """Where an ancilla serves several checks in a round, what it reads has a further word for each."""
    layer: list[int]
    """[measurement]: equal for those of single qubits that have no interaction between them."""
    is_in_step: bool
    """Whether nearly all qubits have gates before each layer, so that each is a round, whichever of them it reads."""
    gates: Array
    """[measurement]: a key for what it reads, and for that qubit's two-qubit gates since it was last read."""

    @classmethod
    def of(cls, readings: Readings) -> Cycles:
        parse = cache(_Line.of)  # The lines of one round come again in the next.
        lines = [parse(*line) for line in _LINE.findall(readings.text)]
        width = max((line.qubits.max(initial=0) for line in lines), default=0) + 1
        count, history, met = np.zeros((3, width), np.uint64)
        key_of = {product: zlib.crc32(product.encode()) for product in set(readings.observed)}
        gates = np.array([key_of[product] for product in readings.observed], np.uint64)
        partners = np.zeros(len(gates), np.uint64)
        layer: list[int] = []
        interactions = 0
        busy: list[list[Array]] = [[]]
        for measurements, qubits, keys, turn in lines:
            if not measurements:
                np.add.at(history, qubits, keys * (2 * (count[qubits] + turn) + 1))
                np.add.at(met, qubits, keys)
                np.add.at(count, qubits, np.uint64(1))
                interactions += len(qubits)
                busy[-1].append(qubits)
            elif len(qubits):
                own = slice(len(layer), len(layer) + measurements)
                gates[own] += np.where(turn, 0, history[qubits])
                partners[own] = np.where(turn, 0, met[qubits])
                count[qubits] = history[qubits] = met[qubits] = 0
                layer += [interactions] * measurements
                busy += [[]] * bool(busy[-1])
            else:
                layer += range(interactions + 1, interactions + 1 + measurements)
                interactions += measurements + 1
        is_in_step = _is_in_step([np.concatenate(qubits) for qubits in busy if qubits])
        return cls(readings if is_in_step else _by_check(readings, partners), layer, is_in_step, gates)

    def varying_gates(self, site: Array, successor: Array) -> Array | None:
        """[detector]: the key of its last measurement, or 0 if those are the same in all middle rounds of its site.

        There are none if that holds for every site. The arguments are as `Layout` has them.
        """
        if not self.layer:
            return None
        last = np.array([own[-1] if own else -1 for own in self.readings.compared])
        gates = self.gates[last]
        is_middle = np.append(np.array(self.layer)[last] < self.layer[-1], False)
        inner = successor[is_middle[successor] & is_middle[successor[successor]]]
        varying = site[inner[gates[inner] != gates[successor[inner]]]]
        return np.where(np.isin(site, varying), gates, 0) if len(varying) else None

    @cached_property
    def moving_rounds(self) -> list[int] | None:
        """[detector]: its round, if the checks move from qubit to qubit, so that counting readings falls short.

        A detector comes a round after another if it compares the reading with which that one ends.
        """
        compared = self.readings.compared
        layers, rank = np.unique(self.layer, return_inverse=True)
        enough = _CLEARLY_MORE * self.readings.most_repeats
        if len(layers) < enough:  # That spares the usual circuit the search.
            return None
        earliest = rank * self.is_in_step
        rounds = [0] * len(compared)
        ended_with: dict[int, int] = {}
        latest = 0
        for detector in sorted(range(len(compared)), key=lambda detector: compared[detector][-1:]):
            if not compared[detector]:
                continue
            *others, last = compared[detector]
            links = [index for index in others if index in ended_with]
            # The closing readout follows the last round, perhaps in its layer. Its detectors do not follow one another.
            first = links[:1] if self.layer[last] == self.layer[-1] else []
            followed = [index for index in links if index in first or self._is_earlier_check(index, last, links[0])]
            own = max([int(earliest[last]), *(ended_with[index] + 1 for index in followed)])
            if not any(self.layer[index] == self.layer[last] for index in followed):
                ended_with.setdefault(last, own)
            latest = max(latest, own)
            rounds[detector] = max(own, latest - 1)  # Flags follow no detector, and keep up with the checks.
        return rounds if latest >= enough else None

    def _is_earlier_check(self, index: int, later: int, oldest: int) -> bool:
        """A transpiler may list the readout of some data, which are read once, among the last round's gates."""
        may_be_data = index != oldest and self.readings.is_read_once(self.readings.observed[index])
        return self.layer[index] < self.layer[later] and not may_be_data


def _by_check(readings: Readings, partners: Array) -> Readings:
    """Tells apart the readings of one qubit by a key for their gates in any order, if that counts fewer rounds."""
    if not partners.any():
        return readings
    pairs = zip(readings.observed, partners.tolist(), strict=True)
    checks = replace(readings, observed=[f"{product} {key}" if key else product for product, key in pairs])
    return checks if readings.most_repeats >= _CLEARLY_MORE * checks.most_repeats else readings


def _is_in_step(busy: list[Array]) -> bool:
    """From the qubits that have gates before each layer."""
    counts = [np.count_nonzero(np.bincount(qubits)) for qubits in busy]
    return bool(busy) and bool(
        np.quantile(counts, 1 / 4) >= _NEARLY_ALL * np.count_nonzero(np.bincount(np.concatenate(busy)))
    )


class _Line(NamedTuple):
    """Of two-qubit gates or of measurements."""

    measurements: int
    qubits: Array
    """[target]. There are none for products, paddings and heralds."""
    keys: Array
    """[target]: for a gate, the qubit's side of it and its partner."""
    turn: Array
    """[target]: how often the qubit has come before in the line."""

    @classmethod
    def of(cls, name: str, targets: str) -> _Line:
        words = targets.replace("!", "").split()
        if name in _GATES:
            measurements = 0
            pairs = zip(words[::2], words[1::2], strict=True)
            words = [word for pair in pairs if all(map(str.isdigit, pair)) for word in pair]  # No bit controls these.
        else:
            measurements = len(words) // 2 if name in ("MXX", "MYY", "MZZ") else len(words)
            words = words if name in _ON_ONE_QUBIT else []
        qubits = np.array(words, np.int64)
        keys = np.empty(0, np.uint64)
        if name in _GATES:
            partners = qubits.reshape(-1, 2)[:, ::-1]
            keys = scrambled(scrambled(2 * partners + [0, name != "CZ"]).ravel() + np.uint64(_GATES.index(name)))
        return cls(measurements, qubits, keys, np.array(turns(words), np.uint64))
