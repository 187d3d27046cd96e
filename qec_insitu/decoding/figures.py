"""Figures of logical error rates."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from qec_insitu.files.columns import Columns
from qec_insitu.report.numbers import wilson_interval
from qec_insitu.report.result import Panel
from qec_insitu.report.style import COLOURS, GREY, banded, colour, literal, ranked

_Rows: TypeAlias = Sequence[Mapping[str, Any]]

_NAME_END = 22
"""Experiments' names tend to differ at their ends, and this much of one leaves room for the plot."""
_FEWEST_ERRORS_SHOWN = 0.1
"""Rates that rest on less would only stretch the axis. With under one error in all, it is a share of that."""
_NARROWEST_SHARE = 0.01
"""The axis of discarded shots spans this much, even for a curve of one point."""
_MARGIN = 0.03
"""Of that axis, so that the dot at 0 shows whole."""
_DASHES = ("-", "--", ":")


def benchmark_panels(results: _Rows, against_given: _Rows, fits: _Rows) -> list[Panel]:
    panels = [
        Panel(
            "Logical error rates",
            "With 95% intervals, on shots that the model was not learned from.",
            partial(_rates, results),
        ),
        Panel(
            "What each model gains",
            "Paired on the same shots, so the 95% intervals are tighter. Left of the line is better.",
            partial(_gains, results, against_given),
        ),
    ]
    if fits:
        draw = partial(_against_rounds, results, fits)
        panels.append(Panel("Against the length of the memory", "With 95% bands.", draw))
    return panels


def _rates(results: _Rows, ax: Axes) -> None:
    _dots(ax, results, "rate", results)
    ax.set_xlabel("logical errors per shot")


def _gains(results: _Rows, against_given: _Rows, ax: Axes) -> None:
    _dots(ax, against_given, "difference", results)
    ax.axvline(0, color=GREY, linewidth=1)
    ax.set_xlabel("logical errors, less the given model's")


def _dots(ax: Axes, rows: _Rows, value: str, results: _Rows) -> None:
    """A model has the same colour in every figure of these results."""
    models = list(dict.fromkeys(row["model"] for row in results))
    labels = [f"{row['decoder']}, {row['model']}" for row in rows]
    if len({row["experiment"] for row in results}) > 1:
        labels = [f"…{row['experiment'][-_NAME_END:]}: {label}" for row, label in zip(rows, labels, strict=True)]
    middle, low, high = ([row[name] for row in rows] for name in (value, "low", "high"))
    ranked(ax, labels, middle, low, high, [colour(models.index(row["model"])) for row in rows])
    ax.set_ylabel("decoder and model")


def _against_rounds(results: _Rows, fits: _Rows, ax: Axes) -> None:
    for index, fit in enumerate(fits):
        rows = [
            row
            for row in sorted(results, key=lambda row: row["rounds"])
            if row["experiment"] in fit["experiments"]
            and (row["decoder"], row["model"]) == (fit["decoder"], fit["model"])
        ]
        rounds, rate, low, high = (np.array([row[name] for row in rows]) for name in ("rounds", "rate", "low", "high"))
        label = f"{fit['decoder']}, {fit['model']}, {fit['series']}"
        banded(ax, rounds, rate, low, high, index, label)
        ax.lines[-1].set(marker="o", markersize=3, linestyle=_DASHES[index // len(COLOURS) % len(_DASHES)])
    ax.set(xlabel="rounds", ylabel="logical errors per shot")
    ax.legend(fontsize=7)


def postselection_panel(curves: Mapping[str, Columns], *, counted: bool) -> Panel:
    """The curves' errors are either `counted`, and so have a band, or expected."""
    caption = "The least confident shots are discarded first."
    if counted:
        caption += " With 95% bands, for as long as any error is left."
    return Panel("Errors left after postselection", caption, partial(_postselection, curves, counted))


def _postselection(curves: Mapping[str, Columns], counted: bool, ax: Axes) -> None:
    ax.set(xlabel="shots discarded", ylabel="logical error rate of the shots kept")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    for index, (label, curve) in enumerate(curves.items()):
        shown = curve["errors"] > (_FEWEST_ERRORS_SHOWN * min(curve["errors"][0], 1))
        if not shown.any():
            continue
        discarded, shots, errors = (curve[name][shown] for name in ("discarded", "shots", "errors"))
        dashes = _DASHES[index // len(COLOURS) % len(_DASHES)]
        # The dot is the rate with nothing discarded, which is all there is if every shot is as confident.
        (line,) = ax.plot(discarded, errors / shots, color=colour(index), linestyle=dashes, label=literal(label))
        line.set(marker="o", markevery=[0], markersize=4)
        if counted:
            low, high = np.transpose(list(map(wilson_interval, errors, shots)))
            ax.fill_between(discarded, low, high, color=colour(index), alpha=0.15, linewidth=0)
    if ax.lines:
        widest = max(ax.dataLim.x1, _NARROWEST_SHARE)
        ax.set(yscale="log", xlim=(-_MARGIN * widest, (1 + _MARGIN) * widest))
        ax.legend(fontsize=8)
    else:
        ax.set_yticks([])
        ax.text(0.5, 0.5, "no logical errors to discard", ha="center", color=GREY, transform=ax.transAxes)
