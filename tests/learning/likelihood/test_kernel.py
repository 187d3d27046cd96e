"""The kernel beside plain NumPy, which sums over every history of every chain."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from qec_insitu.arrays import pack
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.device.effects import Effects
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.likelihood import kernel
from qec_insitu.learning.likelihood.composite import CompositeLikelihood
from qec_insitu.learning.likelihood.merging import MergedWindows, WindowedShots
from qec_insitu.learning.likelihood.parameters import ChainPrior, LikelihoodParameters, natural_parameters
from qec_insitu.learning.likelihood.posterior import FisherInformation, log_posterior
from tests.devices import generated

ROUNDS = 3
CIRCUIT = generated(3, ROUNDS, 0.02, "repetition_code:memory")
MECHANISMS = Mechanisms.of(CIRCUIT)
EFFECTS = Effects.of(CIRCUIT, ROUNDS)
WINDOWS = [[7, 5, 4, 3, 2], [6, 1, 0]]
WEIGHTS = np.array([1, 0.25])
BITS = np.random.default_rng(0).random((500, MECHANISMS.width)) < 0.3


@pytest.fixture(scope="module")
def likelihood(parameters):
    experiment = WindowedShots(
        Shots.in_memory(pack(BITS), MECHANISMS.width),
        position=np.zeros((MECHANISMS.width, 2)),
        windows=np.array([WINDOWS[0], [*WINDOWS[1], -1, -1]]),
        mechanisms=MECHANISMS.detectors,
        design=scipy.sparse.eye_array(len(MECHANISMS), format="csr"),
        weight=WEIGHTS,
        effects=EFFECTS,
    )
    with ThreadPoolExecutor(1) as threads:
        yield CompositeLikelihood(MergedWindows([experiment], ShotCounter(1)), parameters.chains, threads)


@pytest.fixture(scope="module")
def parameters():
    found = LikelihoodParameters.without_chains(MECHANISMS.given, np.ones(len(MECHANISMS)))
    for qubit in (1, 2):
        found = found.with_chain(qubit, EFFECTS.by_cause[qubit], ChainPrior(0.3, 1, rate=0.1, lifetime=3, start=0.2))
    return found.at(np.random.default_rng(1).normal(found.value, 0.3))


def probabilities(parameters, window):
    """[pattern]. For each history, the errors are independent."""
    chains = parameters.chains
    parities = (np.arange(2 ** len(window))[:, None] >> np.arange(len(window))) & 1
    of_base = np.array([[detector in members for detector in window] for members in MECHANISMS.sets]) @ parities.T % 2
    of_effects = EFFECTS.flips.toarray()[:, window] @ parities.T % 2
    bias = 0
    for history in itertools.product((0, 1), repeat=2 * ROUNDS):
        on = np.reshape(history, (2, ROUNDS))
        turning = np.column_stack([chains.start, np.where(on[:, :-1], chains.stay[:, None], chains.rate[:, None])])
        added = chains.attenuation @ ((chains.effect[:, None] == EFFECTS.effect) * on[chains.chain][:, EFFECTS.round])
        bias += np.where(on, turning, 1 - turning).prod() * np.exp(-parameters.base @ of_base - added @ of_effects)
    return scipy.linalg.hadamard(len(bias)) @ bias / len(bias)


def log_conditionals(parameters, window):
    pairs = probabilities(parameters, window).reshape(-1, 2)
    return np.log(pairs / pairs.sum(axis=1)[:, None]).ravel()


def derivatives(function, parameters):
    steps = 1e-5 * np.eye(len(parameters.value))
    ups, downs = (np.array([function(parameters.at(parameters.value + s * step)) for step in steps]) for s in (1, -1))
    return (ups - downs) / 2e-5


@pytest.mark.parametrize(("on", "expected"), [(0.0, [0.72, 0.08, 0.02, 0.18]), (0.25, [0.64, 0.16, 0.04, 0.16])])
def test_the_worked_example(on, expected):
    one, ends = np.ones(1, int), np.array([0, 1])
    table = kernel.WindowTable(size=4 * one, first_independent=2 * ends, pattern=np.array([0b01, 0b11], np.uint16))
    links = kernel.LinkTable(ends, 0 * one, bits=one, size=2 * one, rounds=one, first_caused=ends, place=np.uint32(one))
    inputs = kernel.KernelInputs(-np.log([0.8, 0.6]), np.array([40.0]), np.zeros(1), np.zeros(1), np.array([on]))
    cells = kernel.PatternCounts(4 * ends, np.arange(4, dtype=np.uint16), np.zeros((1, 4)))
    outputs = kernel.KernelOutputs(probability=np.empty(4))
    kernel.evaluate(table, links, inputs, cells, outputs, 0 * one, kernel.KernelScratch(*np.zeros((8, 4))))
    assert outputs.probability == pytest.approx(expected)


def test_the_log_likelihood(likelihood, parameters):
    natural = natural_parameters(parameters.base, parameters.chains, ROUNDS)
    (found,) = likelihood.log_likelihoods(natural, likelihood.windows.counts)
    expected = [log_conditionals(parameters, each)[BITS[:, each] @ 2 ** np.arange(len(each))].sum() for each in WINDOWS]
    assert found == pytest.approx(WEIGHTS * expected, rel=1e-10)


def test_the_gradient(likelihood, parameters):
    counts = likelihood.windows.counts
    expected = derivatives(lambda point: log_posterior(likelihood, point, counts)[0], parameters)
    assert log_posterior(likelihood, parameters, counts)[1] == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_the_windows_own_gradients_add_up(likelihood, parameters):
    arguments = natural_parameters(parameters.base, parameters.chains, ROUNDS), likelihood.windows.counts
    assert likelihood.gradient_by_window(*arguments).sum(axis=0) == pytest.approx(likelihood.gradient(*arguments))


def test_the_information_and_the_scatter_of_probes(likelihood, parameters):
    expected = 0
    for window, weight in zip(WINDOWS, WEIGHTS, strict=True):
        scores = derivatives(lambda point, window=window: log_conditionals(point, window), parameters)
        expected += weight * len(BITS) * scores * probabilities(parameters, window) @ scores.T
    size = np.sqrt(np.diag(expected) + 1e-6)
    scale = np.outer(size, size)
    information = FisherInformation(likelihood, parameters)
    found = np.array([information.times(direction) for direction in np.eye(len(size))])
    assert found / scale == pytest.approx(expected / scale, abs=1e-3)
    scatter = np.cov(information.probe_gradients(4000).T)
    assert scatter / scale == pytest.approx(expected / scale, abs=5 * np.sqrt(2 / 4000))
