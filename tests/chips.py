"""Simulated chips with a known rate for each operation. They share no code with the package."""

from collections import defaultdict

import numpy as np
import stim

MEANS = {"gate1": 0.001, "gate2": 0.006, "measure": 0.02, "reset": 0.002, "idle": 0.025, "gate_idle": 0.001}
"""About those of Google's Sycamore."""


class Chip:
    """Each operation's rate is its kind's, times a log-normal factor. Circuits need a TICK after each layer."""

    def __init__(self, seed, spread=0.4, means=MEANS):
        self._rng = np.random.default_rng(seed)
        self._spread, self._means = spread, means
        self.rates = {}

    def rate(self, kind, names):
        key = kind, frozenset(names)
        if key not in self.rates:
            self.rates[key] = self._means[kind] * self._rng.lognormal(0, self._spread)
        return self.rates[key]

    def noisy(self, circuit):
        places = circuit.get_final_qubit_coordinates()
        flat = circuit.without_noise().flattened()
        acting = [line for line in flat if stim.gate_data(line.name).is_unitary or line.name[0] in "MR"]
        used = {target.value for line in acting for target in line.targets_copy() if target.is_qubit_target}
        lines, busy = [], defaultdict(bool)

        def noise(channel, kind, qubits):
            names = [",".join(f"{x:g}" for x in places[q]) if places else str(q) for q in qubits]
            lines.append(f"{channel}({self.rate(kind, names)}) {' '.join(map(str, qubits))}")

        for line in flat:
            if line.name == "TICK":
                for qubit in sorted(used - busy.keys()) if busy else ():
                    noise("DEPOLARIZE1", "idle" if any(busy.values()) else "gate_idle", [qubit])
                busy.clear()
            if not (stim.gate_data(line.name).is_unitary or line.name[0] in "MR"):
                lines.append(str(line))
                continue
            groups = [[target.value for target in group if target.is_qubit_target] for group in line.target_groups()]
            flip = "Z_ERROR" if line.name.endswith("X") else "X_ERROR"
            gate = stim.gate_data(line.name)
            for group in groups if gate.produces_measurements else ():
                noise(flip, "measure", group)
            lines.append(str(line))
            for group in groups:
                busy.update(dict.fromkeys(group, gate.produces_measurements))
                if gate.is_reset:
                    noise(flip, "reset", group)
                elif gate.is_unitary:
                    noise(f"DEPOLARIZE{len(group)}", f"gate{len(group)}", group)
        return stim.Circuit("\n".join(lines))

    def errors(self, operations):
        """By kind: each one's |ln(found/true)|, and whether its interval covers the truth."""
        by_kind = defaultdict(list)
        for row in operations:
            if (truth := self.rates.get((row["kind"], frozenset(row["qubits"])))) is not None:
                low, high = row["interval"]
                by_kind[row["kind"]].append((abs(np.log(row["rate"] / truth)), low <= truth <= high))
        return {kind: np.array(rows).T for kind, rows in by_kind.items()}
