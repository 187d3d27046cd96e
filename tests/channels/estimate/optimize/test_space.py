import numpy as np

import qec_insitu as qi
from qec_insitu.channels.estimate.optimize.space import ChannelSpace
from qec_insitu.channels.model.settings import Settings
from tests.devices import PAPER_PRIORS


def test_draws_from_a_prior_are_independent_even_one_at_a_time():
    space, rng = ChannelSpace(qi.BitFlip(), 3, Settings.one(1), PAPER_PRIORS), np.random.default_rng(13)
    assert abs(np.corrcoef(np.vstack([space.draw(1, rng) for _ in range(400)]).T)[0, 1]) < 0.2
