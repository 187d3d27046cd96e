"""Pooling, discovery and drift on simulated devices, beside plain inversion and the planted truth."""

from functools import partial

import numpy as np
import stim

import qec_insitu as qi
from benchmarks.measure import claim, timed
from qec_insitu.learning.learned import fit_state_of
from tests.devices import experiment, generated, uneven
from tests.oracle import mechanisms_of

DEVICES = 10


def main() -> None:
    nominal, ratios, covered, faults = generated(5, 9), [], [], []
    for seed in range(DEVICES):
        device = uneven(nominal, seed).detector_error_model() + stim.DetectorErrorModel("error(0.08) D90 D114")
        run, truth = experiment(nominal, device, 1e4, seed), mechanisms_of(device)
        learned = qi.learn(run)
        table = learned.table.set_index("detectors")
        true = table.index.map(truth)
        pooled, plain = table["probability"] - true, -np.expm1(-fit_state_of(learned).unpooled.attenuation) / 2 - true
        ratios.append(np.sqrt(np.mean(pooled**2) / np.mean(np.array(plain) ** 2)))
        covered.append(np.mean(abs(pooled) < 1.96 * table["stderr"]))
        faults.append(abs(pooled["90 114"]) / truth["90 114"])
    name = f"{DEVICES} devices, d=5, 9 rounds, 1e4 shots"
    claim(
        f"{name}: RMS error over plain inversion's",
        np.mean(ratios),
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        most=0.5,
    )
    claim(
        f"{name}: 95% bars cover", np.mean(covered), f"{min(covered):.3f} to {max(covered):.3f}", least=0.9, most=0.98
    )
    claim(f"{name}: worst miss of a fault of 0.08", max(faults), most=0.2)

    for distance, devices in ((5, DEVICES), (11, 1)):
        nominal, alarms, missed, false, seconds = generated(distance, distance), 0, 0, 0, 0.0
        for seed in range(devices):
            rng, clean = np.random.default_rng(seed), uneven(nominal, seed).detector_error_model()
            steady = qi.learn(experiment(nominal, clean, 1e6, seed), discover=True, drift=True)
            alarms += len(steady.discovered) + len(steady.change_points)
            pairs = {tuple(sorted(rng.choice(nominal.num_detectors, 2, replace=False).tolist())) for _ in range(20)}
            planted = {(i, j) for i, j in pairs if f"{i} {j}" not in steady.table["detectors"].array}
            device = clean + stim.DetectorErrorModel("\n".join(f"error(0.002) D{i} D{j}" for i, j in planted))
            seconds, learned = timed(partial(qi.learn, experiment(nominal, device, 1e6, seed), discover=True))
            missed = missed + len(planted - set(learned.discovered))
            false = false + len(set(learned.discovered) - planted)
        name = f"{devices} devices, d={distance}, 1e6 shots"
        claim(f"{name}: discoveries and change points when clean", alarms, most=0)
        claim(f"{name}: planted pairs of 0.002 missed", missed, f"{false} false; {seconds:.1f} s a device", most=0)
