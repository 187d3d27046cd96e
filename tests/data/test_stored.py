"""Files as users stored them. Never write these again: add a folder for each new format version."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stim

import qec_insitu as qi
from tests.oracle import mechanisms_of

STORED = Path(__file__).parent / "stored" / "1"


@pytest.mark.parametrize("name", ["records.csv", "records.parquet"])
def test_records(name):
    # Every round flipped the first qubit and no other.
    expected = {"syndrome": ["10"] * 2, "tau": [0.5, 1.0], "omega_c": [0.0] * 2, "count": [7, 7]}
    assert qi.read_records(STORED / name, "repetition:3").to_dict("list") == expected


def test_an_experiment_and_a_model_of_it():
    run = qi.Experiment.from_folder(STORED / "setting_0")
    assert (run.shots, run.controls) == (8, {"tau": 0.5, "omega_c": {0: 0.25, 1: 0.0, 2: 0.0}})
    assert (run.detection_events().tolist(), run.observables().tolist()) == ([[1]] * 8, [[1]] * 8)
    assert qi.Experiment(STORED / "model.dem", dets=run.detection_events()).circuit.num_detectors == 4


def test_a_posterior():
    posterior = qi.Posterior.load(STORED / "posterior.json")
    posterior.update("00")
    assert (posterior.rounds, posterior.code, posterior.estimate().priors) == (
        102,
        qi.Code.repetition(3),
        {"p": "uniform:0,0.5"},
    )
    assert posterior.mean["p"] == pytest.approx(0.1, abs=0.03)


def test_a_twin():
    # Its one state is always on, and misreads a quarter of the rounds. The second also has an error of its own.
    twin = qi.Twin.load(STORED / "twin.json")
    assert (twin.rounds, twin.doubt, twin.hidden_states[0].stderr) == (2, 0.01, {"rate": 0.001})
    assert mechanisms_of(twin.dem) == pytest.approx({"0": 0.25, "1": 0.3})


def test_a_gate_model():
    # It was learned from a repetition code. Qubit 0 is misread a tenth of the time, and qubit 3 leaks in 2% of rounds.
    model = qi.GateModel.load(STORED / "gate_model.json")
    worst = model.operations[0]
    assert (worst["kind"], worst["qubits"], worst["reported"]) == ("measure", ["0"], pytest.approx(0.1))
    assert worst["interval"][0] < 0.1 < worst["interval"][1]
    (state,) = model.hidden_states
    assert (state["qubits"], state["rate"]) == (["3"], pytest.approx(0.02, rel=0.1))
    assert model.origin.shots == 200_000
    assert qi.apply(model, stim.Circuit("M 0")).guessed == []


def test_a_running_learner():
    # Its one detector fired in every tenth of 3,000 shots.
    learner = qi.RunningLearner.load(STORED / "running.npz")
    learner.add([[1], [0], [0]] * 1000)
    assert (learner.shots, learner.half_life, learner.change_points) == (6000, None, pytest.approx((3000,), abs=128))
    with pytest.warns(qi.InsituWarning, match="mixes"):
        assert mechanisms_of(learner.model(pool=False).dem) == pytest.approx({"0": 1300 / 6000})


def test_a_steering():
    # Its one control, on a readout, started at 0. The error was 0.05 × (1 + (value − 1)²), for 20 epochs.
    steering = qi.Steering.load(STORED / "steering.npz")
    assert (steering.names, steering.epochs, steering.budget) == (["tone"], 20, 0.1)
    assert steering.report().paths().epoch.tolist() == list(range(1, 21))
    settings = steering.ask(10)
    assert settings.max() <= 2
    steering.tell(settings, np.random.default_rng(1).random((10, 5000, 1)) < 0.05 * (1 + (settings[:, None] - 1) ** 2))
    assert steering.values == pytest.approx([1], abs=0.1)
    assert steering.gate_model().operations[0]["rate"] == pytest.approx(0.05, rel=0.1)


def test_a_learned_twin():
    # It was learned from a device whose qubit 2 leaks in 2% of the rounds, for four of them.
    twin = qi.Twin.load(STORED / "learned_twin.json")
    (state,) = twin.hidden_states
    assert (twin.rounds, twin.doubt, state.qubits, state.rate, state.lifetime) == (6, 0.009185, (2,), 0.02009, 3.973)
    assert (len(state.effect), state.effect["X 3 after CX 2 3"], state.effect["misread M 2"]) == (6, 0.2242, 0.4511)
    # That device had 1.30 detection events a shot, with a variance of 2.7.
    events = np.bitwise_count(twin.sample(shots=100_000, seed=1).detection_events()).sum(axis=1)
    assert events.mean() == pytest.approx(1.30, abs=5 * np.sqrt(2 * 2.7 / 100_000))


def test_a_running_learner_that_forgets():
    # Its detectors fired in two and in three shots of every ten, independently as far as its circuit knows.
    learner = qi.RunningLearner.load(STORED / "running_with_half_life.npz")
    assert (learner.shots, learner.half_life) == (10_000, 2000)
    assert mechanisms_of(learner.model(pool=False).dem) == pytest.approx({"0": 0.2, "1": 0.3}, abs=0.001)


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
def test_a_running_learner_of_a_noiseless_circuit_of_products():
    # Its counts are of the mechanisms that standard noise gave then. D0 alone fired, in every tenth of 3,000 shots.
    learner = qi.RunningLearner.load(STORED / "running_of_products.npz")
    learner.add([[0] * 8] * 1000)
    assert learner.shots == 4000
    assert mechanisms_of(learner.model(pool=False).dem)["0"] == pytest.approx(300 / 4000, abs=0.001)


@pytest.mark.parametrize(("name", "read"), [("predictions.csv", pd.read_csv), ("predictions.parquet", pd.read_parquet)])
def test_predictions_are_written_as_they_were(name, read, tmp_path):
    # Users read these with their own programs, so the columns are the format.
    dem = stim.DetectorErrorModel("error(0.1) D0 L0\nerror(0.025) D0")
    qi.decode(qi.Experiment(dem, dets=[[1], [0]]), dem, out=tmp_path / name)
    stored = read(STORED / name)
    pd.testing.assert_frame_equal(read(tmp_path / name)[stored.columns], stored)
