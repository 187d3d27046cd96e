"""The default model on simulated devices with the habits of IBM's, and its cost on Sycamore beside decoding."""

import time

import numpy as np
import stim

import qec_insitu as qi
from benchmarks.measure import claim, data_folder
from qec_insitu.decoding.decoders import compile_decoder
from tests.chips import Chip
from tests.habits import Habits, without_resets

SHOTS = 100_000
MEANS = {"gate1": 0.0003, "gate2": 0.004, "measure": 0.003, "reset": 0.0015, "idle": 0.01, "gate_idle": 0.0004}
NO_RESETS = {"decay": 0.02, "misread": (0.003, 0.01)}
DEVICES = {
    "levels": Habits(spread=0.8, **NO_RESETS),
    "bad regions": Habits(failure=0.004, **NO_RESETS),
    "both": Habits(spread=0.4, failure=0.001, at_start=0.016, **NO_RESETS),
}


def simulated() -> None:
    circuit = without_resets(stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=10))
    for seed, (name, habits) in enumerate(DEVICES.items(), 11):
        dets, obs = habits.sample(Chip(seed, 0.7, MEANS).noisy(circuit), SHOTS, seed)
        run = qi.Experiment(circuit, dets=dets, obs=obs)
        models = [qi.load_model(circuit).dem, *(qi.learn(run[::2], method=each).dem for each in ("moments", "auto"))]
        shots, flips = run[1::2].detection_events(), run[1::2].observables()
        given, moments, default = (int((compile_decoder("best", dem, 16)(shots) != flips).sum()) for dem in models)
        detail = f"{default:,} against {given:,}; the moments make {moments:,}"
        claim(f"{name}: the default's logical errors over no learning's", default / given, detail, most=0.98)


def cost() -> None:
    if (data := data_folder()) is None:
        return
    folder = data / "sycamore/surface_code_bX_d5_r11_center_5_5"
    run = qi.Experiment.from_folder(folder, circuit=folder / "circuit_ideal.stim")
    compile_decoder("best", qi.learn(run[:2000]).dem)(run[:100].detection_events())  # Compiles the kernels.
    start = time.process_time()
    dem = qi.learn(run, workers=1).dem
    learned = time.process_time()
    compile_decoder("best", dem)(run.detection_events())
    times = np.diff([start, learned, time.process_time()])
    claim(
        "the default `learn` over `best`, in CPU time",
        times[0] / times[1],
        f"{times[0]:.0f} s, {times[1]:.0f} s",
        most=0.5,
    )


def main() -> None:
    simulated()
    cost()
