import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import qec_insitu as qi
from qec_insitu.estimate.bayes.one_round import OneRound
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.settings import Settings
from qec_insitu.showcase.paper import true_model_probability
from tests.devices import PAPER_PRIORS, three_qubit_counts
from tests.oracle import flip_chance, syndromes_of, three_qubit

CODE = "repetition:3"
FLAT = {"p": "uniform:0,0.1", "q": "uniform:0,0.1"}


def counted(*counts):
    return pd.DataFrame({"syndrome": ["00", "10", "01", "11"], "count": counts})


@pytest.mark.parametrize(("counts", "log_factor"), [((860, 45, 47, 48), -2.256), ((760, 95, 97, 48), 9.432)])
def test_bayes_factors_by_quadrature(counts, log_factor):
    result = qi.compare(counted(*counts), CODE, ["flips", "pairflips"], priors=FLAT, seed=1)
    flips, pairs = result.models.values()
    assert pairs["log_evidence"] - flips["log_evidence"] == pytest.approx(log_factor, abs=0.1)
    silent = counts[0] / 1000
    assert flips["aic"] == pytest.approx(
        2 - 2 * (counts[0] * np.log(silent) + sum(counts[1:]) * np.log((1 - silent) / 3))
    )
    assert result.fits


@pytest.mark.parametrize(("truth", "medians"), [(0, [0.71, 0.82, 0.89]), (1, [0.72, 0.92, 1.00])])
def test_median_probability_of_the_true_model(truth, medians):
    found = np.array([true_model_probability(truth, seed) for seed in range(80)])[:, [8, 11, 15]]
    # Half of the runs lie below a median, within 3.3 binomial standard deviations. The medians are rounded.
    assert ((found < np.add(medians, 0.005)).mean(axis=0) > 0.5 - 0.185).all()
    assert ((found < np.subtract(medians, 0.005)).mean(axis=0) < 0.5 + 0.185).all()


def test_compare_says_when_nothing_fits_and_follows_the_rounds():
    with pytest.warns(qi.InsituWarning, match="does not fit"):
        assert not qi.compare(counted(8000, 1500, 250, 250), CODE, ["flips", "pairflips"], seed=2).fits
    records = qi.sample(CODE, qi.PairFlipRates(gamma=0.02, gamma_pair=0.01), tau=[0.5, 2], shots=2000, seed=2)
    result = qi.compare(
        records, CODE, [qi.BitFlip(omega=0), qi.PairFlips(), qi.PairFlipRates()], curve=True, particles=2000, seed=2
    )
    assert result.best == "pairflips_rates"
    assert result.curve["pairflips_rates"].iloc[0] < 0.9 < result.curve["pairflips_rates"].iloc[-1]


@pytest.mark.parametrize("rounds", [250, 250_000_000])
def test_the_three_methods_agree_with_each_other_and_with_a_lattice(rounds):
    records = three_qubit_counts(1.05, 0.011, rounds, np.random.default_rng(3))
    mle, *bayes = (
        qi.fit(records, CODE, "bitflip", method=m, priors=PAPER_PRIORS, seed=3) for m in ("mle", "smc", "qinfer")
    )
    axes = [
        np.linspace(max(value - 6 * stderr, 0), value + 6 * stderr, 200) for value, stderr in mle.parameters.values()
    ]
    omega, gamma = np.meshgrid(*axes)
    logs = -(((omega - 1) / 0.1) ** 2 + ((gamma - 0.01) / 0.001) ** 2) / 2 - np.log(2 * np.pi * 0.1 * 0.001)
    for (tau, omega_c), rows in records.groupby(["tau", "omega_c"]):
        logs += np.log(three_qubit(flip_chance(omega - omega_c, gamma, tau))) @ rows["count"].to_numpy()
    weights = np.exp(logs - logs.max())
    evidence = logs.max() + np.log(weights.sum() * np.diff(axes)[:, 0].prod())
    for fit in bayes:
        assert fit.log_evidence == pytest.approx(evidence, abs=0.5)
        for name, grid in (("omega", omega), ("gamma", gamma)):
            mean = np.average(grid, weights=weights)
            sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
            assert fit.parameters[name] == pytest.approx((mean, sd), abs=0.2 * sd)
            assert abs(fit.parameters[name].value - mle.parameters[name].value) < 2 * mle.parameters[name].stderr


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


