"""Testing a model against an experiment."""

import numpy as np
import pytest
import scipy.stats
import stim

import qec_insitu as qi
from qec_insitu.device.validation.homogeneity import Sizes, event_sigmas
from tests.devices import experiment, generated

CIRCUIT = generated(3, 3, 0.005, "repetition_code:memory")
MODEL = CIRCUIT.detector_error_model()


def test_a_right_model_is_rejected_at_the_nominal_rate():
    runs = 300
    p_values = np.array(
        [qi.validate_model(experiment(MODEL, MODEL, 5000, seed), MODEL, seed=seed).p_value for seed in range(runs)]
    )
    for alpha in (0.05, 0.2):
        assert (p_values < alpha).mean() == pytest.approx(alpha, abs=3.5 * np.sqrt(alpha * (1 - alpha) / runs))


@pytest.mark.parametrize(("extra", "kind", "detectors"), [("D3", "detector", [3]), ("D0 D7", "pair", [0, 7])])
def test_it_says_where_a_model_is_wrong(extra, kind, detectors):
    device = MODEL + stim.DetectorErrorModel(f"error(0.01) {extra}")
    result = qi.validate_model(experiment(MODEL, device, 50_000, seed=1), MODEL)
    assert not result.agrees
    assert next(misfit["detectors"] for misfit in result.misfits if misfit["kind"] == kind) == detectors


def test_an_error_that_no_detector_or_pair_shows():
    # Equal errors on a triple and on its singles give each detector and pair the rates that errors on its pairs do.
    def model(sets):
        return stim.DetectorErrorModel("\n".join(f"error(0.02) {targets}" for targets in sets))

    pairs, triple = model(["D0 D1", "D0 D2", "D1 D2"]), model(["D0", "D1", "D2", "D0 D1 D2"])
    common = model(["D0", "D1", "D2", "D0 D1", "D0 D2", "D1 D2"])
    result = qi.validate_model(experiment(common + pairs, common + triple, 20_000, seed=2), common + pairs)
    assert {"detector", "pair"}.isdisjoint(misfit["kind"] for misfit in result.misfits)
    assert "window" in [misfit["kind"] for misfit in result.misfits]


def test_small_counts_get_fishers_exact_test():
    (sigmas,) = event_sigmas(np.array([9]), np.array([1]), Sizes(1000, 4000))
    as_bad, worse = (scipy.stats.fisher_exact([[k, 1000 - k], [10 - k, 3990 + k]], "greater").pvalue for k in (9, 10))
    assert scipy.stats.norm.sf(sigmas) == pytest.approx((as_bad + worse) / 2)


def test_the_command(cli, tmp_path):
    qi.sample_circuit(CIRCUIT, shots=20_000, seed=1, out="run")
    MODEL.to_file(tmp_path / "right.dem")
    generated(3, 3, 0.006, "repetition_code:memory").detector_error_model().to_file(tmp_path / "wrong.dem")
    right = cli("validate run --dem right.dem --json --report right.html").json
    wrong = cli("validate run --dem wrong.dem --json", status=1).json
    assert (right["agrees"], wrong["agrees"]) == (True, False)
    assert wrong["log_likelihood"] < right["log_likelihood"] == pytest.approx(qi.decode("run", MODEL).log_likelihood)
    assert "name it with --model" in cli("validate run", status=2).err
    assert "--code cannot be used" in cli("validate run --dem right.dem --code steane", status=2).err
