"""Figures of a learned detector error model."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.ticker import EngFormatter, MaxNLocator

from qec_insitu.dem.mechanisms import probability
from qec_insitu.learning.learned import LearnedModel
from qec_insitu.report.numbers import Z95
from qec_insitu.report.section import Panel
from qec_insitu.report.style import BLUE, GREY, RED, SCALE, colour

_POINTS = 3000
_PIXELS = 330


def device_map(model: LearnedModel, ax: Axes) -> None:
    position, detectors = model._layout.position, model._mechanisms.detectors
    places, place = np.unique(position, axis=0, return_inverse=True)
    rate = np.bincount(place, model._check.expected_rates) / np.bincount(place)
    pairs = model._mechanisms.weight == 2
    if pairs.any():
        links, link = np.unique(np.sort(place[detectors[pairs, :2]], axis=1), axis=0, return_inverse=True)
        strength = np.bincount(link, probability(model._attenuation[pairs])) * (links[:, 0] != links[:, 1])
        widths = min(7, 35 / len(places) ** 0.5) * strength / max(strength.max(), 1e-300)
        ax.add_collection(LineCollection(list(places[links]), linewidths=widths, colors="#bbbbbb", zorder=1))
    dots = ax.scatter(
        places[:, 0],
        places[:, 1],
        c=100 * rate,
        s=min(500, 11000 / len(places)),
        cmap=SCALE,
        edgecolors="white",
        zorder=2,
    )
    ax.figure.colorbar(dots, ax=ax, label="error rate at the stabilizer (% a round)")
    ax.set(xlabel="x", ylabel="y")
    ax.margins(0.1)
    ax.set_aspect("equal", adjustable="datalim")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, nbins=8, min_n_ticks=1))


def learned_against_given(model: LearnedModel, ax: Axes) -> None:
    columns = model._columns()
    given, learned, stderr = columns["given"], columns["probability"], columns["stderr"]
    known = np.flatnonzero(given > 0)
    # Of a large model, the greatest surprises and an even sample of the rest.
    surprising = known[np.argsort(-abs(learned - given)[known] / stderr[known])[:200]]
    shown = np.union1d(known[:: len(known) // _POINTS + 1], surprising)
    weight = np.minimum(model._mechanisms.weight, 3)
    for size, label in ((3, "three or more detectors"), (2, "two detectors"), (1, "one detector")):
        if (rows := shown[weight[shown] == size]).size:
            bars = [np.minimum(Z95 * stderr[rows], 0.9 * learned[rows]), Z95 * stderr[rows]]
            marks: dict[str, Any] = {
                "fmt": "o",
                "markersize": 2.5 if len(shown) > 300 else 5,
                "elinewidth": 0.4,
                "alpha": 0.55,
                "rasterized": True,
            }
            ax.errorbar(given[rows], learned[rows], bars, color=colour(size - 1), label=label, **marks)
    ax.set(xscale="log", yscale="log", xlabel="given probability", ylabel="learned probability")
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    if known.size:
        ends = [given[known].min() / 1.5, given[known].max() * 1.5]
        ax.plot(ends, ends, color=GREY, linewidth=1, linestyle="--", label="equal")
        ax.legend(loc="lower right")


def correlations(model: LearnedModel, ax: Axes) -> None:
    check = model._check
    (width, band), step = check.correlation.shape, len(check.rates) // _PIXELS + 1
    size = -(-width // step)
    image, i = np.zeros((size, size), np.float32), np.arange(width)
    for offset in range(band):  # A pixel of a large model shows the largest of its pairs.
        rows, columns = i[: width - offset - 1] // step, i[offset + 1 :] // step
        np.maximum.at(image, (rows, columns), check.correlation[: len(rows), offset] / 2)
        np.maximum.at(image, (columns, rows), check.excess[: len(rows), offset] / 2)
    extent = (-0.5, size * step - 0.5, size * step - 0.5, -0.5)
    shown = ax.imshow(
        image, cmap="Blues", norm=PowerNorm(0.6, 0, max(image.max(), 1e-9)), extent=extent, interpolation="nearest"
    )
    ax.figure.colorbar(shown, ax=ax, label="probability of a shared error")
    if len(missed := check.pairs()[:_POINTS]):
        marks: dict[str, Any] = {"s": max(3, 900 / width), "facecolors": "none", "linewidths": 0.6, "rasterized": True}
        ax.scatter(*missed.T, edgecolors=RED, label="significant", **marks)
        ax.legend(loc="lower left", frameon=True)
    ax.plot(extent[:2], extent[:2], color=GREY, linewidth=0.5)
    ax.set(xlabel="detector (above: in the data)", ylabel="detector (below: unexplained)")


def drift(model: LearnedModel, ax: Axes) -> None:
    timeline = model._timeline
    ax.stairs(100 * timeline.fraction, timeline.edges, baseline=None, color=BLUE, linewidth=0.8)
    for index, shot in enumerate(model.change_points):
        ax.axvline(shot, color=RED, linewidth=0.8, linestyle="--", label=None if index else "change point")
    ax.set(
        xlabel="shot",
        ylabel="detectors that fire (%)",
        xlim=(0, model.shots),
        ylim=(0, 125 * timeline.fraction.max() + 1e-9),
    )
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    if model.change_points:
        ax.legend(loc="lower left", frameon=True)


def learned_panels(model: LearnedModel) -> list[Panel]:
    panels = [
        Panel(
            "The device",
            "Each stabilizer, coloured by how often errors fire it. Thicker lines join those that share more errors.",
            partial(device_map, model),
        ),
        Panel(
            "Learned against given",
            "A dot for each mechanism, with its 95% interval.",
            partial(learned_against_given, model),
        ),
        Panel(
            "Detector correlations",
            "Above the diagonal, what each pair of detectors shares. Below it, what the model leaves unexplained.",
            partial(correlations, model),
        ),
        Panel(
            "Drift",
            "The detection rate through the run."
            + (" --drift looks for change points." if not model._timeline.searched else ""),
            partial(drift, model),
        ),
    ]
    return panels if model._timeline.ordered else panels[:3]
