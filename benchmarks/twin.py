"""How near twins come to Google's and IBM's hardware, what they predict, and what they cost."""

from functools import partial
from pathlib import Path

import numpy as np
import stim

import qec_insitu as qi
from benchmarks.measure import claim, data_folder, timed
from qec_insitu.decoding.decoders import compile_decoder
from tests.devices import experiment, generated, uneven
from tests.leaky import leaky_experiment

SAMPLES = 400_000
"""Of each twin. They add little to the hardware's own counting error."""
DEVICES = 20


def main() -> None:
    scaling()
    intervals()
    if (data := data_folder()) is None:
        return
    twins = sycamore(data / "sycamore")
    longer_memories(data / "sycamore_long", twins)
    ibm(data / "ibm_repetition")
    cost(ideal(data / "sycamore/surface_code_bX_d5_r11_center_5_5"))


def ideal(folder: Path) -> qi.Experiment:
    return qi.Experiment.from_folder(folder, circuit=folder / "circuit_ideal.stim")


def behaviour(run: qi.Experiment, decoder: str, dem: stim.DetectorErrorModel) -> np.ndarray:
    """The logical error rate, and the variance of a shot's number of detection events."""
    dets = run.detection_events()
    failed = compile_decoder(decoder, dem).decode(dets).failed(run.observables())
    return np.array([failed.mean(), np.bitwise_count(dets).sum(axis=1).var()])


def over_hardware(run: qi.Experiment, twin: qi.Twin, decoder: str, dem: stim.DetectorErrorModel) -> np.ndarray:
    """[(twin, moments), (rate, variance)], over those of the odd shots. Both models are learned from the even ones."""
    plain = qi.Twin(run.circuit, errors=qi.learn(run[::2], method="moments").dem)
    samples = (model.sample(shots=SAMPLES, seed=1) for model in (twin, plain))
    return np.array([behaviour(each, decoder, dem) for each in samples]) / behaviour(run[1::2], decoder, dem)


def sycamore(folders: Path) -> dict[str, qi.Twin]:
    twins = {}
    rates = []
    for folder in sorted(folders.iterdir()):
        run = ideal(folder)
        twin = twins[folder.name] = qi.learn_twin(run[::2]).twin
        googles = stim.DetectorErrorModel.from_file(folder / "pij_from_even_for_odd.dem")
        (rate, variance), plain = over_hardware(run, twin, "correlated", googles)
        rates.append(rate)
        detail = f"{len(twin.hidden_states)} states; the moments give {plain[0]:.3f}"
        claim(f"{folder.name}: logical errors over the hardware's", rate, detail, least=0.92, most=1.08)
        claim(f"{folder.name}: variance over the hardware's", variance, f"{plain[1]:.3f}", least=0.95, most=1.05)
    claim("Sycamore: logical errors over the hardware's, on average", np.mean(rates), least=0.97, most=1.03)
    return twins


def longer_memories(folders: Path, twins: dict[str, qi.Twin]) -> None:
    for folder in sorted(folders.iterdir()):
        run = ideal(folder)
        twin = twins[folder.name.replace("r25", "r11")].carried_to(run.circuit)
        predicted = qi.predict(twin, workers=None)
        happened, _ = behaviour(run, "correlated", twin.dem)
        low, high = predicted.interval
        detail = f"{predicted.rate:.4f} ({low:.4f} to {high:.4f}) against {happened:.4f}"
        claim(f"{folder.name}: predicted from 11 rounds, over what happened", predicted.rate / happened, detail)


def ibm(folder: Path) -> None:
    run = qi.Experiment.from_folder(folder, registers=["syndrome", "final_state"])
    twin = qi.learn_twin(run[::2]).twin
    (rate, variance), plain = over_hardware(run, twin, "pymatching", qi.learn(run[::2], method="moments").dem)
    detail = f"{len(twin.hidden_states)} states; the moments give {plain[0]:.3f}"
    claim("IBM: logical errors over the hardware's", rate, detail)
    claim("IBM: variance over the hardware's", variance, f"{plain[1]:.3f}")


def cost(run: qi.Experiment) -> None:
    seconds, learned = timed(partial(qi.learn_twin, run, workers=1))
    twin = learned.twin
    decoding, _ = timed(partial(qi.decode, run, twin.dem, workers=1))
    claim("learning the twin over decoding with best", seconds / decoding, f"{seconds:.0f} s, {decoding:.0f} s", most=1)
    ours, _ = timed(partial(twin.sample, shots=SAMPLES, seed=1), repeats=3)
    stims, _ = timed(lambda: twin.dem.compile_sampler(seed=1).sample(SAMPLES, bit_packed=True), repeats=3)
    claim("sampling the twin over Stim sampling its nearest model", ours / stims, f"{ours:.2f} s, {stims:.2f} s")


def scaling() -> None:
    """On devices of 11 rounds, with one data qubit in five leaky."""
    per_detector = []
    for distance in (5, 7, 11):
        circuit = uneven(generated(distance, 11), seed=1)
        data_qubits = [qubit for qubit, (x, _) in circuit.get_final_qubit_coordinates().items() if x % 2]
        run = leaky_experiment(circuit, dict.fromkeys(data_qubits[::5], (0.005, 4)), shots=25_000, seed=1)
        seconds, learned = timed(partial(qi.learn_twin, run, workers=1))
        per_detector.append(seconds / circuit.num_detectors)
        found = {state.qubits for state in learned.twin.hidden_states}
        right = len(found & {(qubit,) for qubit in data_qubits[::5]})
        detail = f"{seconds:.0f} s; {right} of {len(data_qubits[::5])} leaky qubits, {len(found) - right} others"
        claim(f"d={distance}: milliseconds per detector", 1000 * per_detector[-1], detail)
    claim("time per detector at d=11 over that at d=5", per_detector[-1] / per_detector[0], most=2)


def intervals() -> None:
    """Does the interval of a prediction hold the rate that its decoder has on the device itself?"""
    covered = []
    for seed in range(DEVICES):
        device = uneven(generated(3, 5, 0.005), seed)
        twin = qi.learn_twin(experiment(device.without_noise(), device, 3000, seed)).twin
        low, high = qi.predict(twin, seed=seed).interval
        rate, _ = behaviour(experiment(device, device, SAMPLES, seed + DEVICES), "correlated", twin.dem)
        covered.append(low < rate < high)
    claim(f"95% intervals from 3,000 shots cover, on {DEVICES} devices", np.mean(covered), least=0.85)
