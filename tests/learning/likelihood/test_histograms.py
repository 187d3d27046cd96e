"""The windows' counts, likelihood, slopes and information, against brute force."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qec_insitu.arrays import pack
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.mechanisms import padded
from qec_insitu.learning.counting import Counter
from qec_insitu.learning.likelihood.histograms import Histograms
from qec_insitu.learning.likelihood.windows import count_patterns
from tests.oracle import joint_distribution

# All detectors are within two mechanisms of each other, so the windows' likelihood is the whole one.
SETS = [(0,), (1,), (2,), (3,), (0, 1), (1, 2), (0, 2, 3), (1, 3), (0, 1, 2, 3)]
FLIPS = np.array([[detector in members for detector in range(4)] for members in SETS])
ATTENUATION = np.linspace(0.02, 0.2, len(SETS))
OUTCOMES = np.random.default_rng(0).integers(16, size=1000).astype(np.uint8)


def chances(attenuation):
    return joint_distribution(FLIPS, -np.expm1(-attenuation) / 2, 4)[0]


def slopes_of(function):
    steps = 1e-6 * np.eye(len(SETS))
    return np.array([(function(ATTENUATION + step) - function(ATTENUATION - step)) / 2e-6 for step in steps])


@pytest.fixture
def threads():
    with ThreadPoolExecutor(1) as executor:
        yield executor


@pytest.fixture
def histograms():
    return Histograms(padded(SETS), ATTENUATION, np.zeros(4), Shots.in_memory(OUTCOMES[:, None], 4), Counter(1))


def test_counts():
    bits = np.random.default_rng(1).random((3000, 20)) < 0.3
    counts = count_patterns(Shots.in_memory(pack(bits), 20), np.array([[19, 2, 8], [5, 11, -1]]), Counter(1)).toarray()
    assert counts[0].tolist() == np.bincount(bits[:, [19, 2, 8]] @ [1, 2, 4]).tolist()
    assert counts[1].tolist() == np.bincount(bits[:, [5, 11]] @ [1, 2], minlength=8).tolist()


def test_likelihood_and_slopes(histograms, threads):
    def log_likelihood(attenuation):
        return np.log(chances(attenuation))[OUTCOMES].sum()

    height, slopes = histograms.log_likelihood(ATTENUATION, threads)
    assert height == pytest.approx(log_likelihood(ATTENUATION), rel=1e-11)
    assert slopes == pytest.approx(slopes_of(log_likelihood), rel=1e-6)


def test_information_and_the_scatter_of_slopes(histograms, threads):
    slopes = slopes_of(chances)
    information = len(OUTCOMES) * slopes / chances(ATTENUATION) @ slopes.T
    assert histograms.information_times(ATTENUATION, np.eye(len(SETS)), threads) == pytest.approx(information, rel=1e-5)
    scatter = np.cov(histograms.chance_slopes(ATTENUATION, 20_000, 0, threads).T)
    scale = np.sqrt(np.outer(np.diag(information), np.diag(information)))
    assert scatter / scale == pytest.approx(information / scale, abs=5 / np.sqrt(20_000))
