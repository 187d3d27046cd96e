"""Draws the paper's figures from tables of their numbers."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse

from qec_insitu.channels.feedback.runs import ROWS_IN_FIGURES, thinned
from qec_insitu.channels.feedback.strategies import GAMMA_PRIOR, OMEGA_PRIOR
from qec_insitu.channels.figures import squared_error, survival
from qec_insitu.report.style import BLUE, GREY, PURPLE, RED, banded, colour

_DASHES_BY_QUBITS = {3: "-", 5: "--"}
_STRATEGY_TITLES = ("(a) A fixed round", "(b) A random round", "(c) A budget of risk")
_STRATEGIES_PER_ROW = 2
_PLAIN_LEVELS = np.arange(1, 7) / 25
_CONTROLLED_LEVELS = 8


def risk(risks: pd.DataFrame, lengths: pd.DataFrame, threshold: float) -> Figure:
    figure = Figure(figsize=(10, 4))
    left, right = figure.subplots(1, 2)
    _risk_against_length(risks, threshold, left)
    _gain_against_omega(lengths, right)
    return figure


def _risk_against_length(risks: pd.DataFrame, threshold: float, ax: Axes) -> None:
    for index, (omega, curves) in enumerate(risks.groupby("omega")):
        for qubits, curve in curves.groupby("qubits"):
            rising = curve[curve["tau"] * omega < np.pi]
            label = f"ω = {omega:g}" if qubits == 3 else ""
            ax.plot(rising["tau"], rising["risk"], _DASHES_BY_QUBITS[qubits], color=colour(index), label=label)
    ax.axhline(threshold, color=GREY, linewidth=1)
    ax.set(xscale="log", yscale="log", ylim=(1e-6, 1.5), xlabel="round length τ", ylabel="risk of a round")
    ax.set_title("(a) Three qubits (solid) and five (dashed), at γ = 0.01")
    ax.legend()


def _gain_against_omega(lengths: pd.DataFrame, ax: Axes) -> None:
    for qubits, curve in lengths.groupby("qubits"):
        ax.plot(curve["omega"], curve["gain"], _DASHES_BY_QUBITS[qubits], color=BLUE, label=f"{qubits} qubits")
    ax.set(xlabel="rotation rate ω", ylabel="longest round at ω = 0, over that at ω")
    ax.set_title("(b) What cancelling ω buys")
    ax.legend()


def strategies(curves_by_strategy: Mapping[str, pd.DataFrame]) -> Figure:
    """A row for each pair of strategies: their survival, and their errors in ω and in γ."""
    figure = Figure(figsize=(12, 9.5))
    rows = figure.subplots(len(_STRATEGY_TITLES), 3, sharex=True, sharey="col")
    for index, (label, frame) in enumerate(curves_by_strategy.items()):
        curves = thinned({name: frame[name].to_numpy() for name in frame}, ROWS_IN_FIGURES)
        left, middle, right = rows[index // _STRATEGIES_PER_ROW]
        survival(curves, left, index, label)
        squared_error(curves, "omega", ["omega"], middle, index, label)
        squared_error(curves, "gamma", ["gamma"], right, index, label)
    for (left, middle, _), title in zip(rows, _STRATEGY_TITLES, strict=True):
        left.set_title(title)
        middle.legend(loc="lower left")
    return figure


def contours(probabilities: pd.DataFrame, threshold: float) -> Figure:
    """Contours of P at each setting, over those of the first, which has no control. `threshold` is a value of P."""
    figure = Figure(figsize=(12, 4))
    grids = {
        setting: rows.pivot(index="omega", columns="gamma", values="P")
        for setting, rows in probabilities.groupby(["tau", "omega_c"])
    }
    plain = next(iter(grids.values()))
    for letter, ax, (tau, omega_c) in zip("abc", figure.subplots(1, 3, sharey=True), grids, strict=True):
        lines = ax.contour(plain.columns, plain.index, plain, _PLAIN_LEVELS, colors="black", linewidths=0.8)
        ax.clabel(lines, fontsize=7)
        if omega_c:
            grid = grids[tau, omega_c]
            ax.contour(grid.columns, grid.index, grid, _CONTROLLED_LEVELS, colors=RED, linewidths=0.8)
            title = f"With τ = {tau:.3g}, ω_c = {omega_c:g}"
        else:
            ax.contour(plain.columns, plain.index, plain, [threshold], colors=PURPLE, linestyles="--")
            title = f"Contours of P at τ = {tau:.3g}"
        _outline_prior(ax)
        ax.set(xlabel="flip rate γ", ylabel="rotation rate ω", title=f"({letter}) {title}")
    keys = [
        Line2D([], [], color="black", label="no control"),
        Line2D([], [], color=RED, label="with the control"),
        Line2D([], [], color=PURPLE, linestyle="--", label="a risk of 0.05"),
        Line2D([], [], color=BLUE, label="the prior, 1σ and 2σ"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    return figure


def _outline_prior(ax: Axes) -> None:
    for sigmas in (1, 2):
        diameters = 2 * sigmas * GAMMA_PRIOR.sd, 2 * sigmas * OMEGA_PRIOR.sd
        ax.add_patch(Ellipse((GAMMA_PRIOR.mean, OMEGA_PRIOR.mean), *diameters, fill=False, color=BLUE, linewidth=1.5))


def model_choice(table: pd.DataFrame) -> Figure:
    """The table has the true model's probability. Its rival's is the rest."""
    figure = Figure(figsize=(10, 3.8))
    for ax, (truth, rows) in zip(figure.subplots(1, 2, sharey=True), table.groupby("truth"), strict=True):
        of_truth = rows[["median", "q1", "q3"]]
        for index, name in enumerate(("flips", "pairflips")):
            curve = of_truth if name == truth else 1 - of_truth
            banded(ax, rows["rounds"], curve["median"], curve["q1"], curve["q3"], index, name)
        ax.set(xlabel="rounds", ylabel="posterior probability: median and middle half", ylim=(0, 1.01))
        ax.set_title(f"When {truth} is true")
        ax.legend(loc="center right")
    return figure
