"""Draws the README's picture from Google's Sycamore data: python docs/tools/picture.py"""

import os
from pathlib import Path

from matplotlib.figure import Figure

import qec_insitu as qi
from qec_insitu.report.style import style

FOLDER = Path(os.environ["QEC_INSITU_DATA"], "sycamore/surface_code_bZ_d5_r05_center_5_5")
PICTURE = Path(__file__).parents[1] / "picture.png"

run = qi.Experiment.from_folder(FOLDER, circuit=FOLDER / "circuit_ideal.stim")
with_states = qi.learn_twin(run)
panels = {
    "Where the errors are": qi.learn(run),
    "The twin, and the shots it learned from": with_states,
    "Which qubits cause logical errors": qi.predict(with_states.twin),
}
with style():
    figure = Figure(figsize=(12.5, 4))
    for (title, result), ax in zip(panels.items(), figure.subplots(1, len(panels)), strict=True):
        result.plot(ax).set_title(title)
    figure.savefig(PICTURE, dpi=110)
