"""The parts of an order's score, against plain NumPy and SciPy."""

import numpy as np
from scipy.stats import entropy

from qec_insitu.arrays import pack
from qec_insitu.data.shots.order_likelihood import OrderLikelihood, as_words
from qec_insitu.dem.mechanisms import Mechanisms
from tests.data.shots.examples import measuring, random_bits
from tests.devices import generated


def scores(circuit, *events):
    likelihood = OrderLikelihood(Mechanisms.of(circuit), len(events[0]))
    return likelihood(as_words(pack(each), each.shape[1]) for each in events)


def test_words_hold_one_bit_of_each_shot():
    bits = random_bits(700, 13)
    unpacked = np.unpackbits(as_words(pack(bits), 13).view(np.uint8), axis=1, bitorder="little")
    assert np.array_equal(unpacked[:, :700], bits.T)
    assert not unpacked[:, 700:].any()


def test_the_score_of_one_faint_stray_pair_follows_its_formula():
    shots = 30_000
    apart = random_bits(shots, 3, density=0.1)
    tied = apart.copy()
    tied[:2000, 1] = tied[:2000, 0]
    singles = [entropy(np.bincount(tied[:, column])) for column in (0, 1)]
    information = sum(singles) - entropy(np.bincount(tied[:, 0] + 2 * tied[:, 1]))
    strays = information / np.sqrt(np.prod(singles)) / 0.1**2
    assert 0.1 < strays < 1
    anomalies = (1 + strays / 2) * (1 + ((2 * tied.mean(axis=0)) ** 4).sum())
    assert np.isclose(scores(measuring(3), tied)[0].log_likelihood, -7 * np.log(anomalies))


def test_permuted_detectors_lose_although_their_rates_are_the_same():
    circuit = generated(3, 3, 0.005)
    events = circuit.compile_detector_sampler(seed=1).sample(5000)
    right, permuted = scores(circuit, events, np.random.default_rng(1).permutation(events, axis=1))
    assert right.log_likelihood - permuted.log_likelihood > np.log(100)
    assert (right.fits, permuted.fits) == (True, False)
