"""A twin's samples, its moment-matched model, its file, and its carrying over."""

import json
import math

import numpy as np
import pytest
import stim

import qec_insitu as qi
from tests.devices import generated
from tests.leaky import leaky_experiment
from tests.oracle import mechanisms_of

MEMORY = generated(3, 4, 0.003)
DATA, ANCILLA = 10, 11
LEAKS = {DATA: (0.03, 3), ANCILLA: (0.02, 2)}
STATES = [qi.HiddenState(qubits=[qubit], rate=rate, lifetime=lifetime) for qubit, (rate, lifetime) in LEAKS.items()]


def bits_of(run):
    return np.unpackbits(run.detection_events(), axis=1, count=run.circuit.num_detectors, bitorder="little")


def test_its_samples_are_those_of_leakage_simulated_qubit_by_qubit():
    device = leaky_experiment(MEMORY, LEAKS, 100_000, seed=1)
    twin = qi.Twin(MEMORY, STATES)
    assert qi.validate_model(device, twin).agrees
    assert not qi.validate_model(device, twin.dem).agrees
    longer_lived = [qi.HiddenState(qubits=[DATA], rate=0.03, lifetime=4), STATES[1]]
    assert not qi.validate_model(device, qi.Twin(MEMORY, longer_lived)).agrees

    ours, theirs = (
        qi.decode(run, twin.dem, decoder="correlated").errors for run in (twin.sample(shots=100_000, seed=1), device)
    )
    assert abs(ours - theirs) < 4 * math.sqrt(ours + theirs)


def test_a_chain_is_on_as_often_as_its_rates_say():
    circuit = stim.Circuit("REPEAT 4 {\nMR 0\nDETECTOR rec[-1]\n}")
    state = qi.HiddenState(qubits=[0], rate=0.1, lifetime=5, start=0.6, effect={"misread MR 0": 0.25})
    fired = bits_of(qi.Twin(circuit, [state]).sample(shots=200_000, seed=2))
    on = 1 / 3 + (0.6 - 1 / 3) * 0.7 ** np.arange(4)  # It settles at 0.1/(0.1 + 0.2), by 1 − 0.1 − 0.2 a round.
    assert fired.mean(axis=0) == pytest.approx(0.25 * on, abs=0.003)
    assert (fired[:, 0] & fired[:, 1]).mean() == pytest.approx(0.6 * 0.8 * 0.25**2, abs=0.0015)


@pytest.mark.parametrize("circuit", [MEMORY, MEMORY.without_noise()], ids=["noisy", "noiseless"])
def test_the_moment_matched_model_keeps_every_detectors_rate(circuit):
    twin = qi.Twin(circuit, STATES)
    rates = bits_of(twin.sample(shots=400_000, seed=3)).mean(axis=0)
    plain = twin.dem.compile_sampler(seed=3).sample(400_000)[0].mean(axis=0)
    assert (abs(plain - rates) <= 4.5 * np.sqrt(2 * rates / 400_000)).all()


def test_a_saved_twin_gives_the_same_shots_on_any_workers(tmp_path):
    twin = qi.Twin(MEMORY, [*STATES, qi.HiddenState(qubits=[1, 3], rate=0, start=0.1, lifetime=math.inf, effect=0.01)])
    twin.save(tmp_path / "twin.json")
    run = qi.Twin.load(tmp_path / "twin.json").sample(shots=140_000, seed=4, workers=2, out=tmp_path / "run")
    assert (run.detection_events() == twin.sample(shots=140_000, seed=4).detection_events()).all()
    assert run.observables().any()


def test_one_written_by_hand(cli, tmp_path):
    MEMORY.to_file(tmp_path / "memory.stim")
    states = [{"qubits": [qubit], "rate": rate, "lifetime": lifetime} for qubit, (rate, lifetime) in LEAKS.items()]
    (tmp_path / "twin.json").write_text(json.dumps({"circuit": "memory.stim", "hidden_states": states}))
    assert cli("sample --twin twin.json --shots 2e4 --seed 5 --workers 1 --out run --json").json["shots"] == 20_000
    assert cli("validate run --twin twin.json --json").json["agrees"]
    cli("validate run --dem memory.stim", status=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"hidden_state": []}, "unknown key 'hidden_state'"),
        ({"hidden_states": [{"qubits": [10], "rate": 0.1}]}, "needs qubits, rate, lifetime"),
        ({"hidden_states": [{"qubits": [10], "rate": 2, "lifetime": 3}]}, "rate must be between 0 and 1"),
        ({"hidden_states": [{"qubits": [10], "rate": 0.1, "lifetime": 0.5}]}, "lifetime must be 1 or more"),
        ({"hidden_states": [{"qubits": 10, "rate": 0.1, "lifetime": 2}]}, "a list of numbers"),
        ({"hidden_states": [{"qubits": [99], "rate": 0.1, "lifetime": 2}]}, "names qubit 99"),
        ({"hidden_states": [{"qubits": [10], "rate": 0.1, "lifetime": 2, "effect": {"W 10": 0.1}}]}, "no error 'W 10'"),
        ({"errors": ["error(0.1) D999"]}, "its circuit has"),
        ({"circuit": 5}, "must each be text"),
    ],
)
def test_a_bad_file_is_refused_by_its_fault(tmp_path, change, message):
    (tmp_path / "twin.json").write_text(json.dumps({"circuit": str(MEMORY)} | change))
    with pytest.raises(qi.InputError, match=message):
        qi.Twin.load(tmp_path / "twin.json")


def test_it_carries_over_to_more_rounds():
    longer = generated(3, 9, 0.003)
    carried = qi.Twin(MEMORY, STATES).carried_to(longer.without_noise())
    expected = mechanisms_of(longer.detector_error_model())
    assert {key: p for key, p in mechanisms_of(carried.errors).items() if p} == pytest.approx(expected, rel=1e-6)
    assert qi.validate_model(leaky_experiment(longer, LEAKS, 50_000, seed=6), carried).agrees
    with pytest.raises(qi.InputError, match="no counterpart"):
        carried.carried_to(generated(5, 4))
