import numpy as np
import pytest

import qec_insitu as qi
from tests.channels.estimate.helpers import counted
from tests.devices import PAPER_PRIORS, three_qubit_counts
from tests.oracle import flip_probability, three_qubit

CODE = "repetition:3"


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
        logs += np.log(three_qubit(flip_probability(omega - omega_c, gamma, tau))) @ rows["count"].to_numpy()
    weights = np.exp(logs - logs.max())
    evidence = logs.max() + np.log(weights.sum() * np.diff(axes)[:, 0].prod())
    for fit in bayes:
        assert fit.log_evidence == pytest.approx(evidence, abs=0.5)
        for name, grid in (("omega", omega), ("gamma", gamma)):
            mean = np.average(grid, weights=weights)
            sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
            assert fit.parameters[name] == pytest.approx((mean, sd), abs=0.2 * sd)
            assert abs(fit.parameters[name].value - mle.parameters[name].value) < 2 * mle.parameters[name].stderr


@pytest.mark.parametrize("method", ["mle", "smc", "qinfer"])
def test_impossible_data_and_bad_priors_get_messages(method):
    with pytest.raises(qi.InputError, match="syndrome 01 is impossible"):
        qi.fit(counted(5, 0, 1, 0), "ZZ,XX", "flips", method=method)
    with pytest.warns(qi.InsituWarning, match="prior"):
        fit = qi.fit(
            counted(5200, 1600, 1600, 1600), CODE, "flips", method=method, priors={"p": "uniform:0,0.01"}, seed=7
        )
    assert np.isfinite(fit.parameters["p"]).all()


@pytest.mark.parametrize("method", ["smc", "qinfer"])
def test_default_priors_hold_the_truth_and_both_signs(method):
    records = three_qubit_counts(1, 0.01, 10**5, np.random.default_rng(14), [(0.7, 0), (50, 0), (100, 0), (0.3, 0)])
    fit = qi.fit(records, CODE, "bitflip", method=method, seed=14)
    assert abs(fit.parameters["gamma"].value - 0.01) < 4 * fit.parameters["gamma"].stderr
    assert sorted(mode["omega"] for mode in fit.alternatives) == pytest.approx([-1, 1], abs=0.01)


@pytest.mark.parametrize("method", ["smc", "qinfer"])
def test_a_posterior_lists_the_aliases_that_its_prior_hides(method):
    records = qi.sample(CODE, qi.BitFlip(omega=1, gamma=0.01), tau=[0.3, 0.6], omega_c=[0.7, 1.3], shots=10**4, seed=1)
    fit = qi.fit(records, CODE, "bitflip", method=method, particles=1000, seed=1)
    aliases = sorted(other["omega"] for other in fit.alternatives if other["weight"] == 0)
    assert aliases == pytest.approx(sorted(other["omega"] for other in qi.fit(records, CODE, "bitflip").alternatives))
    assert aliases
