"""Figures of plans."""

from functools import partial

from matplotlib.axes import Axes

from qec_insitu.planning.rectangles import SurfacePlan
from qec_insitu.planning.rounds import Plan
from qec_insitu.report.section import Panel
from qec_insitu.report.style import BLUE, GREY, ORANGE, ranked


def risk_against_tau(plan: Plan, ax: Axes) -> None:
    ax.plot(plan._curves["tau"], plan._curves["risk"], color=BLUE, label="as it is")
    ax.plot(plan._curves["tau"], plan._curves["cancelled"], color=ORANGE, linestyle="--", label="rotation cancelled")
    ax.axhline(plan.risk, color=GREY, linewidth=1, label="risk allowed")
    ax.set(xscale="log", yscale="log", xlabel="round length τ", ylabel="risk of a round")
    ax.legend()


def rectangles(plan: SurfacePlan, ax: Axes) -> None:
    table = plan._candidates
    colours = [BLUE if code == plan.best else GREY for code in table["code"]]
    ranked(ax, table["code"], table["logical_error"], table["low"], table["high"], colours)
    ax.set(xscale="log", xlabel=f"logical error in {plan.rounds} rounds", ylabel="code")


def plan_panels(plan: Plan) -> list[Panel]:
    caption = "Where a curve meets the line is the longest round."
    return [Panel("Risk against round length", caption, partial(risk_against_tau, plan))]


def rectangle_panels(plan: SurfacePlan) -> list[Panel]:
    return [Panel("Rectangles that fit", "Both memories' errors, with 95% intervals.", partial(rectangles, plan))]
