"""Simulated devices with the habits of real ones. They share no code with the package."""

from dataclasses import dataclass

import numpy as np
import stim

_NOISE = {"X_ERROR": "X", "Z_ERROR": "Z", "DEPOLARIZE1": None, "DEPOLARIZE2": None}


def without_resets(circuit):
    """A memory whose ancillas are left as they were measured, so that a syndrome is the change of a reading."""
    out, latest, earlier, count = stim.Circuit(), {}, {}, 0
    for line in circuit.without_noise().flattened():
        if line.name == "MR":
            for record, target in enumerate(line.targets_copy(), count):
                if target.value in latest:
                    earlier[record] = latest[target.value]
                latest[target.value] = record
            out.append("M", line.targets_copy())
        elif line.name == "DETECTOR":
            records = set()
            for record in (count + target.value for target in line.targets_copy()):
                records ^= {record, earlier.get(record, record)}
            out.append("DETECTOR", [stim.target_rec(each - count) for each in sorted(records)], line.gate_args_copy())
        else:
            out.append(line)
        count += line.num_measurements
    return out


@dataclass(frozen=True)
class Habits:
    """Noise that no circuit can state, on top of a noisy circuit's own.

    levels: {factor on all the noise of a shot: share of the shots}.
    spread: Of the logarithm of a further factor for each shot, whose mean is 1.
    failure: The probability, at each layer of measurements, that a qubit goes bad for the rest of the shot.
    at_start: The same before the first layer.
    failed: The probability that a bad qubit is depolarized at a gate or misread. Its partner is at half of that.
    decay: The probability that a qubit that was found in 1 falls to 0 afterwards.
    misread: The probabilities that 0 is read as 1, and 1 as 0.
    """

    levels: dict | None = None
    spread: float = 0.0
    failure: float = 0.0
    at_start: float = 0.0
    failed: float = 0.5
    decay: float = 0.0
    misread: tuple = (0.0, 0.0)

    def sample(self, circuit, shots, seed):
        """Detection events and logical outcomes, as bits."""
        rng = np.random.default_rng(seed)
        levels = self.levels or {1: 1}
        level = rng.choice(list(levels), shots, p=list(levels.values()))
        level = level * rng.lognormal(-(self.spread**2) / 2, self.spread, shots)
        frames = stim.FlipSimulator(batch_size=shots, num_qubits=circuit.num_qubits, seed=seed)
        reference = circuit.reference_sample()
        frailty = np.random.default_rng(0).lognormal(-0.32, 0.8, (circuit.num_qubits, 1))
        is_bad = rng.random((circuit.num_qubits, shots)) < self.at_start * frailty
        flips = {pauli: np.zeros((circuit.num_qubits, shots), bool) for pauli in "XZ"}
        readings = []

        def depolarize(qubits, probability):
            hit = np.flatnonzero(rng.random(shots, np.float32) < probability)
            pauli = rng.integers(1, 4 ** len(qubits), len(hit))
            for place, qubit in enumerate(qubits):
                flips["X"][qubit, hit] ^= pauli >> 2 * place & 1 == 1
                flips["Z"][qubit, hit] ^= pauli >> 2 * place & 2 == 2

        for line in circuit.flattened():
            gate = stim.gate_data(line.name)
            acts = gate.is_unitary or gate.is_reset or gate.produces_measurements
            if not acts and line.name not in _NOISE:
                continue
            groups = [[target.value for target in group] for group in line.target_groups()]
            if not acts:
                probability = np.minimum(line.gate_args_copy()[0] * level, 0.5)
                for group in groups:
                    if pauli := _NOISE[line.name]:
                        flips[pauli][group[0]] ^= rng.random(shots, np.float32) < probability
                    else:
                        depolarize(group, probability)
                continue
            for pauli, mask in flips.items():
                frames.broadcast_pauli_errors(pauli=pauli, mask=mask)
                mask[:] = False
            frames.do(line)
            for group in groups if is_bad.any() and gate.is_two_qubit_gate else ():
                for qubit, partner in (group, group[::-1]):
                    depolarize([qubit], self.failed * np.maximum(is_bad[qubit], is_bad[partner] / 2))
            if gate.produces_measurements:
                for (qubit,) in groups:
                    found = frames.get_measurement_flips(record_index=len(readings)) ^ reference[len(readings)]
                    wrong = np.where(is_bad[qubit], self.failed, np.where(found, *self.misread[::-1]))
                    readings.append(found ^ (rng.random(shots) < wrong))
                    if not gate.is_reset:
                        flips["X"][qubit] ^= found & (rng.random(shots) < self.decay)
                is_bad |= rng.random(is_bad.shape) < self.failure * frailty
        converter = circuit.compile_m2d_converter()
        return converter.convert(measurements=np.array(readings).T.copy(), separate_observables=True)
