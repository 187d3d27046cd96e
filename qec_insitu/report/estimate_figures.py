"""Figures of likelihoods, fits, posteriors and model choice."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qec_insitu.estimate.checking.goodness import Validation
from qec_insitu.estimate.fitting.compare import Comparison
from qec_insitu.estimate.optimize.space import family
from qec_insitu.estimate.results.fit import Fit
from qec_insitu.model.probabilities import Probabilities
from qec_insitu.report.style import BLUE, GREY, ORANGE, RED, Panel, banded, greek, literal
from qec_insitu.result import Z95

_CELLS = 4000


def syndromes(result: Probabilities, ax: Axes) -> None:
    rows = sorted(result.probabilities.items(), key=lambda row: -row[1])[:32]
    ax.bar([syndrome for syndrome, _ in rows], [p for _, p in rows], color=BLUE)
    ax.tick_params(axis="x", rotation=90 * (len(rows) > 8))
    ax.set(xlabel="syndrome", ylabel="probability", yscale="log")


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


def _pair(fit: Fit) -> tuple[int, int]:
    """The two parameters that are least independent."""
    tie = np.triu(np.nan_to_num(abs(fit._covariance / fit._error_products), nan=0) + 1e-9, 1)
    open_ = np.flatnonzero(np.isnan(np.diag(fit._covariance)))
    i, j = open_[:2] if len(open_) > 1 else np.unravel_index(tie.argmax(), tie.shape)
    return int(i), int(j)


def contours(fit: Fit, ax: Axes) -> None:
    objective, names, (i, j) = fit._objective, list(fit.parameters), _pair(fit)
    assert objective is not None
    point, stderr = np.array(list(fit.parameters.values())).T
    reach = np.where(np.isnan(stderr), np.where(objective.space.turns, 1, 0.2) * objective.space.scale, 4.5 * stderr)
    size = 60 if fit.identifiable else 200
    axes = [
        np.linspace(max(point[k] - reach[k], fit._bounds[0][k]), min(point[k] + reach[k], fit._bounds[1][k]), size)
        for k in (i, j)
    ]
    grid = np.tile(point, (size if len(names) == 1 else size**2, 1))
    if len(names) == 1:
        grid[:, 0] = axes[0]
        ax.plot(axes[0], objective.log_likelihood(grid) - (fit.log_likelihood or 0), color=BLUE)
        ax.set(xlabel=greek(names[0]), ylabel="log-likelihood, less its maximum")
        return
    grid[:, i], grid[:, j] = (mesh.ravel() for mesh in np.meshgrid(*axes))
    fall = np.minimum((fit.log_likelihood or 0) - objective.log_likelihood(grid), 1e300).reshape(size, size)
    # A ridge is far thinner than the grid, so it is shown by its flanks.
    levels = np.array([1.15, 3.09, 5.91]) if fit.identifiable else np.unique(np.quantile(fall, [0.01, 0.05, 0.15]))
    ax.contourf(*axes, fall, levels=[-1e9, *levels], colors=["#5aa2cc", "#a0c9e2", "#dcebf5"])
    ax.plot(point[i], point[j], "+", color="black", markersize=9)
    ax.set(xlabel=greek(names[i]), ylabel=greek(names[j]))
    ax.xaxis.set_major_locator(MaxNLocator(5))


def posterior(fit: Fit, ax: Axes) -> None:
    assert fit._samples is not None
    (points, weights), names, (i, j) = fit._samples, list(fit.parameters), _pair(fit)
    if len(names) == 1:
        ax.hist(points[:, 0], 50, weights=weights, density=True, color=BLUE)
    else:
        shown = np.random.default_rng(0).choice(points, 3000, p=weights)
        ax.scatter(shown[:, i], shown[:, j], s=5, color=BLUE, alpha=0.3, linewidths=0, rasterized=True)
    ax.set(xlabel=greek(names[i]), ylabel="posterior density" if len(names) == 1 else greek(names[j]))
    ax.xaxis.set_major_locator(MaxNLocator(5))


def by_qubit(fit: Fit, kind: str, ax: Axes) -> None:
    own = {name.replace(f"{kind}_", ""): estimate for name, estimate in fit.parameters.items() if family(name) == kind}
    value, stderr = np.array(list(own.values())).T
    ax.errorbar(range(len(own)), value, Z95 * stderr, fmt="o", color=BLUE, markersize=4)
    step = len(own) // 16 + 1
    ax.set_xticks(range(0, len(own), step), list(own)[::step])
    ax.set(xlabel="qubit", ylabel=greek(kind))


def track(fit: Fit, ax: Axes) -> None:
    columns = fit._track or {}
    names = [name for name in fit.parameters if name in columns]
    for index, name in enumerate(names):
        value, reach = columns[name], Z95 * columns[f"{name}_stderr"]
        banded(ax, columns["round"], value, value - reach, value + reach, index, greek(name))
    ax.set(xlabel="round", ylabel="rotation rate ω")
    if len(names) > 1:
        ax.legend()


def model_odds(result: Comparison, ax: Axes) -> None:
    if (curve := result._curve) is None:
        ax.bar(
            [literal(name) for name in result.models],
            [model["probability"] for model in result.models.values()],
            color=ORANGE,
        )
        ax.set(xlabel="model", ylabel="posterior probability")
        return
    for index, name in enumerate(result.models):
        banded(ax, curve["rounds"], curve[name], curve[f"{name}_q1"], curve[f"{name}_q3"], index, name)
    ax.set(xscale="log", xlabel="rounds", ylabel="posterior probability", ylim=(-0.02, 1.02))
    ax.legend()


def _validation(validation: Validation) -> list[Panel]:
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


def _fit(fit: Fit) -> list[Panel]:
    kinds = dict.fromkeys(family(name) for name in fit.parameters if family(name) != name)
    if fit._track is not None:
        panels = [Panel("The rotation in time", "With its 95% band.", partial(track, fit))]
    elif kinds or (fit._objective is None and fit._samples is None):
        kinds = kinds or dict.fromkeys(fit.parameters)
        panels = [
            Panel(f"Each qubit's {greek(kind)}", "With 95% intervals.", partial(by_qubit, fit, kind)) for kind in kinds
        ]
    elif fit._samples is not None:
        panels = [Panel("The posterior", "Its particles.", partial(posterior, fit))]
    else:
        regions = (
            "The regions hold 68%, 95% and 99.7%" if fit.identifiable else "All points along the ridge fit equally well"
        )
        others = ", with the other parameters at their best" if len(fit.parameters) > 2 else ""
        panels = [
            Panel("The likelihood", (f"{regions}{others}." if len(fit.parameters) > 1 else ""), partial(contours, fit))
        ]
    return panels + (_validation(fit.validation)[::-1] if fit.validation else [])


def _comparison(result: Comparison) -> list[Panel]:
    caption = "As the rounds came. Each band is the middle half of what other orders of the same rounds give."
    return [Panel("Which model", caption * (result._curve is not None), partial(model_odds, result))]


PANELS: dict[type, Any] = {
    Probabilities: lambda result: [Panel("Syndromes", "The likeliest first.", partial(syndromes, result))],
    Validation: _validation,
    Fit: _fit,
    Comparison: _comparison,
}
