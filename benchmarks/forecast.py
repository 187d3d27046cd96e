"""Forecasts from distance-3 shots: against direct sampling of simulated devices, and against Sycamore."""

import warnings
from pathlib import Path

import numpy as np
import pymatching
import sinter

import qec_insitu as qi
from benchmarks.measure import claim, data_folder
from tests.chips import MEANS, Chip
from tests.devices import experiment, generated

DISTANCES = (3, 5, 7)
SHOTS = 100_000
ERRORS = 1000
"""Direct sampling goes on until this many have failed, which fixes the truth to 3%."""
RATES = {kind: rate / 2.5 for kind, rate in MEANS.items()}
SPREAD = 0.4
"""Of the logarithm of each rate. With none, the qubits that were not measured hold no surprise."""
LEAK = 0.001
"""The mean probability that a data qubit leaks in a round. It stays so for 4."""


def memory(distance, rounds=None):
    return generated(distance, rounds or distance, 0)


class Device:
    """Each qubit has the same rates in codes of any size."""

    def __init__(self, seed, *, leaks, spread=SPREAD):
        self.chip = Chip(seed, spread, RATES)
        self._leaks = LEAK * np.random.default_rng([seed, 1]).lognormal(0, spread, (16, 16)) * leaks

    def model(self, circuit):
        places = {q: tuple(map(int, place)) for q, place in circuit.get_final_qubit_coordinates().items()}
        leaky = [(q, self._leaks[place]) for q, place in places.items() if place[0] % 2 and self._leaks[place]]
        return qi.Twin(self.chip.noisy(circuit), [qi.HiddenState(qubits=[q], rate=p, lifetime=4) for q, p in leaky])

    def run(self, circuit, seed):
        if not self._leaks.any():
            return experiment(circuit, self.chip.noisy(circuit), SHOTS, seed)
        shots = self.model(circuit).sample(shots=SHOTS, seed=seed)
        return qi.Experiment(circuit, dets=shots.detection_events())

    def error_per_round(self, distance, enough=ERRORS):
        """By PyMatching itself. Stim samples the device if it has no leakage."""
        model = self.model(memory(distance))
        matching = pymatching.Matching.from_detector_error_model(model.dem)
        errors = shots = 0
        while errors < enough:
            if model.hidden_states:
                run = model.sample(shots=50_000, seed=shots)
            else:
                run = experiment(model.circuit, model.circuit, 50_000, shots)
            found = matching.decode_batch(run.detection_events(), bit_packed_shots=True, bit_packed_predictions=True)
            errors, shots = errors + (found != run.observables()).sum(), shots + run.shots
        return sinter.shot_error_rate_to_piece_error_rate(errors / shots, pieces=distance)

    def characterized(self, seed):
        return qi.characterize(self.run(memory(3, 5), seed), plain=not self._leaks.any(), workers=1)


def suppression(errors):
    return (errors[0] / errors[-1]) ** (2 / (DISTANCES[-1] - DISTANCES[0]))


def simulated(devices, *, leaks, spread) -> None:
    names = [*(f"d = {distance}" for distance in DISTANCES), "Λ"]
    ratios, covers = [], []
    for seed in range(devices):
        device = Device(seed, leaks=leaks, spread=spread)
        model = device.characterized(seed)
        found = qi.forecast(model, circuits=map(memory, DISTANCES), decoder="pymatching", precision=0.03, seed=seed)
        truth = [device.error_per_round(distance) for distance in DISTANCES]
        truth.append(suppression(truth))
        values = [*(row["error_per_round"] for row in found.distances), found.lambda_]
        intervals = [*(row["interval"] for row in found.distances), found.lambda_interval]
        ratios.append(np.divide(values, truth))
        covers.append([low <= true <= high for (low, high), true in zip(intervals, truth, strict=True)])
        reach = " ".join(f"{(high / low) ** 0.5:.2f}" for low, high in intervals)
        print(f"    device {seed}: Λ = {truth[-1]:.2f}; over the truth {ratios[-1].round(2)}; ×/÷ {reach}", flush=True)
    what = f"spread {spread}, {'with' if leaks else 'no'} leakage"
    for name, ratio, covered in zip(names, np.transpose(ratios), np.transpose(covers), strict=True):
        most = 0.1 if name == "Λ" else 0.25
        detail = f"mean ratio {ratio.mean():.2f}; {(abs(ratio - 1) <= most).sum()} of {devices} within that"
        claim(f"{what}, {name}: median error", np.median(abs(ratio - 1)), detail, most=most)
        claim(f"{what}, {name}: intervals that cover", covered.sum(), f"of {devices}", least=devices * 17 // 20)


def halving() -> None:
    """The device itself is changed, and its decoder knows."""
    device = Device(0, leaks=False)
    found = qi.forecast(device.characterized(0), circuits=map(memory, DISTANCES), decoder="pymatching", precision=0.015)
    before = suppression([device.error_per_round(distance) for distance in DISTANCES])
    rates = dict(device.chip.rates)
    for row in found.budget[:2]:
        device.chip.rates = {key: rate / 2 if key[0] == row["kind"] else rate for key, rate in rates.items()}
        gain = suppression([device.error_per_round(distance) for distance in DISTANCES]) / before
        said = row["lambda_if_halved"] / found.lambda_
        stderr = np.hypot(ERRORS**-0.5, row["stderr"] / (2 - row["share"]))  # The first is that of the direct samples.
        detail = f"Λ × {said:.2f} by the budget, and × {gain:.2f} by sampling"
        claim(f"halving {row['kind']}: standard errors apart", abs(np.log(said / gain)) / stderr, detail, most=2)


def sycamore(data: Path, model=None) -> None:
    chip = data / "sycamore_chip"
    model = model or qi.characterize(sorted(chip.glob("*bX_d3*")))
    for folder in [*sorted(chip.glob("*_d5_*")), *sorted((data / "sycamore_long").iterdir())]:
        run = qi.Experiment.from_folder(folder)
        noise = model.on(run.circuit)
        found = qi.predict(noise, shots=run.shots, workers=None)
        seen = qi.decode(run, noise, decoder="correlated", workers=None).errors / run.shots
        detail = f"{found.rate:.4f} ({found.interval[0]:.4f} to {found.interval[1]:.4f}) against {seen:.4f}"
        claim(f"{folder.name}: predicted over seen", found.rate / seen, detail, least=0.9, most=1.1)
    like = [chip / f"surface_code_b{basis}_d3_r11_center_3_5" / "circuit_ideal.stim" for basis in "XZ"]
    print(qi.forecast(model, distances=[3, 5], like=like, workers=None))


def main() -> None:
    warnings.simplefilter("ignore", qi.InsituWarning)
    for devices, spread in ((2, 0), (20, SPREAD)):
        simulated(devices, leaks=False, spread=spread)
        simulated(devices, leaks=True, spread=spread)
    halving()
    if (data := data_folder()) is not None:
        sycamore(data)
