"""No answer depends on what a parameter is called, or on the unit of time."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qec_insitu as qi
from qec_insitu.model.channels import Channel, Term, Value, parameter

CODE = "repetition:3"
TAU = np.array([0.3, 0.6])
OMEGA_C = np.array([0.7, 1.3])
pytestmark = pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")


def device(unit):
    return qi.BitFlip(omega=1.1 / unit, gamma=0.01 / unit)


def priors(unit):
    return {"omega": qi.Normal(1 / unit, 0.1 / unit), "gamma": qi.Normal(0.01 / unit, 0.001 / unit)}


def records(unit):
    return qi.sample(CODE, device(unit), tau=TAU * unit, omega_c=OMEGA_C / unit, shots=2000, seed=1)


def rates(fit, unit):
    return np.array(list(fit.parameters.values())) * unit


def fitted(**options):
    return lambda unit: rates(qi.fit(records(unit), CODE, "bitflip", **options), unit)


def posterior_of_records(unit):
    posterior = qi.Posterior(CODE, "bitflip", particles=300, seed=1)
    posterior.update_records(records(unit))
    return rates(posterior.estimate(), unit)


def posterior_of_rounds(unit):
    posterior = qi.Posterior(CODE, "bitflip", particles=300, seed=1)
    for row in records(unit).sample(300, random_state=1).itertuples():
        posterior.update(row.syndrome, tau=row.tau, omega_c=row.omega_c)
    return rates(posterior.estimate(), unit)


def loop(strategy, stated):
    def run(unit):
        posterior = qi.Posterior(CODE, "bitflip", priors=priors(unit) if stated else None, particles=300, seed=1)
        lab = qi.LikelihoodDevice(CODE, device(unit), seed=1)
        rounds = qi.closed_loop(lab, posterior, strategy, rounds=200, tau=None if stated else 0.7 * unit, seed=1)
        return [*rates(posterior.estimate(), unit).ravel(), rounds["tau"].mean() / unit]

    return run


def simulated_runs(unit):
    stated = {"omega": priors(unit)["omega"]}
    result = qi.control("unitary", channel=device(unit), priors=stated, runs=2, rounds=100, particles=300, seed=1)
    return [result.mean_risk, result.median_squared_error["omega"] * unit**2]


def comparison(unit):
    result = qi.compare(records(unit), CODE, ["bitflip", "flips"], particles=300, seed=1)
    return [model["log_evidence"] for model in result.models.values()]


def planned(unit):
    plans = [qi.plan(CODE, device(unit)), qi.plan(CODE, qi.BitFlip(gamma=0.01 / unit), risk=0.9)]
    return [plans[0].longest_round / unit, plans[0].shortest_code, plans[1].tau / unit]


def memories(unit):
    controls = {"tau": TAU * unit, "omega_c": np.array([0.3, 1, 1.7]) / unit}
    runs = qi.sample_memory(CODE, device(unit), **controls, rounds=3, noise=0.004, shots=5000, seed=1)
    return rates(qi.fit_memory(runs, workers=1), unit)


ANSWERS = {
    "mle": fitted(),
    "per qubit": fitted(per_qubit=True),
    "drift": fitted(drift=True),
    "smc": fitted(method="smc", particles=300, seed=1),
    "posterior of records": posterior_of_records,
    "posterior of rounds": posterior_of_rounds,
    "budget": loop("budget", stated=True),
    "random lengths": loop("unitary_tau", stated=True),
    "a loop with no priors": loop("unitary", stated=False),
    "control": simulated_runs,
    "compare": comparison,
    "plan": planned,
    "memories": memories,
}


@pytest.mark.parametrize("name", ANSWERS)
@settings(max_examples=3)
@given(exponent=st.integers(-40, 30).filter(lambda exponent: abs(exponent) > 8))
def test_any_unit_gives_the_same_answer(name, exponent):
    # A power of two scales every number exactly, so the random choices stay the same too.
    assert ANSWERS[name](2.0**exponent) == pytest.approx(np.array(ANSWERS[name](1.0)), rel=1e-3)


def test_a_unit_that_nothing_states_is_asked_for():
    with pytest.raises(qi.InputError, match="State the priors of omega, gamma"):
        qi.control("unitary", channel=device(1e-5), runs=1, rounds=1)
    with pytest.warns(qi.InsituWarning, match="nothing says what unit"):
        qi.closed_loop(qi.LikelihoodDevice(CODE, device(1)), qi.Posterior(CODE, "bitflip"), rounds=1)


@pytest.mark.parametrize("unit", [1e-7, 1e6])
def test_a_rate_of_decay_alone_still_gives_the_loop_its_unit(unit):
    posterior = qi.Posterior(CODE, qi.BitFlip(gamma=0.01 / unit), particles=300, seed=1)
    with pytest.warns(qi.InsituWarning, match="nothing says how fast the rotation is"):
        rounds = qi.closed_loop(qi.LikelihoodDevice(CODE, device(unit), seed=1), posterior, "unitary", rounds=20)
    assert rounds["tau"].tolist() == pytest.approx([0.718 * unit] * 20)  # The paper's, for γ = 0.01.


@dataclass(frozen=True, kw_only=True)
class Swapped(Channel):
    """`bitflip`, with each name on the other's term."""

    name = "swapped"
    gamma: Value = parameter(Term.TURN_X)
    omega: Value = parameter(Term.RATE_X)


