"""Rates too low to sample, against exact values and against direct sampling."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import sinter
import stim
from scipy.stats import binom

import qec_insitu as qi
from qec_insitu.decoding.decoders import spec_of
from qec_insitu.device.model import sampler_of
from qec_insitu.device.sampler import Perturbations
from qec_insitu.prediction import splitting
from qec_insitu.prediction.estimate import Effort, estimate_rate
from qec_insitu.prediction.events import EventTypes, Noise
from tests.devices import generated

SHOTS = 40_000


def repetition(distance, p):
    """Matching is the majority's vote, so it fails with a binomial tail."""
    edges = ["D0 L0", *(f"D{i} D{i + 1}" for i in range(distance - 2)), f"D{distance - 2}"]
    return stim.DetectorErrorModel("\n".join(f"error({p}) {edge}" for edge in edges))


def leaky():
    states = [
        qi.HiddenState(qubits=[2], rate=0.2, lifetime=2, start=0.4),
        qi.HiddenState(qubits=[0, 4], rate=0, lifetime=math.inf, start=0.3, effect=0.05),
    ]
    return qi.Twin(generated(3, 4, 0.01, "repetition_code:memory"), states)


def assert_within_its_errors(found, exact):
    """The interval is four standard errors wide."""
    low, high = found.interval
    assert abs(math.log(found.rate / exact)) < math.log(high / low) < 0.7


def moments(rows):
    bits = np.unpackbits(rows, axis=1).astype(float)
    return bits.T @ bits / len(bits)


def sigmas_apart(rows, sampler):
    ours, theirs = moments(rows), moments(sampler.rows(SHOTS, seed=1))
    return (abs(ours - theirs) / np.sqrt(np.maximum(2 * theirs * (1 - theirs), 1e-9) / SHOTS)).max()


def test_every_move_keeps_the_samplers_distribution():
    sampler, rng = sampler_of(leaky()), np.random.default_rng(0)
    types = EventTypes(sampler)
    own, high = Noise(types, types.mean), Noise(types, types.mean * np.exp(types.amplification(2)))
    shots = high.sample(SHOTS, rng)
    assert sigmas_apart(types.rows(shots), sampler) > 20
    shots = own.thinned(shots, high, rng)
    assert sigmas_apart(types.rows(shots), sampler) < 4
    for move in (own.shifted, own.resampled):
        shots = move(move(shots, 0.7, rng), 0.7, rng)
        assert sigmas_apart(types.rows(shots), sampler) < 4
    low = Noise(types, types.mean / 3)
    raised = own.topped_up(low.sample(SHOTS, rng), Noise(types, own.mean - low.mean), rng)
    assert sigmas_apart(types.rows(raised), sampler) < 4


def test_a_repetition_code_at_1e_minus_15():
    exact = binom.sf(4, 9, 3.8e-4)
    found = qi.predict(repetition(9, 3.8e-4), decoder="pymatching", precision=0.2)
    assert (found.method, exact) == ("splitting", pytest.approx(1e-15, rel=0.01, abs=0))
    assert_within_its_errors(found, exact)
    assert "splitting took over" in str(found)
    # Five errors make a failure, so halving them all leaves one in 32.
    (cause,) = (row for row in found.sources if row["family"] == "cause")
    assert cause["halving_gain"] == pytest.approx(1 - 2**-5, abs=0.002)


def test_one_rare_error_that_causes_most_failures_is_found():
    model = repetition(5, 1e-5) + stim.DetectorErrorModel("error(1e-12) L0")
    with ThreadPoolExecutor(1) as executor:
        found = qi.predict(model, decoder="pymatching", precision=0.3, workers=executor)
    assert_within_its_errors(found, 1e-12 + binom.sf(2, 5, 1e-5))


def test_hidden_states_give_what_direct_sampling_does():
    memory = generated(5, 3, 0.002, "repetition_code:memory")
    twin = qi.Twin(memory, [qi.HiddenState(qubits=[qubit], rate=0.004, lifetime=3) for qubit in (2, 4, 6)])
    sampler = sampler_of(twin)
    is_state = np.arange(len(sampler.cause_mean)) >= len(sampler.mean)
    perturbations = Perturbations(scipy.sparse.csr_array(is_state[:, None] * 1.0), np.ones(len(is_state)))
    decoder = spec_of("pymatching").with_model(twin.dem)
    direct = estimate_rate(sampler, decoder, perturbations, Effort(shots=10**7), seed=0, workers=1)
    found = splitting.split(sampler, decoder, perturbations, precision=0.2, most_decoded=1e9, seed=0, workers=1)
    stderr = math.hypot(found.relative_stderr, direct.relative_stderr)
    assert abs(math.log(found.rate / direct.rate)) < 3 * stderr < 0.4
    ours, theirs = found.effects[:, 0], direct.effects[:, 0]
    assert abs(ours[0] - theirs[0]) < 3 * math.hypot(ours[1], theirs[1]) < theirs[0] / 3


class Erratic(sinter.Decoder, sinter.CompiledDecoder):
    """It is wrong if five detectors fire, and also if just the first two do. No small move leads there."""

    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        events = np.unpackbits(bit_packed_detection_event_data, axis=1, bitorder="little")
        fired = events.sum(axis=1)
        return ((fired >= 5) | ((fired == 2) & events[:, :2].all(axis=1)))[:, None].astype(np.uint8)


def test_populations_that_do_not_mix_give_a_bound():
    model = stim.DetectorErrorModel("logical_observable L0\n" + "".join(f"error(1e-5) D{k}\n" for k in range(40)))
    found = qi.predict(model, decoder=Erratic(), precision=0.3)
    assert math.isnan(found.rate)
    assert found.interval[0] == 0 < 1e-10 < found.interval[1] < 1e-4
    assert "fewer than" in found.finding
    assert (found.to_dict()["rate"], found.to_dict()["mixing"]["passed"]) == (None, False)


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
def test_a_model_that_cannot_fail_has_a_rate_of_zero():
    found = qi.predict(stim.DetectorErrorModel("error(0.1) D0 L0\nerror(1e-9) D1"), decoder="pymatching")
    assert (found.rate, found.method) == (0, "sampling")
