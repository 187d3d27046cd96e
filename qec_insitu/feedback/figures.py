"""Figures of the closed loop."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.estimate.optimize.space import family
from qec_insitu.feedback.runs import ControlRuns
from qec_insitu.report.section import Panel
from qec_insitu.report.style import banded, greek


def _curves(runs: ControlRuns, *names: str) -> list[Any]:
    shown = np.unique(np.geomspace(1, len(runs._curves["round"]), 250).round().astype(int)) - 1
    return [runs._curves[name][shown] for name in ("round", *names)]


def squared_error(runs: ControlRuns, kind: str, ax: Axes, index: int = 0, label: str | None = None) -> None:
    names = [name for name in runs.median_squared_error if family(name) == kind]
    for offset, name in enumerate(names[:6]):
        x, middle, low, high = _curves(runs, f"{name}_median", f"{name}_q1", f"{name}_q3")
        banded(ax, x, middle, low, high, index + offset, label or greek(name))
    ax.set(xscale="log", yscale="log", xlabel="round", ylabel=f"squared error of {greek(kind)}")
    if len(names) > 1:
        ax.legend()


def survival(runs: ControlRuns, ax: Axes, index: int = 0, label: str | None = None) -> None:
    x, middle, low, high = _curves(runs, "survival", "survival_low", "survival_high")
    banded(ax, x, middle, low, high, index, label)
    ax.set(xscale="log", xlabel="round", ylabel="probability of no uncorrectable error", ylim=(0, 1.02))


def control_panels(runs: ControlRuns) -> list[Panel]:
    kinds = dict.fromkeys(map(family, runs.median_squared_error))
    caption = "The median over the devices, and their middle half."
    return [
        *(Panel(f"Learning {greek(kind)}", caption, partial(squared_error, runs, kind)) for kind in kinds),
        Panel("What it costs", "The mean over the devices, with its 95% interval.", partial(survival, runs)),
    ]
