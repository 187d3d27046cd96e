"""Logical errors against time on Sycamore's distance-5, 11-round experiment, for each beam and the other decoders.

It draws docs/beams.png.
"""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qec_insitu as qi
from benchmarks.measure import claim, data_folder, timed
from qec_insitu.decoding.decoders import compile_decoder
from qec_insitu.decoding.maximum_likelihood.decoder import DEFAULT_BEAM
from qec_insitu.report.style import BLUE, GREY, ORANGE, style

BEAMS = (4, 16, 64, DEFAULT_BEAM, 1024)
OTHERS = ("pymatching", "correlated", "belief")
PICTURE = Path(__file__).parents[1] / "docs/beams.png"


def main() -> None:
    if (data := data_folder()) is None:
        return
    folder = data / "sycamore/surface_code_bX_d5_r11_center_5_5"
    run = qi.Experiment.from_folder(folder, circuit=folder / "circuit_ideal.stim")
    dem = qi.learn(run[::2], method="likelihood").dem
    dets = run[1::2].detection_events()
    obs = run[1::2].observables()
    network = int(
        (np.loadtxt(folder / "obs_flips_predicted_by_tensor_network_contraction.01")[1::2] != obs[:, 0]).sum()
    )

    points = {}
    for label, name, beam in [*((name, name, None) for name in OTHERS), *((beam, "best", beam) for beam in BEAMS)]:
        decoder = compile_decoder(name, dem, beam)
        decoder(dets[:1])
        seconds, predictions = timed(partial(decoder, dets))
        points[label] = (1000 * seconds / len(dets), int((predictions != obs).sum()))
        print(f"  {name} {beam or ''}: {points[label][1]:,} errors, {points[label][0]:.3g} ms per shot", flush=True)
    print(f"  Google's tensor network: {network:,} errors")
    claim("the default beam's time over belief's", points[DEFAULT_BEAM][0] / points["belief"][0], most=3)
    draw(points, network)


def draw(points: dict[str | int, tuple[float, int]], network: int) -> None:
    with style():
        figure = Figure(figsize=(6.4, 3.8))
        ax = figure.subplots()
        ax.plot(*zip(*(points[beam] for beam in BEAMS), strict=True), "o-", color=BLUE, label="best, by beam")
        ax.plot(*zip(*(points[name] for name in OTHERS), strict=True), "s", color=ORANGE, label="matching")
        ax.axhline(network, color=GREY, linestyle="--", linewidth=1, label="Google's tensor network")
        for label, point in points.items():
            ax.annotate(str(label), point, xytext=(5, 5), textcoords="offset points")
        ax.set(xscale="log", xlabel="milliseconds per shot, on one core", ylabel="logical errors in 25,000 shots")
        ax.legend()
        figure.savefig(PICTURE, dpi=110)