@dataclass(frozen=True, kw_only=True)
class Numbered(Channel):
    """The same about z, with names that look like a qubit's."""

    name = "numbered"
    omega: Value = parameter(Term.TURN_Z)
    omega_1: Value = parameter(Term.RATE_Z)


@dataclass(frozen=True, kw_only=True)
class LikeKeys(Channel):
    """`bitflip`, with names that the outputs have for keys of their own."""

    name = "like_keys"
    round: Value = parameter(Term.TURN_X)
    weight: Value = parameter(Term.RATE_X)


def test_a_parameter_called_weight_is_not_a_modes_weight():
    data = qi.sample(CODE, device(1), tau=TAU, shots=10**5, counts=True, seed=1)  # With no control, ±ω fit alike.
    renamed, usual = (qi.fit(data, CODE, channel, method="smc", seed=1) for channel in (LikeKeys(), qi.BitFlip()))
    assert list(renamed.alternatives[0]) == ["round", "weight", "weight_"]
    assert [list(mode.values()) for mode in renamed.alternatives] == [
        list(mode.values()) for mode in usual.alternatives
    ]


def test_a_parameter_called_round_is_not_the_time():
    data = qi.sample(CODE, device(1), tau=TAU, omega_c=OMEGA_C, shots=5000, seed=1).sample(frac=1, random_state=1)
    data["round"] = np.arange(len(data))
    renamed, usual = (qi.fit(data, CODE, channel, drift=1e-4) for channel in (LikeKeys(), qi.BitFlip()))
    assert list(renamed.track) == ["round_", "round", "round_stderr"]
    assert np.array_equal(renamed.track, usual.track)
    renamed.plot()


@pytest.mark.parametrize("strategy", ["unitary", "budget"])
@pytest.mark.parametrize("per_qubit", [False, True])
def test_names_change_nothing_in_the_loop(strategy, per_qubit):
    options = {"runs": 1, "rounds": 200, "particles": 200, "per_qubit": per_qubit, "seed": 1}
    renamed = qi.control(strategy, channel=Swapped(), **options)
    assert renamed.mean_risk == qi.control(strategy, channel=qi.BitFlip(), **options).mean_risk


def test_a_rotation_called_omega_need_not_be_about_x():
    options = {"runs": 2, "rounds": 300, "particles": 300, "seed": 1}
    result = qi.control("unitary", code="XXI,IXX", channel=Numbered(), priors={"omega": "normal:1,0.1"}, **options)
    assert result.mean_risk == pytest.approx(0.0008, rel=0.25)  # As for `bitflip`, by a posterior on a lattice.


def test_a_prior_stays_with_its_own_parameter():
    data = qi.sample("XXI,IXX", Numbered(omega=1, omega_1=0.01), tau=TAU, shots=10**5, counts=True, seed=1)
    assert qi.fit(data, "XXI,IXX", Numbered(), priors={"omega": "normal:1,0.1"}).priors == {"omega": "normal:1,0.1"}


def test_names_change_nothing_in_a_memory():
    runs = qi.sample_memory(CODE, device(1), tau=TAU, omega_c=[0.3, 1, 1.7], rounds=3, shots=5000, seed=1)
    renamed, usual = (qi.fit_memory(runs, channel, workers=1) for channel in (Swapped(), qi.BitFlip()))
    assert list(renamed.parameters.values()) == list(usual.parameters.values())


def test_a_codes_name_is_only_a_name():
    line = qi.Code(qi.Code.repetition(9).stabilizers, name="surface:3x3")
    expected = sum(
        np.prod(range(10 - k, 10)) / np.prod(range(1, k + 1)) * 0.1**k * 0.9 ** (9 - k) for k in range(5, 10)
    )
    assert qi.probs(line, qi.Flips(p=0.1)).risk == pytest.approx(expected)
