"""Figures of observed and expected counts."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.estimate.checking.goodness import Validation
from qec_insitu.report.section import Panel
from qec_insitu.report.style import BLUE, GREY, RED

_CELLS = 4000


def _cells(validation: Validation) -> tuple[Any, Any, Any]:
    cells = validation._cells
    shown = np.union1d(
        np.argsort(-abs(cells["sigmas"]))[:200], np.arange(0, len(cells["sigmas"]), len(cells["sigmas"]) // _CELLS + 1)
    )
    return (
        np.maximum(cells["expected"][shown], 1e-3),
        cells["observed"][shown],
        np.clip(cells["sigmas"][shown], -1e6, 1e6),
    )


def observed_against_expected(validation: Validation, ax: Axes) -> None:
    expected, observed, sigmas = _cells(validation)
    ends = [max(min(expected.min(), observed.min()), 0.1) / 2, 2 * max(expected.max(), observed.max())]
    ax.plot(ends, ends, color=GREY, linewidth=1, linestyle="--")
    ax.scatter(
        expected, np.maximum(observed, ends[0]), c=np.where(abs(sigmas) > 4, RED, BLUE), s=16, zorder=3, rasterized=True
    )
    ax.set(xscale="log", yscale="log", xlabel="expected count", ylabel="observed count")


def residuals(validation: Validation, ax: Axes) -> None:
    expected, _, sigmas = _cells(validation)
    ax.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    ax.scatter(expected, sigmas, c=np.where(abs(sigmas) > 4, RED, BLUE), s=16, zorder=3, rasterized=True)
    reach = 1.1 * max(abs(sigmas).max(), 4)
    ax.set(xscale="log", xlabel="expected count", ylabel="observed less expected (σ)", ylim=(-reach, reach))


def validation_panels(validation: Validation) -> list[Panel]:
    return [
        Panel(
            "Residuals",
            "A dot for each setting and syndrome. About 95% belong in the band; red is beyond 4σ.",
            partial(residuals, validation),
        ),
        Panel(
            "Observed against expected",
            "A dot for each setting and syndrome.",
            partial(observed_against_expected, validation),
        ),
    ]
