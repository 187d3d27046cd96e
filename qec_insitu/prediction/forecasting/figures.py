"""A forecast's figures."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.decoding.figures import distance_axes
from qec_insitu.dem.operations import in_words
from qec_insitu.report.numbers import Z95
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, GREY, RED, banded, literal

_Rows: TypeAlias = Sequence[Mapping[str, Any]]
_Curve: TypeAlias = Mapping[int, tuple[float, float, float]]
"""By distance: the error per round, and the ends of its interval."""


def forecast_panels(
    distances: _Rows, curve: _Curve, factor: float, target: float | None, floor: float, budget: _Rows
) -> list[Panel]:
    caption = "With 95% intervals. Beyond the last dot, the band takes Λ to stay as it is."
    draw = partial(_against_distance, distances, curve, factor, target, floor)
    panels = [Panel("Error against distance", caption, draw)]
    if budget:
        caption = "Each kind's part of 1/Λ, with its share and the 95% interval of the sampling."
        panels.append(Panel("The budget of 1/Λ", caption, partial(_budget, budget, factor)))
    return panels


def _against_distance(
    distances: _Rows, curve: _Curve, factor: float, target: float | None, floor: float, ax: Axes
) -> None:
    if curve:
        middle, low, high = np.transpose(list(curve.values()))
        banded(ax, list(curve), middle, low, high, label=f"Λ = {factor:#.3g}")
    distance, value = (np.array([row[name] for row in distances]) for name in ("distance", "error_per_round"))
    low, high = np.transpose([row["interval"] for row in distances])
    known = value > 0
    reach = abs(np.array([low, high]) - value)[:, known]
    ax.errorbar(distance[known], value[known], reach, fmt="o", markersize=4, color=BLUE, label="simulated")
    for is_shown, ends, marker, label in ((low == 0, high, "v", "upper"), (low > 0, low, "^", "lower")):
        if (own := is_shown & ~known).any():
            ax.scatter(distance[own], ends[own], marker=marker, color=BLUE, label=f"{label} bound")
    if target:
        ax.axhline(target, color=GREY, linewidth=1, linestyle="--", label="target")
    if floor:
        ax.axhline(floor, color=RED, linewidth=1, linestyle=":", label="floor from bursts")
    distance_axes(ax, sorted({*distance.tolist(), *(each for each in curve if each % 2)}))


def _budget(budget: _Rows, factor: float, ax: Axes) -> None:
    part, stderr = (np.array([row[name] for row in budget]) / factor for name in ("share", "stderr"))
    bars = ax.barh([literal(in_words(row["kind"])) for row in budget], part, xerr=Z95 * stderr, color=BLUE, ecolor=GREY)
    ax.bar_label(bars, [f"{row['share']:z.0%}" for row in budget], padding=4, fontsize=8.5)
    ax.invert_yaxis()
    ax.margins(x=0.15)
    ax.set(xlabel=f"part of 1/Λ = {1 / factor:#.3g}", ylabel="kind of noise")
