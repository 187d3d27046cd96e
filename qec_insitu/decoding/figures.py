"""Figures of logical error rates."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter

from qec_insitu.decoding.per_round import fitted_rates
from qec_insitu.decoding.shipped import entry_name
from qec_insitu.files.columns import Columns
from qec_insitu.report.numbers import wilson_interval
from qec_insitu.report.result import Panel
from qec_insitu.report.style import COLOURS, GREY, colour, legend, literal, plain_ticks, ranked

_Rows: TypeAlias = Sequence[Mapping[str, Any]]

_NAME_END = 22
"""Experiments' names tend to differ at their ends, and this much of one leaves room for the plot."""
_FEWEST_ERRORS_SHOWN = 0.1
"""Rates that rest on less would only stretch the axis. With under one error in all, it is a share of that."""
_NARROWEST_SHARE = 0.01
"""The axis of discarded shots spans this much, even for a curve of one point."""
_MARGIN = 0.03
"""Of that axis, so that the dot at 0 shows whole."""
_MOST_DOTS = 40
_MOST_LINES = 12
_MOST_TICKS = 12
"""More rows, lines or labels than these cannot be told apart."""
_WIDE_RANGE = 30
"""Rates that differ by a larger factor get a logarithmic axis."""
_DASHES = ("-", "--", ":")


def benchmark_panels(results: _Rows, against_given: _Rows, fits: _Rows, suppression: _Rows) -> list[Panel]:
    """Those of each experiment are left out if there are too many to read, unless there is nothing else."""
    panels = []
    if suppression:
        caption = "The means over patches and bases, with 95% intervals. Faint dots are single series."
        panels.append(Panel("Error against distance", caption, partial(_against_distance, suppression, fits)))
    if fits:
        shown = _of_best_entry(fits) if len(fits) > _MOST_LINES else fits
        caption = "With 95% intervals. Each line is the fit of one error per round."
        panels.append(Panel("Error against rounds", caption, partial(_against_rounds, results, shown)))
    if len(results) <= _MOST_DOTS:
        caption = "With 95% intervals, on shots that the model was not learned from."
        panels.append(Panel("Logical error rates", caption, partial(_rates, results)))
        caption = "Paired on the same shots, so the 95% intervals are tighter. Left of the line is better."
        panels.append(Panel("What each model gains", caption, partial(_gains, results, against_given)))
    else:
        caption = "Each dot is an experiment, against the first decoder with the given model. Below the line is better."
        panels.append(Panel("Logical error rates", caption, partial(_against_first, results)))
    return panels


def _of_best_entry(fits: _Rows) -> _Rows:
    by_entry = [[fit for fit in fits if entry_name(fit) == name] for name in dict.fromkeys(map(entry_name, fits))]
    return min(by_entry, key=lambda own: (-len(own), sum(fit["value"] for fit in own)))


def _against_distance(suppression: _Rows, fits: _Rows, ax: Axes) -> None:
    for index, row in enumerate(suppression):
        distance, error = ([mean[name] for mean in row["distances"]] for name in ("distance", "error_per_round"))
        reach = abs(np.transpose([mean["interval"] for mean in row["distances"]]) - error)
        label = literal(f"{entry_name(row)}: Λ = {row['lambda']:#.3g}")
        ax.errorbar(distance, error, reach, marker="o", markersize=4, label=label, **_line(index))
        used = {name for mean in row["distances"] for name in mean["series"]}
        own = [fit for fit in fits if entry_name(fit) == entry_name(row) and fit["series"] in used and fit["value"] > 0]
        ax.scatter([fit["distance"] for fit in own], [fit["value"] for fit in own], 8, colour(index), alpha=0.35)
    distance_axes(ax, sorted({mean["distance"] for row in suppression for mean in row["distances"]}))


def distance_axes(ax: Axes, distances: Sequence[int]) -> None:
    ax.set(xlabel="code distance", ylabel="logical error per round", yscale="log")
    ax.set_xticks(distances[:: math.ceil(len(distances) / _MOST_TICKS)])
    low, high = ax.get_ylim()
    if high < _WIDE_RANGE * low:
        plain_ticks(ax.yaxis)
    legend(ax)


def _line(index: int) -> dict[str, Any]:
    return {"color": colour(index), "linestyle": _DASHES[index // len(COLOURS) % len(_DASHES)]}


def _against_first(results: _Rows, ax: Axes) -> None:
    first, *others = dict.fromkeys(map(entry_name, results))
    base = {row["experiment"]: row["rate"] for row in results if entry_name(row) == first and row["rate"] > 0}
    for index, name in enumerate(others, 1):
        rows = [row for row in results if entry_name(row) == name and row["experiment"] in base]
        x = np.array([base[row["experiment"]] for row in rows])
        ax.scatter(x, [row["rate"] for row in rows] / x, 14, colour(index), label=literal(name))
    ax.axhline(1, color=GREY, linewidth=1)
    ax.set_xscale("log" if base and max(base.values()) > _WIDE_RANGE * min(base.values()) else "linear")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set(xlabel=literal(f"logical errors per shot of {first}"), ylabel="logical errors, over those")
    legend(ax)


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
    labels = [entry_name(row) for row in rows]
    if len({row["experiment"] for row in results}) > 1:
        labels = [f"…{row['experiment'][-_NAME_END:]}: {label}" for row, label in zip(rows, labels, strict=True)]
    middle, low, high = ([row[name] for row in rows] for name in (value, "low", "high"))
    ranked(ax, labels, middle, low, high, [colour(models.index(row["model"])) for row in rows])
    ax.set_ylabel("decoder and model")


def _against_rounds(results: _Rows, fits: _Rows, ax: Axes) -> None:
    is_one_entry = len(set(map(entry_name, fits))) == 1
    labels = [fit["series"] if is_one_entry else f"{entry_name(fit)}, {fit['series']}" for fit in fits]
    if len(fits) > _MOST_LINES:  # Too many to tell apart, so those of one size share a colour.
        labels = [f"distance {fit['distance']}" if fit["distance"] else "distance unknown" for fit in fits]
    distinct = list(dict.fromkeys(labels))
    for number, (fit, label) in enumerate(zip(fits, labels, strict=True)):
        rows = [
            row for row in results if row["experiment"] in fit["experiments"] and entry_name(row) == entry_name(fit)
        ]
        index = distinct.index(label)
        rounds, rate, low, high = (np.array([row[name] for row in rows]) for name in ("rounds", "rate", "low", "high"))
        ax.errorbar(rounds, rate, abs(np.array([low, high]) - rate), fmt="o", markersize=3, color=colour(index))
        between = np.linspace(rounds.min(), rounds.max())
        shown = literal(label) if labels.index(label) == number else None
        ax.plot(between, fitted_rates(fit, between), linewidth=1, label=shown, **_line(index))
    ax.set(xlabel="rounds", ylabel="logical errors per shot")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    rates = [row["rate"] for row in results if any(row["experiment"] in fit["experiments"] for fit in fits)]
    if 0 < _WIDE_RANGE * min(rates) < max(rates):
        ax.set_yscale("log")
    legend(ax, title=literal(entry_name(fits[0])) if is_one_entry else None)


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
        legend(ax)
    else:
        ax.set_yticks([])
        ax.text(0.5, 0.5, "no logical errors to discard", ha="center", color=GREY, transform=ax.transAxes)
