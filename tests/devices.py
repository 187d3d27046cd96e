"""Simulated data that is made with Stim and NumPy alone."""

import itertools

import numpy as np
import pandas as pd
import stim

import qec_insitu as qi
from tests.oracle import flip_probability, three_qubit

PAPER_PRIORS = {"omega": "normal:1,0.1", "gamma": "normal:0.01,0.001"}
FOUR_SETTINGS = list(itertools.product((0.3, 0.6), (0.7, 1.3)))


def three_qubit_counts(omega, gamma, rounds, rng, settings=FOUR_SETTINGS):
    rows = []
    for tau, omega_c in settings:
        counts = rng.multinomial(rounds, three_qubit(flip_probability(omega - omega_c, gamma, tau)))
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


def phenomenological(distance, rounds, p=0.01):
    """Perfect gates: only idle data qubits and measurements err."""
    rates = {"before_round_data_depolarization": 2 * p, "before_measure_flip_probability": p}
    return stim.Circuit.generated("surface_code:rotated_memory_z", distance=distance, rounds=rounds, **rates)


def _repetition(distance, rounds, one_round, p, lag=1):
    """Data on the even qubits. A check is compared with its reading `lag` rounds earlier."""
    checks = distance - 1

    def detectors(*offsets):
        lines = (f"DETECTOR({2 * k + 1}, 0) " + " ".join(f"rec[{k + at}]" for at in offsets) for k in range(checks))
        return "\n".join([*lines, "SHIFT_COORDS(0, 1)\n"])

    everything, data = (" ".join(map(str, range(0, 2 * distance - 1, step))) for step in (1, 2))
    opening = (one_round + detectors(-checks)) * lag
    loop = f"REPEAT {rounds - lag} {{\n{one_round}{detectors(-checks, -checks * (lag + 1))}}}\n"
    closing = detectors(-distance, 1 - distance, *(-distance - checks * (back + 1) for back in range(lag)))
    ending = f"M({p}) {data}\n{closing}OBSERVABLE_INCLUDE(0) rec[-1]"
    return stim.Circuit(f"R {everything}\nX_ERROR({p}) {everything}\nTICK\n{opening}{loop}{ending}")


def _ancilla_round(distance, gate, p, reading):
    ancillas = range(1, 2 * distance - 1, 2)
    own, data = (" ".join(map(str, qubits)) for qubits in (ancillas, range(0, 2 * distance, 2)))
    turn = f"H {own}\nDEPOLARIZE1({p / 4}) {own}\nTICK\n" if gate == "CZ" else ""
    layers = (" ".join(f"{ancilla + side} {ancilla}" for ancilla in ancillas) for side in (-1, 1))
    gates = "".join(f"{gate} {pairs}\nDEPOLARIZE2({p}) {pairs}\nTICK\n" for pairs in layers)
    return f"{turn}{gates}{turn}{reading}({2 * p}) {own}\nDEPOLARIZE1({2 * p}) {data}\nTICK\n"


def with_cz(distance, rounds, p=0.01):
    return _repetition(distance, rounds, _ancilla_round(distance, "CZ", p, "MR"), p)


def without_resets(distance, rounds, p=0.01):
    return _repetition(distance, rounds, _ancilla_round(distance, "CX", p, "M"), p, lag=2)


def with_products(rounds, p=0.01):
    checks = (f"MPP({p}) Z{a}*Z{a + 2}\nDEPOLARIZE2({p}) {a} {a + 2}\nTICK\n" for a in (0, 2))
    return _repetition(3, rounds, "".join(checks), p)


DEVICES = {
    "circuit noise": lambda: generated(3, 4, 0.005),
    "phenomenological": lambda: phenomenological(3, 4),
    "CZ": lambda: with_cz(3, 4),
    "no resets": lambda: without_resets(3, 5),
    "products": lambda: with_products(4),
}
"""Each has other kinds of noise, so that noise which is booked to the wrong kind shows."""
