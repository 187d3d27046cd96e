"""A running posterior follows its data wherever they lead, and says when it does not fit them."""

import numpy as np
import pytest

import qec_insitu as qi
from tests.devices import PAPER_PRIORS
from tests.oracle import flip_probability

CODE = "repetition:3"


def gamma_on_a_lattice(records):
    """The mean and standard deviation under the paper's priors."""
    omega = np.linspace(0.5, 1.5, 101)
    gamma = np.linspace(0.008, 0.028, 41)
    tau = records["tau"].to_numpy()
    detuning = omega[:, None] - records["omega_c"].to_numpy()
    is_silent = (records["syndrome"] == "00").to_numpy()
    logs = -(((omega - 1) / 0.1) ** 2 + ((gamma[:, None] - 0.01) / 0.001) ** 2) / 2
    for row, rate in zip(logs, gamma, strict=True):
        p = flip_probability(detuning, rate, tau)
        row += np.log(np.where(is_silent, 1 - 3 * p * (1 - p), p * (1 - p))).sum(axis=1)
    weights = np.exp(logs - logs.max()).sum(axis=1)
    mean = np.average(gamma, weights=weights)
    return mean, np.sqrt(np.average((gamma - mean) ** 2, weights=weights))


@pytest.mark.parametrize("gamma", [0.02, 0.03])
def test_it_follows_data_far_in_its_priors_tail(gamma):
    device = qi.LikelihoodDevice(CODE, qi.BitFlip(omega=1.1, gamma=gamma), seed=1)
    posterior = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS, seed=1)
    with pytest.warns(qi.InsituWarning) as said:
        records = qi.closed_loop(device, posterior, "budget", rounds=10_000, seed=1)
    mean, sd = gamma_on_a_lattice(records)
    assert abs(posterior.mean["gamma"] - mean) < sd
    assert posterior.sd["gamma"] == pytest.approx(sd, rel=0.3)
    assert "prior" in str(said[-1].message)


@pytest.mark.parametrize("drift", [0, 0.002])
@pytest.mark.parametrize("pairs", [0, 0.03])
@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
def test_it_notices_another_channel(drift, pairs):
    rng = np.random.default_rng(2)
    posterior = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS, particles=500, drift=drift, seed=2)
    for omega in 1 + np.cumsum(rng.normal(0, drift, 6000)):
        omega_c = posterior.mean["omega"] + rng.choice([-0.3, 0.3])
        a, b, c = rng.random(3) < flip_probability(omega - omega_c, 0.01, 0.7)
        is_paired = rng.random() < pairs  # XX on the first two qubits fires the second stabilizer alone.
        posterior.update(f"{a ^ b:d}{b ^ c ^ is_paired:d}", tau=0.7, omega_c=omega_c)
    estimate = posterior.estimate()
    assert estimate.fits == (not pairs)
    assert estimate.finding.startswith("The model does not fit") == bool(pairs)


@pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")
def test_default_priors_widen_when_shorter_rounds_come():
    device = qi.LikelihoodDevice(CODE, qi.BitFlip(omega=1, gamma=0.01), seed=3)
    posterior = qi.Posterior(CODE, "bitflip", seed=3)
    for tau, omega_c in [(50.0, 0.0), *[(0.5, 0.7), (0.8, 0.0), (0.8, 1.3)] * 1000]:
        posterior.update(device.round(tau, omega_c), tau=tau, omega_c=omega_c)
    assert abs(posterior.mean["omega"] - 1) < 4 * posterior.sd["omega"] < 0.2


@pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")
@pytest.mark.parametrize(("strategy", "risk"), [("budget", 0.01), ("unitary", None)])
def test_a_posterior_that_knows_the_drift_fits_its_own_loop(strategy, risk):
    device = qi.LikelihoodDevice(CODE, qi.BitFlip(omega=1, gamma=0.01), drift=0.001, seed=1)
    posterior = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS, particles=500, drift=0.001, seed=1)
    qi.closed_loop(device, posterior, strategy, risk=risk, rounds=20_000, seed=1)
    assert posterior.estimate().fits


@pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")
def test_a_rotation_may_walk_away_from_its_prior():
    rng = np.random.default_rng(4)
    posterior = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS, particles=500, drift=0.005, seed=4)
    for omega in np.linspace(1, 1.8, 10_000):
        omega_c = posterior.mean["omega"] + rng.choice([-0.4, 0.4])
        a, b, c = rng.random(3) < flip_probability(omega - omega_c, 0.01, 1.0)
        posterior.update(f"{a ^ b:d}{b ^ c:d}", tau=1.0, omega_c=omega_c)
    value, stderr = posterior.estimate().parameters["omega"]
    assert abs(value - 1.8) < 4 * stderr < 0.4
