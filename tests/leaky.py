"""A device with leakage, simulated qubit by qubit with Pauli frames. It shares no code with the twin's sampler.

At the start of a round a qubit leaks, or returns, by chance. While it is leaked, its own frame is random at each of its
gates, it gives its partner a random Pauli, and it is read at random.
"""

import numpy as np
import stim

import qec_insitu as qi


def leaky_experiment(circuit, leaks, shots, seed):
    """`leaks` has (rate, lifetime) by qubit. A round ends at each MR. The experiment gets the noiseless circuit."""
    rng = np.random.default_rng(seed)
    simulator = stim.FlipSimulator(batch_size=shots, num_qubits=circuit.num_qubits, seed=seed)
    leaked = {qubit: np.zeros(shots, bool) for qubit in leaks}
    rounds_left = sum(step.name == "MR" for step in circuit.flattened())

    def next_round():
        for qubit, (rate, lifetime) in leaks.items():
            lot = rng.random(shots)
            leaked[qubit] = np.where(leaked[qubit], lot > 1 / lifetime, lot < rate)

    def scramble(victims_and_causes):
        rows = max((victim + 1 for victim, _ in victims_and_causes), default=0)  # Stim reads a mask bit by bit.
        for pauli in "XZ":
            mask = np.zeros((rows, shots), bool)
            for victim, cause in victims_and_causes:
                mask[victim] ^= leaked[cause] & (rng.random(shots) < 0.5)
            simulator.broadcast_pauli_errors(pauli=pauli, mask=mask)

    next_round()
    for step in circuit.flattened():
        if step.name in ("CX", "CZ", "M", "MX", "MR"):
            qubits = [target.value for target in step.targets_copy()]
            scramble([(qubit, qubit) for qubit in leaks if qubit in qubits])
        simulator.do(step)
        if step.name in ("CX", "CZ"):
            pairs = list(zip(qubits[::2], qubits[1::2], strict=True))
            scramble([(victim, cause) for pair in pairs for cause in pair if cause in leaks for victim in pair])
        if step.name == "MR" and (rounds_left := rounds_left - 1):
            next_round()
    dets, obs = simulator.get_detector_flips().T, simulator.get_observable_flips().T
    return qi.Experiment(circuit.without_noise(), dets=dets, obs=obs)
