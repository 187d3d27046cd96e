"""Draws the README's picture from Google's Sycamore data: python docs/tools/picture.py"""

import os
from pathlib import Path

from matplotlib.figure import Figure

import qec_insitu as qi
from qec_insitu.report.style import style

CHIP = Path(os.environ["QEC_INSITU_DATA"], "sycamore_chip")
PICTURE = Path(__file__).parents[1] / "picture.png"

model = qi.characterize(CHIP)
prediction = qi.predict(model, circuit=CHIP / "surface_code_bX_d5_r11_center_5_5/circuit_ideal.stim")
panels = {
    "Each gate's noise": (model, "couplers"),
    "What causes the logical errors": (prediction, "by cause"),
    "The larger code": (qi.forecast(model, distances=[3, 5, 7]), "distance"),
}
with style():
    figure = Figure(figsize=(12.5, 4))
    axes = figure.subplots(1, len(panels), width_ratios=[4, 3, 3])
    for (title, (result, name)), ax in zip(panels.items(), axes, strict=True):
        result.plot(ax, figure=name).set_title(title)
    figure.savefig(PICTURE, dpi=130)
