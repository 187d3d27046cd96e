"""Draws the paper's figures from tables of their numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse

from qec_insitu.feedback.figures import squared_error, survival
from qec_insitu.feedback.runs import ControlRuns
from qec_insitu.report.style import BLUE, GREY, PURPLE, RED, banded, colour

_DASHES = {3: "-", 5: "--"}


def risk(figure: Figure, risks: pd.DataFrame, lengths: pd.DataFrame, threshold: float) -> None:
    left, right = figure.subplots(1, 2)
    for index, (omega, curves) in enumerate(risks.groupby("omega")):
        for qubits, curve in curves.groupby("qubits"):
            rising = curve[curve["tau"] * omega < np.pi]
            left.plot(
                rising["tau"],
                rising["risk"],
                _DASHES[qubits],
                color=colour(index),
                label=(f"ω = {omega:g}" if qubits == 3 else ""),
            )
    left.axhline(threshold, color=GREY, linewidth=1)
    left.set(xscale="log", yscale="log", ylim=(1e-6, 1.5), xlabel="round length τ", ylabel="risk of a round")
    left.set_title("(a) Three qubits (solid) and five (dashed), at γ = 0.01")
    for qubits, curve in lengths.groupby("qubits"):
        right.plot(curve["omega"], curve["gain"], _DASHES[qubits], color=BLUE, label=f"{qubits} qubits")
    right.set(
        xlabel="rotation rate ω", ylabel="longest round at ω = 0, over that at ω", title="(b) What cancelling ω buys"
    )
    left.legend()
    right.legend()


def strategies(figure: Figure, loops: Mapping[str, ControlRuns]) -> None:
    axes = figure.subplots(3, 3, sharex=True, sharey="col")
    for index, (name, runs) in enumerate(loops.items()):
        row = axes[index // 2]
        survival(runs, row[0], index, name)
        squared_error(runs, "omega", row[1], index, name)
        squared_error(runs, "gamma", row[2], index, name)
    for row, title in zip(axes, ("(a) A fixed round", "(b) A random round", "(c) A budget of risk"), strict=True):
        row[0].set_title(title)
        row[1].legend(loc="lower left")


def contours(figure: Figure, chances: pd.DataFrame, threshold: float) -> None:
    grids = [
        (key, part.pivot(index="omega", columns="gamma", values="P"))
        for key, part in chances.groupby(["tau", "omega_c"])
    ]
    for letter, ax, ((tau, omega_c), grid) in zip("abc", figure.subplots(1, 3, sharey=True), grids, strict=True):
        plain = grids[0][1]
        ax.clabel(
            ax.contour(plain.columns, plain.index, plain, np.arange(1, 7) / 25, colors="black", linewidths=0.8),
            fontsize=7,
        )
        if omega_c:
            ax.contour(grid.columns, grid.index, grid, 8, colors=RED, linewidths=0.8)
        else:
            ax.contour(plain.columns, plain.index, plain, [threshold], colors=PURPLE, linestyles="--")
        for sigmas in (1, 2):
            ax.add_patch(Ellipse((0.01, 1), 0.002 * sigmas, 0.2 * sigmas, fill=False, color=BLUE, linewidth=1.5))
        title = f"With τ = {tau:.3g}, ω_c = {omega_c:g}" if omega_c else f"Contours of P at τ = {tau:.3g}"
        ax.set(xlabel="flip rate γ", ylabel="rotation rate ω", title=f"({letter}) {title}")
    keys: dict[str, Any] = {
        "no control": ("black", "-"),
        "with the control": (RED, "-"),
        "a risk of 0.05": (PURPLE, "--"),
        "the prior, 1σ and 2σ": (BLUE, "-"),
    }
    handles = [Line2D([], [], color=c, linestyle=s) for c, s in keys.values()]
    figure.legend(
        handles,
        list(keys),
        loc="outside lower center",
        ncols=4,
    )


def model_choice(figure: Figure, table: pd.DataFrame) -> None:
    for ax, (truth, rows) in zip(figure.subplots(1, 2, sharey=True), table.groupby("truth"), strict=True):
        for index, name in enumerate(("flips", "pairflips")):
            middle, low, high = (rows[part] if name == truth else 1 - rows[part] for part in ("median", "q1", "q3"))
            banded(ax, rows["rounds"], middle, low, high, index, name)
        ax.set(
            xlabel="rounds",
            ylabel="posterior probability: median and middle half",
            ylim=(0, 1.01),
            title=f"When {truth} is true",
        )
        ax.legend(loc="center right")
