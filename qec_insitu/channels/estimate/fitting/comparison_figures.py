"""The figure of a choice between channels."""

from collections.abc import Mapping, Sequence
from functools import partial

from matplotlib.axes import Axes

from qec_insitu.files.columns import Columns
from qec_insitu.report.result import Panel
from qec_insitu.report.style import ORANGE, banded, literal

_TITLE = "Which model"


def bars_panel(probabilities: Mapping[str, float]) -> Panel:
    return Panel(_TITLE, "", partial(_bars, probabilities))


def curve_panel(names: Sequence[str], curve: Columns) -> Panel:
    caption = "As the rounds came. Each band is the middle half of what other orders of the same rounds give."
    return Panel(_TITLE, caption, partial(_curves, names, curve))


def _bars(probabilities: Mapping[str, float], ax: Axes) -> None:
    ax.bar([literal(name) for name in probabilities], list(probabilities.values()), color=ORANGE)
    ax.set(xlabel="model", ylabel="posterior probability")


def _curves(names: Sequence[str], curve: Columns, ax: Axes) -> None:
    for index, name in enumerate(names):
        banded(ax, curve["rounds"], curve[name], curve[f"{name}_q1"], curve[f"{name}_q3"], index, name)
    ax.set(xscale="log", xlabel="rounds", ylabel="posterior probability", ylim=(-0.02, 1.02))
    ax.legend()
