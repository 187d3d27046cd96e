"""The noise that a noiseless circuit is taken to have."""

import stim

from qec_insitu.dem.standard_noise import with_standard_noise


def test_standard_noise_follows_each_gate_of_a_line():
    noisy = with_standard_noise(stim.Circuit("CX 0 1 2 3 1 2"), 0.01)
    assert noisy == stim.Circuit("CX 0 1 2 3\nDEPOLARIZE2(0.01) 0 1 2 3\nCX 1 2\nDEPOLARIZE2(0.01) 1 2")
