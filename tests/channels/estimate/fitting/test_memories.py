from functools import partial

import numpy as np
import pytest

import qec_insitu as qi
from tests.channels.estimate.helpers import sigmas

fit_each = partial(qi.fit_memory, per_qubit=True)


def test_a_repetition_memory_with_unknown_gate_noise():
    omega, gamma = np.array([0.9, 1.1, 1.0, 1.2, 0.8]), np.array([0.01, 0.02, 0.005, 0.015, 0.008])
    options = {"tau": [0.3, 0.8], "omega_c": [0.3, 1, 1.7], "rounds": 6, "noise": 0.004, "shots": 200_000, "seed": 10}
    fit = fit_each(qi.sample_memory(qi.Code.repetition(5), qi.BitFlip(omega=omega, gamma=gamma), **options))
    values = [estimate.value for estimate in fit.parameters.values()]
    assert (values[:5], values[5:]) == (pytest.approx(omega, abs=0.005), pytest.approx(gamma, abs=0.001))
    assert fit.controls["omega_c"] == pytest.approx({str(q): w for q, w in enumerate(omega)}, abs=0.005)


def test_a_surface_codes_edge_pairs_need_controls_of_their_own():
    rng, code = np.random.default_rng(11), qi.Code.surface(3)
    omega, gamma = rng.normal(1, 0.15, 9), rng.uniform(0.005, 0.02, 9)
    options = {
        "channel": qi.BitFlip(omega=omega, gamma=gamma),
        "rounds": 4,
        "noise": 0.002,
        "shots": 100_000,
        "seed": 11,
    }
    shared = fit_each(qi.sample_memory(code, tau=[0.3, 0.6], omega_c=[0.4, 1, 1.6], **options))
    assert not shared.identifiable
    assert "Qubits 0 and 1 give the same syndrome" in shared.notes[0]
    controls = {"tau": [0.3, 0.6] * 4} | {f"omega_c_{q}": rng.uniform(0.4, 1.6, 8) for q in range(9)}
    fit = fit_each(qi.sample_memory(code, controls=controls, **options))
    truth = {f"omega_{q}": omega[q] for q in range(9)} | {f"gamma_{q}": gamma[q] for q in range(2, 7)}
    truth |= {"gamma_0+gamma_1": gamma[:2].sum(), "gamma_7+gamma_8": gamma[7:].sum()}
    assert fit.identifiable
    assert fit.parameters.keys() == truth.keys()
    assert abs(sigmas(fit, truth)).max() < 4
