"""Figures of the closed loop, from the columns of `ControlRuns.to_frame`."""

from collections.abc import Mapping, Sequence
from functools import partial

from matplotlib.axes import Axes

from qec_insitu.channels.feedback.curves import thinned
from qec_insitu.files.columns import Columns
from qec_insitu.report.result import Panel
from qec_insitu.report.style import banded, greek

_POINTS = 250
_MOST_CURVES = 6
"""There are no more colours."""


def control_panels(curves: Columns, family_of: Mapping[str, str]) -> list[Panel]:
    panels = []
    for kind in dict.fromkeys(family_of.values()):
        names = [name for name, family in family_of.items() if family == kind]
        caption = "The median over the devices, and their middle half."
        panels.append(Panel(f"Learning {greek(kind)}", caption, partial(squared_error, curves, kind, names)))
    caption = "The mean over the devices, with its 95% interval."
    return [*panels, Panel("What it costs", caption, partial(survival, curves))]


def squared_error(
    curves: Columns, family: str, names: Sequence[str], ax: Axes, colour: int = 0, label: str | None = None
) -> None:
    """Of some parameters of one family, in successive colours from this one."""
    shown = thinned(curves, _POINTS)
    for index, name in enumerate(names[:_MOST_CURVES], start=colour):
        band = shown[f"{name}_q1"], shown[f"{name}_q3"]
        banded(ax, shown["round"], shown[f"{name}_median"], *band, index, label or greek(name))
    ax.set(xscale="log", yscale="log", xlabel="round", ylabel=f"squared error of {greek(family)}")
    if len(names) > 1:
        ax.legend()


def survival(curves: Columns, ax: Axes, colour: int = 0, label: str | None = None) -> None:
    shown = thinned(curves, _POINTS)
    banded(ax, shown["round"], shown["survival"], shown["survival_low"], shown["survival_high"], colour, label)
    ax.set(xscale="log", xlabel="round", ylabel="probability of no uncorrectable error", ylim=(0, 1.02))
