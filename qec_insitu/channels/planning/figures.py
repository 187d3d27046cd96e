"""Figures of plans."""

from functools import partial

from matplotlib.axes import Axes

from qec_insitu.files.columns import Columns
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, GREY, ORANGE, ranked


def risk_panel(curves: Columns, allowed: float) -> Panel:
    """From the columns `tau`, `risk`, and that risk with the rotation `cancelled`."""
    caption = "Where a curve meets the line is the longest round."
    return Panel("Risk against round length", caption, partial(_risk_against_tau, curves, allowed))


def rectangles_panel(candidates: Columns, best: str, rounds: int) -> Panel:
    """From the columns `code`, `logical_error`, `low` and `high`."""
    caption = "Both memories' errors, with 95% intervals."
    return Panel("Rectangles that fit", caption, partial(_rectangles, candidates, best, rounds))


def _risk_against_tau(curves: Columns, allowed: float, ax: Axes) -> None:
    ax.plot(curves["tau"], curves["risk"], color=BLUE, label="as it is")
    ax.plot(curves["tau"], curves["cancelled"], color=ORANGE, linestyle="--", label="rotation cancelled")
    ax.axhline(allowed, color=GREY, linewidth=1, label="risk allowed")
    ax.set(xscale="log", yscale="log", xlabel="round length τ", ylabel="risk of a round")
    ax.legend()


def _rectangles(candidates: Columns, best: str, rounds: int, ax: Axes) -> None:
    colours = [BLUE if code == best else GREY for code in candidates["code"]]
    ranked(ax, candidates["code"], candidates["logical_error"], candidates["low"], candidates["high"], colours)
    ax.set(xscale="log", xlabel=f"logical error in {rounds} rounds", ylabel="code")
