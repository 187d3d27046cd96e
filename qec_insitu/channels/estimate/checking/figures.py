"""Figures of observed and expected counts."""

from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.arrays import Array
from qec_insitu.files.columns import Columns
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, GREY, RED

# Of very many cells, the worst are drawn, and an even sample of them all.
_WORST_CELLS = 200
_SAMPLED_CELLS = 4000

_BAND_SIGMAS = 2
_RED_SIGMAS = 4

# Limits that keep zero and infinity on the axes.
_LEAST_EXPECTED = 1e-3
_LEAST_ON_DIAGONAL = 0.1
_MOST_SIGMAS = 1e6


class _Dots(NamedTuple):
    expected: Array
    observed: Array
    sigmas: Array


def validation_panels(cells: Columns) -> list[Panel]:
    """From the columns `expected`, `observed` and `sigmas`."""
    dots = _dots_of(cells)
    return [
        Panel(
            "Residuals",
            f"A dot for each setting and syndrome. About 95% belong in the band; red is beyond {_RED_SIGMAS}σ.",
            partial(_residuals, dots),
        ),
        Panel(
            "Observed against expected",
            "A dot for each setting and syndrome.",
            partial(_observed_against_expected, dots),
        ),
    ]


def _dots_of(cells: Columns) -> _Dots:
    count = len(cells["sigmas"])
    worst = np.argsort(-abs(cells["sigmas"]))[:_WORST_CELLS]
    sample = np.arange(0, count, count // _SAMPLED_CELLS + 1)
    shown = np.union1d(worst, sample)
    return _Dots(
        expected=np.maximum(cells["expected"][shown], _LEAST_EXPECTED),
        observed=cells["observed"][shown],
        sigmas=np.clip(cells["sigmas"][shown], -_MOST_SIGMAS, _MOST_SIGMAS),
    )


def _residuals(dots: _Dots, ax: Axes) -> None:
    ax.axhspan(-_BAND_SIGMAS, _BAND_SIGMAS, color=GREY, alpha=0.15, linewidth=0)
    _scatter(dots, dots.sigmas, ax)
    reach = 1.1 * max(abs(dots.sigmas).max(), _RED_SIGMAS)
    ax.set(xscale="log", xlabel="expected count", ylabel="observed less expected (σ)", ylim=(-reach, reach))


def _observed_against_expected(dots: _Dots, ax: Axes) -> None:
    least = min(dots.expected.min(), dots.observed.min())
    low = max(least, _LEAST_ON_DIAGONAL) / 2
    high = 2 * max(dots.expected.max(), dots.observed.max())
    ax.plot([low, high], [low, high], color=GREY, linewidth=1, linestyle="--")
    _scatter(dots, np.maximum(dots.observed, low), ax)
    ax.set(xscale="log", yscale="log", xlabel="expected count", ylabel="observed count")


def _scatter(dots: _Dots, heights: Array, ax: Axes) -> None:
    colours = np.where(abs(dots.sigmas) > _RED_SIGMAS, RED, BLUE)
    ax.scatter(dots.expected, heights, c=colours, s=16, zorder=3, rasterized=True)
