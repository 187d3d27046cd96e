import numpy as np
import pandas as pd
import pytest

import qec_insitu as qi
from tests.channels.estimate.helpers import sigmas
from tests.devices import PAPER_PRIORS, three_qubit_counts
from tests.oracle import flip_probability, three_qubit

CODE = "repetition:3"


def test_omega_against_time():
    rng, rounds = np.random.default_rng(9), 400_000
    omega, omega_c = 1 + np.cumsum(rng.normal(0, 3e-4, rounds)), np.resize([0.4, 1.6], rounds)
    probabilities = three_qubit(flip_probability(omega - omega_c, 0.01, 0.6))
    outcome = (probabilities.cumsum(axis=1)[:, :3] < rng.random((rounds, 1))).sum(axis=1)
    records = pd.DataFrame({"syndrome": np.array(["00", "01", "10", "11"])[outcome], "tau": 0.6, "omega_c": omega_c})
    track = qi.fit(records, CODE, "bitflip", priors=PAPER_PRIORS, drift=True).track
    missed = track["omega"] - omega.reshape(100, -1).mean(axis=1)
    assert missed.std() < omega.std() / 3
    assert (abs(missed) < 1.96 * track["omega_stderr"]).mean() >= 0.85
    with pytest.raises(qi.InputError, match="in order of time"):
        qi.fit(three_qubit_counts(1, 0.01, 1000, rng), CODE, "bitflip", drift=True)


def test_a_closed_loops_own_records_give_its_track():
    # The controls follow the drift, and a copy of the solution one period away is then the best steady fit.
    device = qi.LikelihoodDevice(CODE, qi.BitFlip(omega=1, gamma=0.01), drift=0.001, seed=1)
    posterior = qi.Posterior(CODE, "bitflip", priors=PAPER_PRIORS, drift=0.001, seed=1)
    records = qi.closed_loop(device, posterior, risk=0.01, rounds=20_000, seed=1)
    fit = qi.fit(records, CODE, "bitflip", priors=PAPER_PRIORS, drift=0.001)
    assert abs(sigmas(fit, {"omega": device._physics[0, 6]})) < 4
    assert fit.validation.agrees


def test_counts_with_a_round_column_have_a_track_in_its_units():
    rng = np.random.default_rng(14)
    records = pd.concat(three_qubit_counts(1 + 0.1 * t, 0.01, 10**5, rng).assign(round=t) for t in range(4))
    fit = qi.fit(records, CODE, "bitflip", drift=True)
    assert fit.track["round"].tolist() == [0, 1, 2, 3]
    assert fit.track["omega"].tolist() == pytest.approx([1, 1.1, 1.2, 1.3], abs=0.015)
    assert fit.validation.agrees


def test_a_rotation_that_swings_within_a_window_is_a_misfit_and_no_drift_is_claimed():
    rng = np.random.default_rng(0)
    rounds = 400_000
    tau = np.resize([0.3, 0.3, 0.6, 0.6], rounds)
    omega_c = np.resize([0.7, 1.3], rounds)
    omega = 1 + 0.3 * np.sin(600 * np.pi * np.arange(rounds) / rounds)
    flips = rng.random((rounds, 3)) < flip_probability(omega - omega_c, 0.01, tau)[:, None]
    syndromes = np.array(["00", "01", "10", "11"])[(flips[:, :2] ^ flips[:, 1:]) @ [2, 1]]
    records = pd.DataFrame({"syndrome": syndromes, "tau": tau, "omega_c": omega_c})
    with pytest.warns(qi.InsituWarning, match="does not fit"):
        fit = qi.fit(records, CODE, "bitflip", drift=True)
    assert fit.finding.startswith("The model does not fit")
    assert fit.notes[0].startswith("Neither a steady rotation nor a walking one")


def test_the_error_of_gamma_allows_for_a_rotation_that_the_windows_barely_follow():
    rng = np.random.default_rng(0)
    rounds = 200_000
    tau = np.resize([0.3, 0.3, 0.6, 0.6], rounds)
    omega_c = np.resize([0.7, 1.3], rounds)
    omega = 1 + 0.3 * np.sin(80 * np.pi * np.arange(rounds) / rounds)
    flips = rng.random((rounds, 3)) < flip_probability(omega - omega_c, 0.01, tau)[:, None]
    syndromes = np.array(["00", "01", "10", "11"])[(flips[:, :2] ^ flips[:, 1:]) @ [2, 1]]
    fit = qi.fit(pd.DataFrame({"syndrome": syndromes, "tau": tau, "omega_c": omega_c}), CODE, "bitflip", drift=True)
    assert abs(sigmas(fit, {"gamma": 0.01})) < 4
    assert any("passes for gamma" in note for note in fit.notes)
