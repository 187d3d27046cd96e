"""Learning by likelihood beside the moments, and whether `decode` and `validate` mean what they say."""

from functools import partial

import numpy as np

import qec_insitu as qi
from benchmarks.measure import claim, timed
from tests.devices import experiment, generated, uneven
from tests.oracle import mechanisms_of

DEVICES = 5
VALIDATIONS = 1000


def main() -> None:
    for distance, rounds, shots in ((5, 9, 10**4), (5, 5, 10**6)):
        learning(distance, rounds, shots)
    for noise, shots in ((0.012, 30_000), (0.007, 200_000)):
        circuit = generated(5, 5, noise)
        decoding = qi.decode(experiment(circuit, circuit, shots, seed=1), circuit, workers=None)
        detail = f"{decoding.expected_errors:,.0f} against {decoding.errors:,}"
        ratio = decoding.expected_errors / decoding.errors
        claim(f"d=5, noise {noise}: errors predicted over those made", ratio, detail, least=0.9, most=1.1)

    dem = generated(5, 5, 0.005, "repetition_code:memory").detector_error_model()
    tests = (qi.validate_model(experiment(dem, dem, 10**4, seed), dem, seed=seed) for seed in range(VALIDATIONS))
    rejected = np.mean([test.p_value < 0.05 for test in tests])
    claim(f"a right model is rejected at 0.05, in {VALIDATIONS:,} runs", rejected, least=0.03, most=0.07)


def learning(distance: int, rounds: int, shots: int) -> None:
    nominal = generated(distance, rounds)
    ratios = []
    covered = []
    for seed in range(DEVICES):
        device = uneven(nominal, seed).detector_error_model()
        run = experiment(nominal, device, shots, seed)
        seconds, learned = timed(partial(qi.learn, run, method="likelihood"))
        true = learned.table["detectors"].map(mechanisms_of(device))
        ours, moments = (model.table["probability"] - true for model in (learned, qi.learn(run, method="moments")))
        ratios.append(np.sqrt(np.mean(ours**2) / np.mean(moments**2)))
        covered.append(np.mean(abs(ours) < 1.96 * learned.table["stderr"]))
    name = f"{DEVICES} devices, d={distance}, {rounds} rounds, {shots:.0e} shots"
    detail = f"{min(ratios):.2f} to {max(ratios):.2f}; {seconds:.1f} s a device"
    claim(f"{name}: RMS error over the moments'", np.mean(ratios), detail, most=1)
    claim(
        f"{name}: 95% bars cover", np.mean(covered), f"{min(covered):.3f} to {max(covered):.3f}", least=0.9, most=0.98
    )
