"""The loop watches the risk that it really spends."""

import re

import numpy as np
import pytest

import qec_insitu as qi
from tests.devices import PAPER_PRIORS
from tests.oracle import flip_probability


class Lab:
    """Three qubits that keep their own account of the risk."""

    def __init__(self, omega, gamma, seed):
        self.omega, self.gamma, self.rng, self.risks = omega, gamma, np.random.default_rng(seed), []

    def round(self, tau, omega_c):
        p = flip_probability(self.omega - omega_c, self.gamma, tau)
        self.risks.append(3 * p**2 - 2 * p**3)
        a, b, c = self.rng.random(3) < p
        return f"{a ^ b:d}{b ^ c:d}"


def test_overspending_is_reported_with_a_true_lower_bound():
    lab = Lab(1, 0.025, seed=1)
    posterior = qi.Posterior("repetition:3", "bitflip", priors={"omega": "normal:1,0.01", "gamma": "normal:0.01,1e-5"})
    with pytest.warns(qi.InsituWarning) as said:
        qi.closed_loop(lab, posterior, "budget", risk=0.0025, rounds=5000)
    rounds, bound = re.search(r"first ([\d,]+) rounds show a risk of at least (\S+)", str(said[0].message)).groups()
    assert 0.0025 < float(bound) < np.mean(lab.risks[: int(rounds.replace(",", ""))])


@pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")
def test_devices_from_the_priors_raise_no_warning():
    rng = np.random.default_rng(2)
    for seed in range(10):
        lab = Lab(rng.normal(1, 0.1), rng.normal(0.01, 0.001), seed)
        qi.closed_loop(lab, qi.Posterior("repetition:3", "bitflip", priors=PAPER_PRIORS, seed=seed), rounds=3000)


def test_simulated_runs_say_first_that_they_failed():
    with pytest.warns(qi.InsituWarning):
        result = qi.control("budget", channel=qi.BitFlip(omega=1, gamma=0.05), rounds=300, runs=2, seed=3)
    assert re.match("The loop failed: the mean risk .* beyond the budget .* sure of wrong values", result.finding)
