"""Simulated data that is made with Stim and NumPy alone."""

import itertools

import numpy as np
import pandas as pd
import stim

import qec_insitu as qi
from tests.oracle import flip_chance, three_qubit

PAPER_PRIORS = {"omega": "normal:1,0.1", "gamma": "normal:0.01,0.001"}
FOUR_SETTINGS = list(itertools.product((0.3, 0.6), (0.7, 1.3)))


def three_qubit_counts(omega, gamma, rounds, rng, settings=FOUR_SETTINGS):
    rows = []
    for tau, omega_c in settings:
        counts = rng.multinomial(rounds, three_qubit(flip_chance(omega - omega_c, gamma, tau)))
        rows += [(s, tau, omega_c, n) for s, n in zip(("00", "01", "10", "11"), counts, strict=True)]
    return pd.DataFrame(rows, columns=["syndrome", "tau", "omega_c", "count"])


def generated(distance, rounds, p=0.003, task="surface_code:rotated_memory_z"):
    kinds = ("after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability")
    rates = dict.fromkeys((*kinds, "before_round_data_depolarization"), p)
    return stim.Circuit.generated(task, distance=distance, rounds=rounds, **rates)


def rescaled(circuit, factor):
    """With each piece of noise multiplied by factor(its qubits)."""
    out = stim.Circuit()
    for instruction in circuit.flattened():
        if instruction.name not in ("DEPOLARIZE1", "DEPOLARIZE2", "X_ERROR", "Z_ERROR"):
            out.append(instruction)
            continue
        for group in instruction.target_groups():
            qubits = [target.value for target in group]
            out += stim.Circuit(
                f"{instruction.name}({instruction.gate_args_copy()[0] * factor(qubits)}) {' '.join(map(str, qubits))}"
            )
    return out


def uneven(circuit, seed, spread=0.5):
    quality = np.random.default_rng(seed).lognormal(0, spread, circuit.num_qubits)
    return rescaled(circuit, lambda qubits: quality[qubits].mean())


def matchers_model(circuit):
    """Stim's model, with any two parts of an error joined that together are an edge."""
    dem = circuit.detector_error_model(decompose_errors=True).flattened()
    errors = [line for line in dem if line.type == "error"]
    parts = [[frozenset(map(str, group)) for group in error.target_groups()] for error in errors]
    edges = {part for own in parts for part in own}
    lines = [str(line) for line in dem if line.type != "error"]
    for error, own in zip(errors, parts, strict=True):
        while pair := next(((a, b) for a, b in itertools.combinations(own, 2) if a ^ b in edges), None):
            own = [pair[0] ^ pair[1], *(part for part in own if part not in pair)]
        lines.append(f"error({error.args_copy()[0]}) " + " ^ ".join(" ".join(sorted(part)) for part in own))
    return stim.DetectorErrorModel("\n".join(lines))


def shots_of(device, shots, seed):
    """Packed detection events and observables, of a circuit or a detector error model."""
    dem = device.detector_error_model() if isinstance(device, stim.Circuit) else device
    return dem.compile_sampler(seed=seed).sample(int(shots), bit_packed=True)[:2]


def experiment(given, device, shots, seed):
    dets, obs = shots_of(device, shots, seed)
    return qi.Experiment(given, dets=dets, obs=obs if given.num_observables else None)
