"""The exact and the pruned sum, against every set of errors."""

import numpy as np
import pytest
import stim

from qec_insitu.arrays import pack
from qec_insitu.decoding.decoders import compile_decoder
from qec_insitu.decoding.maximum_likelihood.decoder import MaximumLikelihoodDecoder, narrowest_sweep
from qec_insitu.decoding.maximum_likelihood.exact import ExactSum
from qec_insitu.decoding.maximum_likelihood.pruned import PrunedSum
from tests.devices import generated
from tests.oracle import joint_distribution, random_model

DETECTORS = 8
EVERY_SHOT = ((np.arange(2**DETECTORS)[:, None] >> np.arange(DETECTORS)) & 1).astype(np.uint8)


def assert_matches(found, joint):
    total = joint.sum(axis=0)
    possible = total > 0
    assert np.isneginf(found.log_likelihood[~possible]).all()
    assert found.log_likelihood[possible] == pytest.approx(np.log(total[possible]), abs=1e-9)
    chosen = found.flips @ (1 << np.arange(found.flips.shape[1]))
    assert joint[chosen, np.arange(len(total))] == pytest.approx(joint.max(axis=0), rel=1e-9, abs=0)
    others = np.sort(joint, axis=0)[:-1].sum(axis=0)
    assert found.failure_probability[possible] == pytest.approx(others[possible] / total[possible], rel=1e-9, abs=1e-40)


@pytest.mark.parametrize("noise", [0.4, 0.02, 1e-6])
@pytest.mark.parametrize("observables", [0, 1, 3])
@pytest.mark.parametrize("errors", [5, 15])
def test_both_sums_equal_brute_force(noise, observables, errors):
    for seed in range(4):
        dem, flips, probabilities = random_model(np.random.default_rng(seed), DETECTORS, observables, errors, noise)
        joint = joint_distribution(flips, probabilities, DETECTORS)
        sweep = narrowest_sweep(dem)
        assert_matches(ExactSum(sweep)(EVERY_SHOT), joint)
        assert_matches(PrunedSum(sweep, beam=2**17)(EVERY_SHOT), joint)


def test_errors_likelier_than_not():
    dem, flips, probabilities = random_model(np.random.default_rng(5), DETECTORS, 1, 14, noise=0.95)
    joint = joint_distribution(flips, probabilities, DETECTORS)
    decoded = compile_decoder("best", dem).decode(pack(EVERY_SHOT))
    assert np.exp(decoded.log_likelihood) == pytest.approx(joint.sum(axis=0), rel=1e-9)
    assert joint[decoded.predictions[:, 0], np.arange(256)] == pytest.approx(joint.max(axis=0))


def test_the_pruned_sum_converges_from_below():
    dem = generated(3, 6, 0.01).detector_error_model()
    fired = dem.compile_sampler(seed=1).sample(200)[0].view(np.uint8)
    sweep = narrowest_sweep(dem)
    exact = ExactSum(sweep)(fired)
    lost = [exact.log_likelihood - PrunedSum(sweep, beam)(fired).log_likelihood for beam in (2, 16, 256, 16_384)]
    assert min(map(min, lost)) > -1e-9
    means = list(map(np.mean, lost))
    assert means == sorted(means, reverse=True)
    assert means[-1] < 1e-5 < 0.1 < means[0]


def test_many_errors_on_one_detector_and_many_observables():
    # Each error flips D0, and a detector and an observable of its own, so a shot says just which happened.
    count = 150
    dem = stim.DetectorErrorModel("\n".join(f"error(0.004) D0 D{k + 1} L{k}" for k in range(count)))
    dets, obs, _ = dem.compile_sampler(seed=2).sample(300, bit_packed=True)
    decoder = MaximumLikelihoodDecoder(dem)
    decoded = decoder(dets)
    happened = np.bitwise_count(obs).sum(axis=1)
    assert not decoder.is_exact
    assert (decoded.flips == obs).all()
    assert decoded.log_likelihood == pytest.approx(happened * np.log(0.004) + (count - happened) * np.log(0.996))


def test_a_shot_that_empties_the_beam_is_tried_again():
    dem, flips, probabilities = random_model(np.random.default_rng(3), DETECTORS, 1, 10, noise=0.01)
    possible = joint_distribution(flips, probabilities, DETECTORS).sum(axis=0) > 0
    pruned = PrunedSum(narrowest_sweep(dem), beam=1)
    assert np.isneginf(pruned._quick.run(EVERY_SHOT[possible], 1, 5.0).log_likelihood).any()
    assert np.isfinite(pruned(EVERY_SHOT).log_likelihood).tolist() == possible.tolist()


@pytest.mark.parametrize(("distance", "rounds"), [(3, 40), (41, 2)])
def test_a_sweep_goes_the_narrow_way(distance, rounds):
    sweep = narrowest_sweep(generated(distance, rounds, task="repetition_code:memory").detector_error_model())
    assert sweep.width.max() <= min(distance - 1, rounds + 1) + 3  # The observable, and a corner of the front.


def test_a_model_with_no_errors():
    decoded = MaximumLikelihoodDecoder(stim.DetectorErrorModel("detector D1\nlogical_observable L0"))(
        np.array([[0], [2]], np.uint8)
    )
    assert decoded.log_likelihood.tolist() == [0, -np.inf]
