"""One look for every figure. The colours are Okabe and Ito's, which are safe for colour-blind readers."""

import io
from contextlib import AbstractContextManager
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qec_insitu.report.section import Panel

BLUE, ORANGE, RED, PURPLE = "#0072B2", "#E69F00", "#D55E00", "#CC79A7"
COLOURS = (BLUE, ORANGE, "#009E73", RED, PURPLE, "#56B4E9")
GREY = "#777777"
SCALE = "viridis"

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
    "svg.hashsalt": "qec-insitu",
}


def style() -> AbstractContextManager[None]:
    return mpl.rc_context(_SETTINGS)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def literal(text: object) -> str:
    """Users' text, which Matplotlib must not read as mathematics or hide for its leading underscore."""
    return "\u200b" * str(text).startswith("_") + str(text).replace("$", r"\$")


def greek(name: str) -> str:
    return name.replace("omega", "ω").replace("gamma", "γ").replace("tau", "τ")


def banded(ax: Axes, x: Any, middle: Any, low: Any, high: Any, index: int = 0, label: str | None = None) -> None:
    ax.fill_between(x, low, high, color=colour(index), alpha=0.2, linewidth=0)
    ax.plot(x, middle, color=colour(index), label=label and literal(label))


def ranked(ax: Axes, labels: Any, values: Any, low: Any, high: Any, colours: Any = None) -> None:
    """A dot with its interval for each label, the first on top."""
    rows, colours = range(len(labels)), colours or [BLUE] * len(labels)
    ax.hlines(rows, low, high, colors=colours)
    ax.scatter(values, rows, c=colours, s=22, zorder=3)
    ax.set_yticks(rows, [literal(label) for label in labels], fontsize=8.5 if len(labels) < 20 else 6)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.grid(axis="y", alpha=0.25)


def rendered(figure: Figure, form: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, metadata={"Date": None} if form == "svg" else None)
    return buffer.getvalue()


def draw(panel: Panel, ax: Axes | None) -> Axes:
    """Draws on the user's axes, or on those of a new figure."""
    with style():
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots()[1]
        panel.draw(ax)
    return ax
