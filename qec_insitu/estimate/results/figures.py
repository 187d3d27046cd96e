"""Figures of a fit: its likelihood or posterior, by qubit and in time."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qec_insitu.estimate.checking.figures import validation_panels
from qec_insitu.estimate.optimize.space import family
from qec_insitu.estimate.results.fit import Fit
from qec_insitu.report.numbers import Z95
from qec_insitu.report.section import Panel
from qec_insitu.report.style import BLUE, banded, greek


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


def fit_panels(fit: Fit) -> list[Panel]:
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
    return panels + (validation_panels(fit.validation)[::-1] if fit.validation else [])
