"""The demo's chip: an uneven surface code, with one bad coupler and one qubit that leaks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import stim

from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.dem.faults import GATE2
from qec_insitu.dem.operations import ChipOperation
from qec_insitu.dem.qubits import qubit_names
from qec_insitu.device.states import HiddenState
from qec_insitu.device.twin import Twin

_ROUNDS = 8
_GATE_ERROR = 0.002
_OTHER_ERROR = 0.003
_SPREAD = 0.3
"""Each operation's error is its nominal one times a log-normal factor of this width."""
_BAD_FACTOR = 5
"""Far outside that spread, so that there is one clear culprit to find."""
_CENTRE = "3,3"
"""The bad coupler is one of this qubit's. At the code's edge, one basis cannot tell a coupler from its neighbours."""
_LEAK_RATE = 0.002
_LEAK_LIFETIME = 4


class SimulatedChip(NamedTuple):
    twin: Twin
    bad_coupler: str
    bad_rate: float
    leaky_qubit: str
    leak_rate: float

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> SimulatedChip:
        nominal = stim.Circuit.generated(
            "surface_code:rotated_memory_z",
            distance=3,
            rounds=_ROUNDS,
            after_clifford_depolarization=_GATE_ERROR,
            before_round_data_depolarization=_OTHER_ERROR,
            before_measure_flip_probability=_OTHER_ERROR,
        )
        noise, names = CircuitNoise(nominal), qubit_names(nominal)
        operations = [
            ChipOperation.of(each.kind, (names[qubit] for qubit in each.qubits)) for each in noise.table.operations
        ]
        scales = rng.lognormal(0, _SPREAD, len(operations))
        bad = rng.choice(
            [place for place, each in enumerate(operations) if each.kind == GATE2 and _CENTRE in each.qubits]
        )
        scales[bad] = _BAD_FACTOR
        data = [qubit for qubit, (x, _) in nominal.get_final_qubit_coordinates().items() if x % 2]
        leaky = int(rng.choice([qubit for qubit in data if names[qubit] != _CENTRE]))
        leak = HiddenState(qubits=[leaky], rate=_LEAK_RATE, lifetime=_LEAK_LIFETIME)
        twin = Twin(noise.scaled(scales[noise.table.operation[noise.table.use]]), [leak])
        return cls(twin, str(operations[bad]), _BAD_FACTOR * _GATE_ERROR, names[leaky], _LEAK_RATE)
