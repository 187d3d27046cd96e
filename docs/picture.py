"""Draws the README's picture from the demo's results: python docs/picture.py"""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import qec_insitu as qi
from qec_insitu.report.style import style

with tempfile.TemporaryDirectory() as folder, style():
    fit, learned, budget, *_ = qi.demo(folder).results
    figure = Figure(figsize=(12.5, 3.6))
    titles = ("A qubit's rotation and decay", "A surface code's noise", "Its worst gates and measurements")
    for result, ax, title in zip((fit, learned, budget), figure.subplots(1, 3), titles, strict=True):
        result.plot(ax).set_title(title)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