@pytest.mark.parametrize("method", ["mle", "smc", "qinfer"])
def test_impossible_data_and_bad_priors_get_messages(method):
    with pytest.raises(qi.InputError, match="syndrome 01 is impossible"):
        qi.fit(counted(5, 0, 1, 0), "ZZ,XX", "flips", method=method)
    with pytest.warns(qi.InsituWarning, match="prior"):
        fit = qi.fit(
            counted(5200, 1600, 1600, 1600), CODE, "flips", method=method, priors={"p": "uniform:0,0.01"}, seed=7
        )
    assert np.isfinite(fit.parameters["p"]).all()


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


@pytest.mark.parametrize("tau", [1e-9, 0.7, 100.0])
def test_the_vector_kernel_equals_its_numpy_twin(tau):
    code, rng = qi.Code.repetition(5), np.random.default_rng(10)
    omega, gamma = columns = np.array([rng.normal(0, 5, 37), rng.uniform(0, 0.3, 37)])
    one = OneRound(Likelihood(code, qi.BitFlip()), ChannelSpace(qi.BitFlip(), 5, Settings.one(1)), 37)
    decay = -np.expm1(-4 * gamma * tau) / 2
    p = decay + (1 - 2 * decay) * np.sin((omega - 0.3) * tau / 2) ** 2
    expected = p**2 * (1 - p) ** 3 + p**3 * (1 - p) ** 2
    assert one.likelihoods(columns, "0100", tau, 0.3) == pytest.approx(expected, rel=1e-11, abs=0)


@pytest.mark.filterwarnings("ignore")
def test_qinfers_own_tools_work_on_any_model():
    model = qi.QInferModel("five_qubit", qi.Pauli(omega_x=0, omega_y=0, omega_z=0))
    import qinfer

    setting = np.array([(1, 0, 0, 0)], model.expparams_dtype)
    expected = syndromes_of(qi.Code.five_qubit().stabilizers, [[0.9, 0.02, 0.03, 0.05]] * 5)
    found = model.likelihood(np.arange(16), np.array([[0.02, 0.03, 0.05]]), setting)[:, 0, 0]
    assert found == pytest.approx([expected[f"{s:04b}"] for s in range(16)])

    model = qi.QInferModel(CODE, qi.BitFlip(gamma=0.001))
    updater = qinfer.SMCUpdater(model, 1000, model.prior({"omega": "normal:1,0.1"}, seed=11))
    np.random.seed(11)
    heuristic = qinfer.ExpSparseHeuristic(updater, scale=1, base=1.02, t_field="tau", other_fields={"omega_c": 0})
    for _ in range(200):
        setting = heuristic()
        updater.update(model.simulate_experiment(np.array([[1.07]]), setting), setting)
    assert updater.est_mean()[0] == pytest.approx(1.07, abs=0.02)
    assert updater.plot_posterior_marginal(res=20) is not None


def test_qinfer_leaves_nothing_changed_for_other_code():
    import scipy.integrate

    np.random.seed(12)
    qi.fit(counted(860, 45, 47, 48), CODE, "flips", method="qinfer", seed=1)
    assert np.random.random() == np.random.RandomState(12).random()
    assert not hasattr(scipy.integrate, "cumtrapz")
    assert not hasattr(np, "int")


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [("qinfer", "--method qinfer", "qinfer"), ("distributed", "--scheduler tcp://127.0.0.1:1", "dask")],
)
def test_a_missing_extra_says_how_to_install_it(module, arguments, extra):
    program = f"import sys; sys.modules['{module}'] = None; from qec_insitu.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, "control", "--runs=1", *arguments.split()], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert f'pip install ".[{extra}]"' in done.stderr


def test_draws_from_a_prior_are_independent_even_one_at_a_time():
    space, rng = ChannelSpace(qi.BitFlip(), 3, Settings.one(1), PAPER_PRIORS), np.random.default_rng(13)
    assert abs(np.corrcoef(np.vstack([space.draw(1, rng) for _ in range(400)]).T)[0, 1]) < 0.2


@pytest.mark.parametrize("method", ["smc", "qinfer"])
def test_default_priors_hold_the_truth_and_both_signs(method):
    records = three_qubit_counts(1, 0.01, 10**5, np.random.default_rng(14), [(0.7, 0), (50, 0), (100, 0), (0.3, 0)])
    fit = qi.fit(records, CODE, "bitflip", method=method, seed=14)
    assert abs(fit.parameters["gamma"].value - 0.01) < 4 * fit.parameters["gamma"].stderr
    assert sorted(mode["omega"] for mode in fit.alternatives) == pytest.approx([-1, 1], abs=0.01)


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
