import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import qec_insitu as qi
from tests.channels.estimate.helpers import sigmas
from tests.devices import three_qubit_counts
from tests.oracle import flip_probability

CODE = "repetition:3"


def test_intervals_cover_95_percent():
    rng, found = np.random.default_rng(3), []
    for _ in range(120):
        truth = {"omega": rng.uniform(-3, 3), "gamma": rng.uniform(0.003, 0.05)}
        found.append(sigmas(qi.fit(three_qubit_counts(*truth.values(), 10**5, rng), CODE, "bitflip"), truth))
    low, high = binom.interval(0.999, len(found), 0.95)
    assert all(low <= covered <= high for covered in (abs(np.array(found)) < 1.96).sum(axis=0))
    assert np.std(found) == pytest.approx(1, abs=0.16)  # 3.5 standard errors of 240 values.


def test_equally_good_solutions_are_named_and_the_prior_chooses():
    records = three_qubit_counts(-1, 0.01, 10**6, np.random.default_rng(4), [(0.3, 0), (0.6, 0), (0.9, 0)])
    fit = qi.fit(records, CODE, "bitflip")
    assert fit.parameters["omega"].value == pytest.approx(1, abs=0.01)
    assert [other["omega"] for other in fit.alternatives[:2]] == pytest.approx([-1, np.pi / 0.3 - 1], abs=0.01)
    assert qi.fit(records, CODE, "bitflip", priors={"omega": "normal:-11,2"}).parameters[
        "omega"
    ].value == pytest.approx(-1 - np.pi / 0.3, abs=0.01)
    flips = qi.fit(pd.DataFrame({"syndrome": ["00", "01", "10", "11"], "count": [73, 9, 9, 9]}), CODE, "flips")
    assert (flips.parameters["p"].value, flips.alternatives[0]["p"]) == pytest.approx((0.1, 0.9), abs=1e-4)


def test_one_setting_gives_only_p_and_the_suggested_control_gives_the_rest():
    rng = np.random.default_rng(5)
    records = three_qubit_counts(1, 0.01, 10**6, rng, [(0.718, 0)])
    fit = qi.fit(records, CODE, "bitflip")
    assert not fit.identifiable
    assert np.isnan(fit.parameters["omega"].stderr)
    assert abs(fit.known[0]["P"] - flip_probability(1, 0.01, 0.718)) < 4 * fit.known[0]["stderr"] < 0.001
    more = three_qubit_counts(1, 0.01, 10**6, rng, [(s["tau"], s["omega_c"]) for s in fit.suggested])
    assert qi.fit(pd.concat([records, more]), CODE, "bitflip").identifiable
    assert abs(sigmas(qi.fit(records, CODE, qi.BitFlip(gamma=0.01)), {"omega": 1})) < 4


def test_silent_records_and_other_units():
    silent = qi.fit(pd.DataFrame({"syndrome": ["00"], "count": [10**6]}), CODE, "flips")
    assert silent.parameters["p"].value < 1e-9
    assert 0 < silent.parameters["p"].stderr < 1e-5
    records = three_qubit_counts(
        1e6, 1e4, 10**6, np.random.default_rng(6), itertools.product((3e-7, 6e-7), (7e5, 13e5))
    )
    assert abs(sigmas(qi.fit(records, CODE, "bitflip"), {"omega": 1e6, "gamma": 1e4})).max() < 4


@pytest.mark.filterwarnings("ignore:the Pauli twirl is off")
@pytest.mark.parametrize(("code", "channel"), [("five_qubit", "lindblad"), ("steane", "pauli")])
def test_six_parameters_from_planned_controls(code, channel):
    rng, blank = np.random.default_rng(7), qi.Channel.parse(channel)
    truth = dict(zip(blank.parameters, [*rng.uniform(0.005, 0.03, 3), *rng.uniform(-0.7, 0.7, 3)], strict=True))
    plan = qi.plan(code, blank)
    assert (len(plan.settings), plan.hidden) == (14, [])
    records = qi.sample(
        code, qi.Channel.parse(channel, **truth), controls=plan.to_frame(), shots=10**6, counts=True, exact=True, seed=7
    )
    assert abs(sigmas(qi.fit(records, code, blank, exact=True), truth)).max() < 4
    with pytest.warns(qi.InsituWarning) as caught:
        assert abs(sigmas(qi.fit(records, code, blank), truth)).max() > 10
    assert any("twirl biases" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("qubits", [3, 25])
def test_each_qubit_its_own(qubits):
    rng, code = np.random.default_rng(qubits), qi.Code.repetition(qubits)
    values = {"omega": rng.normal(1, 0.2, qubits), "gamma": rng.uniform(0.005, 0.02, qubits)}
    records = qi.sample(
        code, qi.BitFlip(**values), tau=[0.3, 0.6], omega_c=[0.6, 1.4], shots=10**5, counts=True, seed=8
    )
    fit = qi.fit(records, code, "bitflip", per_qubit=True)
    assert abs(sigmas(fit, {f"{name}_{q}": v[q] for name, v in values.items() for q in range(qubits)})).max() < 4
    assert max(estimate.stderr for estimate in fit.parameters.values()) < 0.02
    with pytest.warns(qi.InsituWarning, match="does not fit"):
        qi.fit(records, code, "bitflip")


def test_rounds_of_very_different_lengths():
    settings = list(itertools.product((0.1, 10, 20), (0, 0.3)))
    for seed, omega in enumerate((-2.3, 7.1, 0.4)):
        fit = qi.fit(three_qubit_counts(omega, 0.001, 10**5, np.random.default_rng(seed), settings), CODE, "bitflip")
        assert abs(sigmas(fit, {"omega": omega, "gamma": 0.001})).max() < 4


def test_error_bars_at_a_bound_or_on_a_plateau_come_from_the_profile():
    silent = qi.fit(pd.DataFrame({"syndrome": ["00"], "count": [1000]}), CODE, "flips")
    assert silent.interval()["p"] == pytest.approx((0, 1.96**2 / 2 / 3000), rel=0.05, abs=1e-9)
    assert not qi.fit(
        pd.DataFrame({"syndrome": ["00", "01", "10", "11"], "count": 250}), CODE, "pairflips"
    ).identifiable


def test_advice_holds_in_seconds_and_nothing_unknown_is_called_known():
    records = three_qubit_counts(1e6, 1e4, 10**5, np.random.default_rng(12), [(0.718e-6, 0)])
    assert 1e-7 < qi.fit(records, CODE, "bitflip").suggested[0]["tau"] < 1e-5
    assert qi.plan(CODE, qi.BitFlip(omega=1e6, gamma=1e4)).hidden == []
    paired = qi.fit(
        qi.sample(CODE, qi.PairFlips(p=0.02, q=0.1), shots=10**5, counts=True, seed=12),
        CODE,
        "pairflips",
        per_qubit=True,
    )
    assert (paired.identifiable, paired.known) == (False, [])


def test_spare_parameters_and_ignored_controls_do_not_hide_a_misfit():
    lopsided = pd.DataFrame({"syndrome": ["00", "01", "10", "11"], "count": [7000, 2500, 400, 100], "tau": 1})
    growing = three_qubit_counts(1, 0.01, 10**4, np.random.default_rng(13), [(0.1, 0), (1, 0)])
    for records, channel in ((lopsided, qi.Lindblad(omega_y=0, omega_z=0)), (growing, qi.Flips())):
        with pytest.warns(qi.InsituWarning, match="does not fit"):
            qi.fit(records, CODE, channel)
