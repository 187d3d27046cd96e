"""Readout error, against every pattern of misread bits applied by brute force."""

import itertools
import pickle

import numpy as np
import pytest

import qec_insitu as qi
from qec_insitu.channels.model.channels import physics_of
from qec_insitu.channels.model.codes import all_syndromes
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.readout import split_readout, with_readout
from qec_insitu.channels.model.settings import Settings
from tests.oracle import coherent_syndromes, syndromes_of


def misread(table, probability):
    width = len(next(iter(table)))
    texts = ["".join(bits) for bits in itertools.product("01", repeat=width)]
    distance = {(a, b): sum(x != y for x, y in zip(a, b, strict=True)) for a in texts for b in table}
    return {
        a: sum(
            p * probability ** distance[a, b] * (1 - probability) ** (width - distance[a, b]) for b, p in table.items()
        )
        for a in texts
    }


def test_with_pairs():
    code = qi.Code.repetition(4)
    expected = misread(syndromes_of(code.stabilizers, [(0.93, 0.07, 0, 0)] * 4, pair=0.04), 0.02)
    channel = qi.PairFlips(p=0.07, q=0.04)
    assert qi.probs(code, channel, readout=0.02).probabilities == pytest.approx(expected, abs=1e-14)

    # Large codes score each syndrome by a walk, and not from a table.
    misreading = with_readout(channel, 0.02)
    likelihood = Likelihood(code, misreading)
    errors = likelihood.errors(physics_of(misreading, 4)[None], Settings.one(1.0))
    (logs,) = likelihood.trellis.log_rows(errors, np.zeros(8, int), all_syndromes(3))
    assert np.exp(logs) == pytest.approx(list(expected.values()), abs=1e-14)


def test_with_coherences():
    code = qi.Code.five_qubit()
    expected = misread(coherent_syndromes(code.stabilizers, [(0.02, 0.03, 0.05)] * 5, [(0.2, 0.4, 0.6)] * 5), 0.03)
    channel = qi.Pauli(px=0.02, py=0.03, pz=0.05, omega_x=0.2, omega_y=0.4, omega_z=0.6)
    assert qi.probs(code, channel, tau=1, exact=True, readout=0.03).probabilities == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("code", "exact"), [("steane", False), ("five_qubit", True), ("repetition:14", False)])
def test_samples_have_it(code, exact):
    channel = qi.Pauli(px=0.02, pz=0.01)
    records = qi.sample(code, channel, tau=1, shots=100_000, counts=True, exact=exact, readout=0.01, seed=1)
    assert qi.validate(records, code, channel, exact=exact, readout=0.01).agrees
    assert not qi.validate(records, code, channel, exact=exact, readout=0.015).agrees


@pytest.mark.parametrize("device", [qi.LikelihoodDevice, qi.CircuitDevice])
def test_devices_have_it(device):
    simulated = device("repetition:3", with_readout(qi.PairFlips(p=0, q=0), 0.25), seed=2)
    silent = [simulated.round(1.0, 0.0) for _ in range(2000)].count("00")
    assert silent / 2000 == pytest.approx(0.75**2, abs=4 * 0.5 / np.sqrt(2000))


def test_a_channel_with_readout_travels_and_comes_apart():
    channel = with_readout(qi.BitFlip(gamma=0.1), "fit", estimable=True)
    assert pickle.loads(pickle.dumps(channel)) == channel
    assert split_readout(channel) == (qi.BitFlip(gamma=0.1), "fit")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qi.probs("repetition:3", "flips", readout=1.5), "between 0 and 1"),
        (lambda: qi.probs("repetition:3", "flips", readout=[0.1, 0.2]), "one value"),
        (lambda: qi.sample("repetition:3", "flips", shots=1, readout="fit"), "nothing is fitted"),
        (lambda: qi.circuit("repetition:3", "flips", rounds=2, readout=0.1), "single rounds"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(qi.InputError, match=message):
        call()
