import numpy as np
import pytest

import qec_insitu as qi
from qec_insitu.showcase.paper import true_model_probability
from tests.channels.estimate.helpers import counted

CODE = "repetition:3"
FLAT = {"p": "uniform:0,0.1", "q": "uniform:0,0.1"}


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
