import json

import numpy as np
import pytest

import qec_insitu as qi
from tests.devices import PAPER_PRIORS, three_qubit_counts

CODE = "repetition:3"


def test_credible_intervals_cover():
    rng, covered = np.random.default_rng(4), []
    for seed in range(400):
        truth = {"omega": rng.normal(1, 0.1), "gamma": rng.normal(0.01, 0.001)}
        posterior = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS, particles=500, seed=seed)
        posterior.update_records(three_qubit_counts(*truth.values(), 10_000, rng))
        covered.append([low < truth[name] < high for name, (low, high) in posterior.estimate().interval(0.9).items()])
    assert np.mean(covered, axis=0) == pytest.approx([0.9, 0.9], abs=0.05)


def test_both_signs_keep_their_weight_until_a_control_resolves_them():
    rng = np.random.default_rng(5)
    posterior = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS | {"omega": "normal:0,1"}, seed=5)
    posterior.update_records(three_qubit_counts(-1, 0.01, 10**8, rng, [(0.4, 0), (0.7, 0)]))
    modes = sorted((mode["omega"], mode["weight"]) for mode in posterior.estimate().alternatives)
    assert modes == [pytest.approx((-1, 0.5), abs=0.06), pytest.approx((1, 0.5), abs=0.06)]
    posterior.update_records(three_qubit_counts(-1, 0.01, 1000, rng, [(0.7, 0.5)]))
    assert posterior.mean["omega"] == pytest.approx(-1, abs=0.001)


def test_both_signs_survive_a_stream_of_rounds_that_never_repeat():
    device, rng = qi.LikelihoodDevice(CODE, qi.BitFlip(omega=1, gamma=0.01), seed=6), np.random.default_rng(6)
    posterior = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS | {"omega": "normal:0,1"}, seed=6)
    for tau in rng.random(10_000).tolist():
        posterior.update(device.round(tau, 0.0), tau=tau)
    modes = sorted((mode["omega"], mode["weight"]) for mode in posterior.estimate().alternatives)
    assert modes == [pytest.approx((-1, 0.5), abs=0.15), pytest.approx((1, 0.5), abs=0.15)]


def test_a_bad_round_leaves_the_posterior_as_it_was():
    posterior = qi.Posterior("ZZ,XX", "flips", seed=8)
    before = posterior.mean
    for syndrome, message in (("01", "impossible"), ("0", "text of 2 bits"), (1, "text of 2 bits")):
        with pytest.raises(qi.InputError, match=message):
            posterior.update(syndrome)
    assert (posterior.mean, posterior.rounds) == (before, 0)


@pytest.mark.parametrize(("controls", "drift"), [(2, 0), (1000, 0), (2, 0.01)])
def test_a_saved_posterior_resumes_exactly(tmp_path, controls, drift):
    device = qi.LikelihoodDevice(CODE, qi.BitFlip(omega=1.2, gamma=0.01), seed=9)
    rounds = [(device.round(0.7, w), w) for w in np.resize(np.linspace(0, 0.5, controls), 3000).tolist()]
    original = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS, particles=300, drift=drift, seed=9)
    original.update_records(three_qubit_counts(1.2, 0.01, 10, np.random.default_rng(9)))
    for syndrome, omega_c in rounds[:100]:
        original.update(syndrome, tau=0.7, omega_c=omega_c)
    original.save(path := tmp_path / "state.json")
    resumed = qi.Posterior.load(path)
    for posterior in (original, resumed):
        for syndrome, omega_c in rounds[100:]:
            posterior.update(syndrome, tau=0.7, omega_c=omega_c)
    assert resumed.estimate().to_dict() == original.estimate().to_dict()
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    with pytest.raises(qi.InputError, match="format version 2"):
        qi.Posterior.load(path)


def test_a_stream_says_when_its_prior_excludes_the_data():
    posterior = qi.Posterior(CODE, "bitflip", priors={"omega": "uniform:2,3"}, seed=15)
    with pytest.warns(qi.InsituWarning, match="omega=uniform:2,3 seems to exclude"):
        posterior.update_records(three_qubit_counts(1, 0.01, 10**4, np.random.default_rng(15)))


def test_a_stream_knows_whether_its_settings_determine_the_parameters():
    posterior = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS, drift=0.001, seed=16)
    verdicts = [posterior.estimate().identifiable]
    for omega_c in (0.0, [0.0], 0.5):
        posterior.update("00", tau=0.7, omega_c=omega_c)
        verdicts.append(posterior.estimate().identifiable)
    assert verdicts == [False, False, False, True]
