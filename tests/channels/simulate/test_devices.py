"""The simulated devices of the closed loop."""

import pandas as pd
import pytest

import qec_insitu as qi
from tests.channels.simulate.examples import CHANNELS

pytestmark = pytest.mark.filterwarnings("ignore:the Pauli twirl")


@pytest.mark.parametrize("device", [qi.LikelihoodDevice, qi.CircuitDevice])
@pytest.mark.parametrize(
    ("code", "channel", "wrong"),
    [
        ("repetition:3", CHANNELS[0], qi.BitFlip(omega=1.2, gamma=0.01)),
        ("repetition:3", CHANNELS[2], qi.Flips(p=0.1)),
        ("five_qubit", CHANNELS[3], CHANNELS[4]),
    ],
)
def test_both_devices_follow_the_likelihood(device, code, channel, wrong):
    running = device(code, channel, seed=8)
    records = pd.DataFrame({"syndrome": [running.round(0.9, 0.2) for _ in range(4000)], "tau": 0.9, "omega_c": 0.2})
    assert qi.validate(records, code, channel).agrees
    assert not qi.validate(records, code, wrong).agrees
