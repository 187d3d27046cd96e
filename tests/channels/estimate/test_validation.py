import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest

import qec_insitu as qi
from tests.channels.estimate.helpers import sigmas
from tests.devices import three_qubit_counts

CODE = "repetition:3"


def test_validate_rejects_an_omega_that_is_one_percent_off():
    records = three_qubit_counts(1, 0.01, 10**6, np.random.default_rng(1), [(0.718, 0), (0.3, 1)])
    assert qi.validate(records, CODE, qi.BitFlip(omega=1, gamma=0.01)).agrees
    wrong = qi.validate(records, CODE, qi.BitFlip(omega=1.01, gamma=0.01))
    assert not wrong.agrees
    assert [setting["p_value"] < 0.001 for setting in wrong.settings] == [True, False]
    assert wrong.to_dict()["disagreeing"][0]["syndrome"] == "00"


@pytest.mark.parametrize("rounds", [20, 300, 10**5])
def test_p_values_are_sound_at_any_count(rounds):
    rng, channel = np.random.default_rng(rounds), qi.BitFlip(omega=1, gamma=0.01)
    p = [qi.validate(three_qubit_counts(1, 0.01, rounds, rng), CODE, channel).p_value for _ in range(150)]
    assert kstest(p, "uniform", alternative="greater" if rounds == 20 else "two-sided").pvalue > 0.001


def test_one_rare_syndrome_has_its_true_p_value():
    records = pd.DataFrame({"syndrome": ["00", "01"], "count": [999, 1]})
    assert qi.validate(records, CODE, qi.Flips(p=1e-5)).p_value == pytest.approx(0.0296, rel=0.4)  # χ² would say 0.07.
    assert qi.validate(records, CODE, qi.Flips(p=0)).p_value == 0


def test_a_long_code_is_tested_in_windows():
    records = qi.sample("repetition:30", qi.PairFlips(p=0.05, q=0.003), shots=50_000, seed=2)
    assert not qi.validate(records, "repetition:30", qi.Flips(p=0.0555)).agrees
    fit = qi.fit(records, "repetition:30", "pairflips")
    assert abs(sigmas(fit, {"p": 0.05, "q": 0.003})).max() < 4
    assert fit.validation.agrees
