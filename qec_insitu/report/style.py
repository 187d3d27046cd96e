"""One look for every figure. The colours are Okabe and Ito's, which are safe for colour-blind readers."""

import io
from contextlib import AbstractContextManager
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from qec_insitu.report.result import Panel

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY_BLUE = "#56B4E9"
GREY = "#777777"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY_BLUE)
SCALE = "viridis"
"""The colour map for a quantity."""

_ZERO_WIDTH_SPACE = "\u200b"
_CROWDED_LABELS = 20
"""This many labels on one axis need a smaller font."""
_MOST_ENTRIES_INSIDE = 4

_SETTINGS: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "font.size": 9.5,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "savefig.dpi": 150,
    "svg.hashsalt": "qec-insitu",  # By default the ids within an SVG are random.
}


def style() -> AbstractContextManager[None]:
    """Our look, for a `with` block. The user's own settings come back afterwards."""
    return mpl.rc_context(_SETTINGS)


def colour(index: int) -> str:
    """The colour of the series with this number."""
    return COLOURS[index % len(COLOURS)]


def literal(text: object) -> str:
    """Users' text, which Matplotlib must not read as mathematics or hide for its leading underscore."""
    escaped = str(text).replace("$", r"\$")
    return _ZERO_WIDTH_SPACE + escaped if escaped.startswith("_") else escaped


def greek(name: str) -> str:
    """A parameter's name with its Greek letter."""
    return name.replace("omega", "ω").replace("gamma", "γ").replace("tau", "τ")


def banded(ax: Axes, x: Any, middle: Any, low: Any, high: Any, index: int = 0, label: str | None = None) -> None:
    """A line within a shaded band, in the colour of series `index`."""
    ax.fill_between(x, low, high, color=colour(index), alpha=0.2, linewidth=0)
    ax.plot(x, middle, color=colour(index), label=label and literal(label))


def ranked(ax: Axes, labels: Any, values: Any, low: Any, high: Any, colours: Any = None) -> None:
    """A dot with its interval for each label, the first on top."""
    rows = range(len(labels))
    colours = colours or [BLUE] * len(labels)
    ax.hlines(rows, low, high, colors=colours)
    ax.scatter(values, rows, c=colours, s=22, zorder=3)
    ax.set_yticks(rows, [literal(label) for label in labels], fontsize=8.5 if len(labels) < _CROWDED_LABELS else 6)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.grid(axis="y", alpha=0.25)


def legend(ax: Axes, title: str | None = None) -> None:
    """One of many entries goes below the axes, where it hides nothing."""
    if len(ax.get_legend_handles_labels()[1]) <= _MOST_ENTRIES_INSIDE:
        ax.legend(title=title)
    else:
        ax.legend(title=title, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, fontsize=8, title_fontsize=8)


def plain_ticks(axis: Axis) -> None:
    """On a logarithmic axis: 0.2 and 0.5, where Matplotlib would write powers of ten."""
    low, high = axis.get_view_interval()
    steps = (1, 1.5, 2, 3, 5, 7) if high < 15 * low else (1, 2, 5) if high < 300 * low else (1,)
    axis.set_major_locator(MaxNLocator(6) if high < 3 * low else LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def rendered(figure: Figure, form: str) -> bytes:
    """The figure's file. It holds no date, so the same figure gives the same bytes."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, metadata={"Date": None} if form == "svg" else None)
    return buffer.getvalue()


def draw(panel: Panel, ax: Axes | None) -> Axes:
    """Draws on the user's axes, or on those of a new figure."""
    with style():
        if ax is None:
            import matplotlib.pyplot as plt

            _, ax = plt.subplots()
        panel.draw(ax)
    return ax
