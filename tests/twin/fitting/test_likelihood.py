"""The likelihood with hidden states, against a sum over every history of every chain."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg

from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.twin.effects import Effects
from qec_insitu.twin.fitting.climbing import log_posterior
from qec_insitu.twin.fitting.likelihood import Likelihood
from qec_insitu.twin.fitting.model import Guess, Model
from qec_insitu.twin.fitting.table import MergedWindows
from tests.devices import generated

ROUNDS = 3
CIRCUIT = generated(3, ROUNDS, 0.02, "repetition_code:memory")
WINDOWS = np.array([[7, 5, 4, 3, 2], [6, 1, 0, -1, -1]])
RNG = np.random.default_rng(0)
COUNTS = RNG.integers(50, size=(2, 32)).astype(float)
MECHANISMS = Mechanisms.of(CIRCUIT)
EFFECTS = Effects.of(CIRCUIT, ROUNDS)


@pytest.fixture
def fitting():
    model = Model.plain(MECHANISMS.given, np.ones(len(MECHANISMS)))
    for qubit in (1, 2):
        model = model.plus(qubit, EFFECTS.by_cause[qubit], Guess(0.3, 1, rate=0.1, lifetime=3, start=0.2))
    model = model.at(model.point.vector() + RNG.normal(0, 0.3, len(model.point.vector())))
    windows = MergedWindows(
        WINDOWS, MECHANISMS.detectors, np.arange(len(MECHANISMS)), EFFECTS, np.zeros((MECHANISMS.width, 2))
    )
    with ThreadPoolExecutor(1) as threads:
        yield model, Likelihood(windows, model.chains, ROUNDS, threads)


def chances_of_patterns(model, window):
    """For each history, the errors are independent."""
    chains = model.chains
    parities = (np.arange(2 ** len(window))[:, None] >> np.arange(len(window))) & 1
    of_base = np.array([[detector in members for detector in window] for members in MECHANISMS.sets]) @ parities.T % 2
    of_effects = EFFECTS.flips.toarray()[:, window] @ parities.T % 2
    bias = 0
    for history in itertools.product((0, 1), repeat=2 * ROUNDS):
        on = np.reshape(history, (2, ROUNDS))
        turning = np.column_stack([chains.start, np.where(on[:, :-1], chains.stay[:, None], chains.rate[:, None])])
        added = np.zeros(len(EFFECTS.effect))
        for chain, effect, attenuation in zip(chains.chain, chains.effect, chains.attenuation, strict=True):
            added += attenuation * (EFFECTS.effect == effect) * on[chain, EFFECTS.round]
        bias += np.where(on, turning, 1 - turning).prod() * np.exp(-model.base @ of_base - added @ of_effects)
    return scipy.linalg.hadamard(len(bias)) @ bias / len(bias)


def test_heights(fitting):
    model, likelihood = fitting
    (heights,) = likelihood.heights(model.base, model.chains, COUNTS[None])
    for window, counts, height in zip(WINDOWS, COUNTS, heights, strict=True):
        pairs = chances_of_patterns(model, window[window >= 0]).reshape(-1, 2)
        assert height == pytest.approx(
            counts[: pairs.size] @ np.log(pairs / pairs.sum(axis=1)[:, None]).ravel(), rel=1e-10
        )


def test_slopes_are_those_of_the_heights(fitting):
    model, likelihood = fitting
    point = model.point.vector()
    steps = 1e-5 * np.eye(len(point))
    rises = [
        np.diff([log_posterior(model.at(point + side * step), likelihood, COUNTS)[0] for side in (-1, 1)])[0]
        for step in steps
    ]
    assert log_posterior(model, likelihood, COUNTS)[1] == pytest.approx(np.array(rises) / 2e-5, rel=1e-5, abs=1e-6)


def test_the_windows_own_slopes_add_up(fitting):
    model, likelihood = fitting
    luck = RNG.normal(size=COUNTS.shape)
    by_window = likelihood.slopes_by_window(model.base, model.chains, COUNTS, luck)
    assert by_window.sum(axis=0) == pytest.approx(likelihood.slopes(model.base, model.chains, COUNTS, luck)[1])
