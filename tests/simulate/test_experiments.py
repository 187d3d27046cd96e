"""Shots of any circuit."""

import numpy as np
import pytest
import stim
from scipy.stats import chi2_contingency

import qec_insitu as qi
from qec_insitu.simulate.frames import with_coins
from tests import oracle
from tests.devices import generated


def test_coins_change_no_error():
    circuit = qi.circuit("steane", qi.Flips(p=np.linspace(0.01, 0.3, 7)), rounds=2, noise=0.03).flattened()
    assert "MPAD" in str(with_coins(circuit))
    expected = oracle.mechanisms_of(circuit.detector_error_model())
    assert oracle.mechanisms_of(with_coins(circuit).detector_error_model()) == pytest.approx(expected)


def test_experiments_agree_with_stims_own_sampler(tmp_path):
    circuit = generated(3, 3, p=0.01)
    run = qi.sample_circuit(circuit, shots=50_003, out=tmp_path / "run", seed=7)
    ours = stim.read_shot_data_file(path=tmp_path / "run/detection_events.b8", format="b8", num_detectors=24)
    flips = stim.read_shot_data_file(path=tmp_path / "run/obs_flips_actual.01", format="01", num_observables=1)
    theirs = circuit.compile_detector_sampler(seed=7).sample(50_003, append_observables=True)
    tables = [
        np.bincount(2 * np.minimum(bits[:, :-1].sum(axis=1), 8) + bits[:, -1])
        for bits in (np.hstack([ours, flips]), theirs)
    ]
    assert run.shots == len(ours) == 50_003
    assert chi2_contingency(np.array(tables)[:, 2:]).pvalue > 1e-4


def test_a_random_detector_is_named_before_sampling():
    with pytest.raises(qi.InputError, match=r"non-deterministic.*D1"):
        qi.sample_circuit(stim.Circuit("H 1\nM(0.1) 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]"), shots=10)
