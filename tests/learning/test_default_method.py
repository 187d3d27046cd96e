"""The default goes on to the likelihood where the moments do not fit, and says what it did and what is left."""

import json

import numpy as np
import pytest
import stim

import qec_insitu as qi
from tests.devices import experiment, generated, shots_of
from tests.leaky import leaky_experiment

TASK = "repetition_code:memory"
MEMORY = generated(3, 2, 0.01, TASK)


@pytest.fixture(scope="module")
def mixed():
    """One shot in ten is ten times as noisy."""
    parts = [shots_of(generated(3, 2, p, TASK), shots, seed=1) for p, shots in ((0.005, 180_000), (0.05, 20_000))]
    order = np.random.default_rng(1).permutation(200_000)
    dets, obs = (np.vstack(column)[order] for column in zip(*parts, strict=True))
    return qi.Experiment(MEMORY.without_noise(), dets=dets, obs=obs)


def test_shots_that_fit_stop_at_the_moments():
    run = experiment(MEMORY, MEMORY, 100_000, seed=1)
    learned = qi.learn(run)
    assert (learned.method, learned.fits, learned.dem) == ("moments", True, qi.learn(run, method="moments").dem)
    assert "by moments" in learned.finding
    assert qi.predict(learned, shots=50_000).finding.startswith("On samples")


def test_shots_that_do_not_fit_go_on_to_the_likelihood(mixed):
    learned = qi.learn(mixed)
    assert (learned.method, learned.fits, learned.dem) == (
        "likelihood",
        False,
        qi.learn(mixed, method="likelihood").dem,
    )
    assert "by likelihood" in learned.finding
    assert (qi.learn(mixed, method="moments").method, qi.learn(mixed, pool=False).method) == ("moments", "moments")


def test_bench_does_the_same_and_says_so(mixed):
    steady = experiment(MEMORY, MEMORY, 20_000, seed=1)
    result = qi.bench([mixed, steady], decoders=["best"])
    assert [row["method"] for row in result.results] == [None, "likelihood", None, "moments"]
    assert "by likelihood for 1, by moments for 1" in " ".join(result.notes)
    by_moments = qi.bench(mixed, decoders=["best"], method="moments").results[1]
    assert result.results[1]["log_likelihood"] > by_moments["log_likelihood"]


def test_a_prediction_says_first_that_its_model_did_not_fit(mixed, cli, tmp_path):
    learned = qi.learn(mixed)
    assert qi.predict(learned, shots=50_000).finding.startswith("The model did not fit its shots")
    learned.write_dem(tmp_path / "model.dem")
    said = cli("predict --dem model.dem --shots 50000 --workers 1 --json").json
    assert (said["fits"], said["finding"].startswith("The model did not fit its shots")) == (False, True)


def test_a_twin_that_did_not_fit_says_so_from_its_file_and_on_another_circuit(tmp_path):
    twin = {"circuit": str(generated(3, 6, 0.02, TASK)), "origin": {"kind": "learned", "fits": False}}
    (tmp_path / "twin.json").write_text(json.dumps(twin))
    prediction = qi.predict(tmp_path / "twin.json", circuit=generated(3, 8, 0, TASK), shots=20_000)
    assert prediction.finding.startswith("The twin did not fit its shots")


def test_a_segment_that_fits_is_not_marked_for_the_whole_runs_misfit(tmp_path):
    dets = np.vstack([shots_of(generated(3, 2, p, TASK), 50_000, seed=1)[0] for p in (0.005, 0.04)])
    learned = qi.learn(qi.Experiment(MEMORY, dets=dets), drift=True)
    learned.write_dem(tmp_path / "late.dem", learned.stretches[-1].dem)
    assert (learned.fits, qi.predict(tmp_path / "late.dem", shots=20_000).fits) == (False, True)


def test_discovery_is_advised_only_for_a_few_missing_mechanisms(mixed):
    surface = generated(3, 8)
    crosstalk = surface.detector_error_model().flattened() + stim.DetectorErrorModel(
        "error(0.01) D5 D30\nerror(0.01) D12 D50"
    )
    assert "--discover" in str(qi.learn(experiment(surface, crosstalk, 100_000, seed=1), method="moments"))
    for run in (mixed, leaky_experiment(surface, {10: (0.01, 5)}, 100_000, seed=1)):
        text = str(qi.learn(run, method="moments"))
        assert ("diffuse" in text, "--discover" in text) == (True, False)
