"""Figures of a learned detector error model."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.ticker import EngFormatter, MaxNLocator

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import probability
from qec_insitu.learning.check import Check
from qec_insitu.learning.drift import Timeline
from qec_insitu.learning.fitting import FitState
from qec_insitu.report.numbers import Z95
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, GREY, RED, SCALE, colour

_POINTS = 3000
"""More dots than this would only hide each other."""
_SURPRISES = 200
"""The mechanisms furthest from their given probability are always shown."""
_PIXELS = 330
"""About as many as the image has on the page."""
_WEIGHT_LABELS = {3: "three or more detectors", 2: "two detectors", 1: "one detector"}


def learned_panels(state: FitState) -> list[Panel]:
    panels = [
        Panel(
            "The device",
            "Each stabilizer, coloured by how often errors fire it. Thicker lines join those that share more errors.",
            partial(_device_map, state),
        ),
        Panel(
            "Learned against given",
            "A dot for each mechanism, with its 95% interval.",
            partial(_learned_against_given, state),
        ),
        Panel(
            "Detector correlations",
            "Above the diagonal, what each pair of detectors shares. Below it, what the model leaves unexplained.",
            partial(_correlations, state.check),
        ),
    ]
    if state.timeline.ordered:
        advice = "" if state.timeline.searched else " --drift looks for change points."
        panels.append(Panel("Drift", f"The detection rate through the run.{advice}", partial(_drift, state.timeline)))
    return panels


def _device_map(state: FitState, ax: Axes) -> None:
    places, place = np.unique(state.layout.position, axis=0, return_inverse=True)
    rate = np.bincount(place, state.check.expected_rates) / np.bincount(place)
    is_pair = state.mechanisms.weight == 2
    if is_pair.any():
        ends = np.sort(place[state.mechanisms.detectors[is_pair, :2]], axis=1)
        links, link = np.unique(ends, axis=0, return_inverse=True)
        strength = np.bincount(link, probability(state.model.value[is_pair]))
        strength[links[:, 0] == links[:, 1]] = 0  # A link through time has no length on the map.
        thickest = min(7, 35 / len(places) ** 0.5)
        widths = thickest * strength / max(strength.max(), 1e-300)
        ax.add_collection(LineCollection(list(places[links]), linewidths=widths, colors="#bbbbbb", zorder=1))
    x, y = places.T
    dots = ax.scatter(x, y, c=100 * rate, s=min(500, 11000 / len(places)), cmap=SCALE, edgecolors="white", zorder=2)
    ax.figure.colorbar(dots, ax=ax, label="error rate at the stabilizer (% a round)")
    ax.set(xlabel="x", ylabel="y")
    ax.margins(0.1)
    ax.set_aspect("equal", adjustable="datalim")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, nbins=8, min_n_ticks=1))


def _learned_against_given(state: FitState, ax: Axes) -> None:
    given = state.given_probability
    learned = state.probability
    stderr = state.probability_stderr
    known = np.flatnonzero(given > 0)
    surprising = known[np.argsort(-abs(learned - given)[known] / stderr[known])[:_SURPRISES]]
    shown = np.union1d(known[:: len(known) // _POINTS + 1], surprising)
    weight = np.minimum(state.mechanisms.weight, max(_WEIGHT_LABELS))
    for size, label in _WEIGHT_LABELS.items():
        rows = shown[weight[shown] == size]
        if not rows.size:
            continue
        above = Z95 * stderr[rows]
        below = np.minimum(above, 0.9 * learned[rows])  # A logarithmic axis has no zero.
        ax.errorbar(
            given[rows],
            learned[rows],
            [below, above],
            color=colour(size - 1),
            label=label,
            fmt="o",
            markersize=2.5 if len(shown) > 300 else 5,
            elinewidth=0.4,
            alpha=0.55,
            rasterized=True,
        )
    ax.set(xscale="log", yscale="log", xlabel="given probability", ylabel="learned probability")
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    if known.size:
        ends = [given[known].min() / 1.5, given[known].max() * 1.5]
        ax.plot(ends, ends, color=GREY, linewidth=1, linestyle="--", label="equal")
        ax.legend(loc="lower right")


def _correlations(check: Check, ax: Axes) -> None:
    width = len(check.rates)
    step = width // _PIXELS + 1
    image = _correlation_image(check, step)
    end = len(image) * step - 0.5
    norm = PowerNorm(0.6, 0, max(image.max(), 1e-9))
    shown = ax.imshow(image, cmap="Blues", norm=norm, extent=(-0.5, end, end, -0.5), interpolation="nearest")
    ax.figure.colorbar(shown, ax=ax, label="probability of a shared error")
    i, j = check.pairs()[:_POINTS].T
    if i.size:
        size = max(3, 900 / width)
        ax.scatter(i, j, size, edgecolors=RED, facecolors="none", linewidths=0.6, label="significant", rasterized=True)
        ax.legend(loc="lower left", frameon=True)
    ax.plot([-0.5, end], [-0.5, end], color=GREY, linewidth=0.5)
    ax.set(xlabel="detector (above: in the data)", ylabel="detector (below: unexplained)")


def _correlation_image(check: Check, step: int) -> Array:
    """A pixel stands for `step` detectors each way, and shows the largest of its pairs."""
    width, band = check.correlation.shape
    pixel = np.arange(width) // step
    image = np.zeros((pixel[-1] + 1, pixel[-1] + 1), np.float32)
    for offset in range(band):
        rows = pixel[: width - offset - 1]
        columns = pixel[offset + 1 :]
        np.maximum.at(image, (rows, columns), check.correlation[: len(rows), offset] / 2)
        np.maximum.at(image, (columns, rows), check.excess[: len(rows), offset] / 2)
    return image


def _drift(timeline: Timeline, ax: Axes) -> None:
    ax.stairs(100 * timeline.fraction, timeline.edges, baseline=None, color=BLUE, linewidth=0.8)
    for index, shot in enumerate(timeline.change_points):
        ax.axvline(shot, color=RED, linewidth=0.8, linestyle="--", label=None if index else "change point")
    top = 125 * timeline.fraction.max() + 1e-9
    ax.set(xlabel="shot", ylabel="detectors that fire (%)", xlim=(0, timeline.edges[-1]), ylim=(0, top))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    if timeline.change_points:
        ax.legend(loc="lower left", frameon=True)


def overview_panel(errors: Sequence[float], explained: Sequence[float]) -> Panel:
    return Panel("The models", "A dot for each circuit.", partial(_overview, errors, explained))


def _overview(errors: Sequence[float], explained: Sequence[float], ax: Axes) -> None:
    ax.scatter(errors, explained, s=16, color=BLUE)
    ax.set(xlabel="errors per shot", ylabel="share of the squared correlation explained")
