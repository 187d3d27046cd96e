"""The figures of results that are drawn from plain columns. Only this and `estimate/figures.py` load Matplotlib."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.files.columns import Columns
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, GREY, ORANGE, RED, banded, greek, literal, ranked

# One round's likelihood.

_MOST_BARS = 32
_MOST_LEVEL_LABELS = 8
"""More labels than this are turned upright, so that they do not overlap."""


def syndrome_panels(probabilities: Mapping[str, float]) -> list[Panel]:
    """A bar for each of the likeliest syndromes."""

    def draw(ax: Axes) -> None:
        likeliest = sorted(probabilities, key=lambda syndrome: -probabilities[syndrome])[:_MOST_BARS]
        ax.bar(likeliest, [probabilities[syndrome] for syndrome in likeliest], color=BLUE)
        ax.tick_params(axis="x", rotation=90 if len(likeliest) > _MOST_LEVEL_LABELS else 0)
        ax.set(xlabel="syndrome", ylabel="probability", yscale="log")

    return [Panel("Syndromes", "The likeliest first.", draw)]


# Observed and expected counts.

# Of very many cells, the worst are drawn, and an even sample of them all.
_WORST_CELLS = 200
_SAMPLED_CELLS = 4000

_BAND_SIGMAS = 2
_RED_SIGMAS = 4

# Limits that keep zero and infinity on the axes.
_LEAST_EXPECTED = 1e-3
_LEAST_ON_DIAGONAL = 0.1
_MOST_SIGMAS = 1e6


def validation_panels(cells: Columns) -> list[Panel]:
    """From the columns `expected`, `observed` and `sigmas`."""
    count = len(cells["sigmas"])
    worst = np.argsort(-abs(cells["sigmas"]))[:_WORST_CELLS]
    shown = np.union1d(worst, np.arange(0, count, count // _SAMPLED_CELLS + 1))
    expected = np.maximum(cells["expected"][shown], _LEAST_EXPECTED)
    observed = cells["observed"][shown]
    sigmas = np.clip(cells["sigmas"][shown], -_MOST_SIGMAS, _MOST_SIGMAS)
    dots: dict[str, Any] = {
        "c": np.where(abs(sigmas) > _RED_SIGMAS, RED, BLUE),
        "s": 16,
        "zorder": 3,
        "rasterized": True,
    }

    def residuals(ax: Axes) -> None:
        ax.axhspan(-_BAND_SIGMAS, _BAND_SIGMAS, color=GREY, alpha=0.15, linewidth=0)
        ax.scatter(expected, sigmas, **dots)
        reach = 1.1 * max(abs(sigmas).max(), _RED_SIGMAS)
        ax.set(xscale="log", xlabel="expected count", ylabel="observed less expected (σ)", ylim=(-reach, reach))

    def observed_against_expected(ax: Axes) -> None:
        low = max(min(expected.min(), observed.min()), _LEAST_ON_DIAGONAL) / 2
        high = 2 * max(expected.max(), observed.max())
        ax.plot([low, high], [low, high], color=GREY, linewidth=1, linestyle="--")
        ax.scatter(expected, np.maximum(observed, low), **dots)
        ax.set(xscale="log", yscale="log", xlabel="expected count", ylabel="observed count")

    caption = "A dot for each setting and syndrome."
    return [
        Panel("Residuals", f"{caption} About 95% belong in the band; red is beyond {_RED_SIGMAS}σ.", residuals),
        Panel("Observed against expected", caption, observed_against_expected),
    ]


# A choice between channels.

_COMPARISON_TITLE = "Which model"


def bars_panel(probabilities: Mapping[str, float]) -> Panel:
    def draw(ax: Axes) -> None:
        ax.bar([literal(name) for name in probabilities], list(probabilities.values()), color=ORANGE)
        ax.set(xlabel="model", ylabel="posterior probability")

    return Panel(_COMPARISON_TITLE, "", draw)


def curve_panel(names: Sequence[str], curve: Columns) -> Panel:
    def draw(ax: Axes) -> None:
        for index, name in enumerate(names):
            banded(ax, curve["rounds"], curve[name], curve[f"{name}_q1"], curve[f"{name}_q3"], index, name)
        ax.set(xscale="log", xlabel="rounds", ylabel="posterior probability", ylim=(-0.02, 1.02))
        ax.legend()

    caption = "As the rounds came. Each band is the middle half of what other orders of the same rounds give."
    return Panel(_COMPARISON_TITLE, caption, draw)


# Plans.


def risk_panel(curves: Columns, allowed: float) -> Panel:
    """From the columns `tau`, `risk`, and that risk with the rotation `cancelled`."""

    def draw(ax: Axes) -> None:
        ax.plot(curves["tau"], curves["risk"], color=BLUE, label="as it is")
        ax.plot(curves["tau"], curves["cancelled"], color=ORANGE, linestyle="--", label="rotation cancelled")
        ax.axhline(allowed, color=GREY, linewidth=1, label="risk allowed")
        ax.set(xscale="log", yscale="log", xlabel="round length τ", ylabel="risk of a round")
        ax.legend()

    caption = "Where a curve meets the line is the longest round."
    return Panel("Risk against round length", caption, draw)


def rectangles_panel(candidates: Columns, best: str, rounds: int) -> Panel:
    """From the columns `code`, `logical_error`, `low` and `high`."""

    def draw(ax: Axes) -> None:
        colours = [BLUE if code == best else GREY for code in candidates["code"]]
        ranked(ax, candidates["code"], candidates["logical_error"], candidates["low"], candidates["high"], colours)
        ax.set(xscale="log", xlabel=f"logical error in {rounds} rounds", ylabel="code")

    caption = "Both memories' errors, with 95% intervals."
    return Panel("Rectangles that fit", caption, draw)


# The closed loop, from the columns of `ControlRuns.to_frame`.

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
    for index, name in enumerate(names[:_MOST_CURVES], start=colour):
        band = curves[f"{name}_q1"], curves[f"{name}_q3"]
        banded(ax, curves["round"], curves[f"{name}_median"], *band, index, label or greek(name))
    ax.set(xscale="log", yscale="log", xlabel="round", ylabel=f"squared error of {greek(family)}")
    if len(names) > 1:
        ax.legend()


def survival(curves: Columns, ax: Axes, colour: int = 0, label: str | None = None) -> None:
    banded(ax, curves["round"], curves["survival"], curves["survival_low"], curves["survival_high"], colour, label)
    ax.set(xscale="log", xlabel="round", ylabel="probability of no uncorrectable error", ylim=(0, 1.02))
