"""Files as users stored them. Never write these again: add a folder for each new format version."""

from pathlib import Path

import pytest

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


def test_a_running_learner():
    # Its one detector fired in every tenth of 3,000 shots.
    learner = qi.RunningLearner.load(STORED / "running.npz")
    learner.add([[1], [0], [0]] * 1000)
    assert (learner.shots, learner.half_life, learner.change_points) == (6000, None, pytest.approx((3000,), abs=128))
    with pytest.warns(qi.InsituWarning, match="mixes"):
        assert mechanisms_of(learner.model(pool=False).dem) == pytest.approx({"0": 1300 / 6000})
