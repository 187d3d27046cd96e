import numpy as np
import pytest

import qec_insitu as qi
from qec_insitu.channels.feedback.strategies import RiskBudget, best_detunings
from tests.devices import PAPER_PRIORS
from tests.oracle import flip_probability

CODE = "repetition:3"
DEVICE = qi.BitFlip(omega=1, gamma=0.01)


@pytest.mark.parametrize(
    ("strategy", "risk", "omega", "gamma", "mean_risk"),
    [
        ("none", None, 5.2e-5, 4.2e-7, 0.052),
        ("unitary", None, 2.3e-3, 3.0e-7, 0.0008),
        ("tau", None, 5.8e-6, 1.2e-7, 0.50),
        ("unitary_tau", None, 9.7e-5, 1.3e-7, 0.41),
        ("budget", 0.0008, 1.5e-4, 1.7e-7, 0.0008),
    ],
)
def test_strategies_against_a_posterior_on_a_lattice(strategy, risk, omega, gamma, mean_risk):
    # The median of 40 squared errors is uncertain by a factor of 1.45, and 3.3 times that is allowed.
    # benchmarks/closed_loop.py has the full table.
    result = qi.control(strategy, risk=risk, runs=40, seed=1)
    assert abs(np.log(np.divide(list(result.median_squared_error.values()), [omega, gamma]))).max() < 3.3 * np.log(1.45)
    assert result.mean_risk == pytest.approx(mean_risk, rel=0.25)


def test_survival_is_the_product_of_the_rounds_probabilities():
    p = flip_probability(1, 0.01, 0.718)
    curves = qi.control("none", channel=DEVICE, runs=3, rounds=50, seed=2).to_frame()
    assert curves["survival"].tolist() == pytest.approx((1 - 3 * p**2 + 2 * p**3) ** np.arange(1, 51))


def test_the_search_finds_the_closed_form():
    posterior = qi.Posterior(
        CODE, qi.BitFlip(), priors={"omega": "normal:1,0.01", "gamma": "normal:0.01,0.00001"}, seed=3
    )
    probability = 0.016421  # 3P² − 2P³ = 0.0008
    rng = np.random.default_rng(3)
    ((searched, detuning),) = best_detunings(posterior, 0.0008, 100, rng)
    for tau, omega_c in (RiskBudget(0.0008, 100).choose(posterior, rng), (searched, 1 + detuning[0])):
        assert tau == pytest.approx(probability / 0.03, rel=0.15)
        assert flip_probability(1 - np.ravel(omega_c)[0], 0.01, tau) == pytest.approx(probability, rel=0.05)


def test_the_budget_holds_for_a_channel_with_three_axes():
    result = qi.control(
        "budget", code="five_qubit", channel="lindblad", risk=0.02, runs=3, rounds=500, particles=300, seed=4
    )
    assert result.mean_risk == pytest.approx(0.02, rel=0.3)


def test_controls_per_qubit_lower_the_risk_of_a_device_whose_qubits_differ():
    options = {
        "channel": qi.BitFlip(omega=[0.7, 1, 1.3], gamma=0.01),
        "runs": 3,
        "rounds": 5000,
        "particles": 500,
        "seed": 5,
    }
    priors = {"omega": "normal:1,0.3"}
    apart, shared = (
        qi.control("unitary", per_qubit=per_qubit, priors=priors, **options) for per_qubit in (True, False)
    )
    assert apart.mean_risk < 0.7 * shared.mean_risk


def test_the_posterior_follows_a_drifting_rotation():
    result = qi.control("budget", risk=0.0025, drift=0.001, runs=12, particles=1000, seed=6)
    # Left to itself it would be 0.45 × 0.01; a Kalman filter reaches 5.1e-4.
    assert result.to_frame()["omega_median"].tail(5000).mean() < 8e-4
    assert result.mean_risk < 0.003


@pytest.mark.parametrize("engine", [{"method": "qinfer"}, {"device": "circuit"}])
def test_other_engines_run_the_same_loop(engine):
    result = qi.control("none", channel=qi.BitFlip(omega=1.2, gamma=0.01), runs=2, rounds=1500, seed=7, **engine)
    assert result.median_squared_error["omega"] < 0.06**2  # Three posterior widths; the prior is 0.2 off.


def test_a_labs_own_device_and_strategy():
    class Lab:
        rng = np.random.default_rng(8)

        def round(self, tau, omega_c):
            a, b, c = self.rng.random(3) < flip_probability(1.1 - omega_c, 0.01, tau)
            return f"{a ^ b:d}{b ^ c:d}"

    class Offset:
        def choose(self, posterior, rng):
            return 0.7, posterior.mean["omega"] + rng.choice([-0.5, 0.5])

    posterior = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS, seed=8)
    records = qi.closed_loop(Lab(), posterior, Offset(), rounds=5000, seed=8)
    assert abs(posterior.mean["omega"] - 1.1) < 4 * posterior.sd["omega"] < 0.06
    assert qi.validate(records, CODE, qi.BitFlip(omega=1.1, gamma=0.01)).agrees
    assert not qi.validate(records, CODE, DEVICE).agrees
