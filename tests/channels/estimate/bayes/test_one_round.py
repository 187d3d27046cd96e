import numpy as np
import pytest

import qec_insitu as qi
from qec_insitu.channels.estimate.bayes.one_round import OneRound
from qec_insitu.channels.estimate.optimize.space import ChannelSpace
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.settings import Settings


@pytest.mark.parametrize("tau", [1e-9, 0.7, 100.0])
def test_the_vector_kernel_equals_its_numpy_twin(tau):
    code, rng = qi.Code.repetition(5), np.random.default_rng(10)
    omega, gamma = columns = np.array([rng.normal(0, 5, 37), rng.uniform(0, 0.3, 37)])
    one = OneRound(Likelihood(code, qi.BitFlip()), ChannelSpace(qi.BitFlip(), 5, Settings.one(1)), 37)
    decay = -np.expm1(-4 * gamma * tau) / 2
    p = decay + (1 - 2 * decay) * np.sin((omega - 0.3) * tau / 2) ** 2
    expected = p**2 * (1 - p) ** 3 + p**3 * (1 - p) ** 2
    assert one.likelihoods(columns, "0100", tau, 0.3) == pytest.approx(expected, rel=1e-11, abs=0)
