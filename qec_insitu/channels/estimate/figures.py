"""Figures of a fit: its likelihood or posterior, by qubit and in time."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.objective import Objective
from qec_insitu.channels.estimate.result import FitDetails, PosteriorSample
from qec_insitu.files.columns import Columns, spare_heading
from qec_insitu.report.numbers import Z95
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, banded, greek

_REACH_SIGMAS = 4.5
"""How far the likelihood is drawn to each side: a little beyond the outermost region."""
_REACH_OF_OPEN_ROTATION = 1
_REACH_OF_OPEN_RATE = 0.2
"""The same for parameters that have no error, in units of their scale."""
_GRID = 60
_RIDGE_GRID = 200

_REGION_FALLS = (1.15, 3.09, 5.91)
"""Half of χ² with two degrees of freedom, at 1, 2 and 3 σ."""
_RIDGE_SHARES = (0.01, 0.05, 0.15)
"""A ridge is far thinner than the grid, so it is shown by its flanks: the highest shares of the grid."""
_REGION_COLOURS = ["#5aa2cc", "#a0c9e2", "#dcebf5"]
# Contours need finite numbers.
_LEAST_FALL = -1e9
_MOST_FALL = 1e300

_BINS = 50
_DOTS = 3000
_MOST_TICKS = 5
_MOST_QUBIT_LABELS = 16


def fit_panels(details: FitDetails, identifiable: bool) -> list[Panel]:
    if details.track is not None:
        return [Panel("The rotation in time", "With its 95% band.", partial(_track, details, details.track))]
    per_qubit = dict.fromkeys(family for family in details.space.families if family not in details.space.names)
    if per_qubit:
        return [_qubit_panel(details, kind) for kind in per_qubit]
    if details.sample is not None:
        draw = _histogram if len(details.space.names) == 1 else _particles
        return [Panel("The posterior", "Its particles.", partial(draw, details, details.sample))]
    if details.objective is not None:
        return [_likelihood_panel(details, details.objective, identifiable)]
    return [_qubit_panel(details, name) for name in details.space.names]


def _track(details: FitDetails, track: Columns, ax: Axes) -> None:
    names = [name for name in details.space.names if name in track]
    rounds = track[spare_heading("round", details.space.names)]
    for index, name in enumerate(names):
        value = track[name]
        reach = Z95 * track[spare_heading(f"{name}_stderr", details.space.names)]
        banded(ax, rounds, value, value - reach, value + reach, index, greek(name))
    ax.set(xlabel="round", ylabel="rotation rate ω")
    if len(names) > 1:
        ax.legend()


def _qubit_panel(details: FitDetails, kind: str) -> Panel:
    return Panel(f"Each qubit's {greek(kind)}", "With 95% intervals.", partial(_by_qubit, details, kind))


def _by_qubit(details: FitDetails, kind: str, ax: Axes) -> None:
    shown = [index for index, family in enumerate(details.space.families) if family == kind]
    qubits = [details.space.names[index].replace(f"{kind}_", "") for index in shown]
    places = range(len(shown))
    ax.errorbar(places, details.values[shown], Z95 * details.stderr[shown], fmt="o", color=BLUE, markersize=4)
    step = len(shown) // _MOST_QUBIT_LABELS + 1
    ax.set_xticks(places[::step], qubits[::step])
    ax.set(xlabel="qubit", ylabel=greek(kind))


def _histogram(details: FitDetails, sample: PosteriorSample, ax: Axes) -> None:
    ax.hist(sample.points[:, 0], _BINS, weights=sample.weights, density=True, color=BLUE)
    ax.set(xlabel=greek(details.space.names[0]), ylabel="posterior density")
    ax.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS))


def _particles(details: FitDetails, sample: PosteriorSample, ax: Axes) -> None:
    x, y = _least_independent_pair(details)
    shown = np.random.default_rng(0).choice(sample.points, _DOTS, p=sample.weights)
    ax.scatter(shown[:, x], shown[:, y], s=5, color=BLUE, alpha=0.3, linewidths=0, rasterized=True)
    ax.set(xlabel=greek(details.space.names[x]), ylabel=greek(details.space.names[y]))
    ax.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS))


def _likelihood_panel(details: FitDetails, objective: Objective, identifiable: bool) -> Panel:
    if len(details.space.names) == 1:
        return Panel("The likelihood", "", partial(_likelihood_curve, details, objective, identifiable))
    caption = "The regions hold 68%, 95% and 99.7%" if identifiable else "All points along the ridge fit equally well"
    if len(details.space.names) > 2:
        caption += ", with the other parameters at their best"
    return Panel("The likelihood", f"{caption}.", partial(_contours, details, objective, identifiable))


def _likelihood_curve(details: FitDetails, objective: Objective, identifiable: bool, ax: Axes) -> None:
    values = _values_around(details, identifiable, index=0)
    ax.plot(values, objective.log_likelihood(values[:, None]) - objective.log_likelihood_at(details.values), color=BLUE)
    ax.set(xlabel=greek(details.space.names[0]), ylabel="log-likelihood, less its maximum")


def _contours(details: FitDetails, objective: Objective, identifiable: bool, ax: Axes) -> None:
    x, y = _least_independent_pair(details)
    x_values = _values_around(details, identifiable, x)
    y_values = _values_around(details, identifiable, y)
    x_mesh, y_mesh = np.meshgrid(x_values, y_values)
    points = np.tile(details.values, (x_mesh.size, 1))
    points[:, x] = x_mesh.ravel()
    points[:, y] = y_mesh.ravel()
    best = objective.log_likelihood_at(details.values)
    fall = np.minimum(best - objective.log_likelihood(points), _MOST_FALL).reshape(x_mesh.shape)

    levels = np.array(_REGION_FALLS) if identifiable else np.unique(np.quantile(fall, _RIDGE_SHARES))
    ax.contourf(x_values, y_values, fall, levels=[_LEAST_FALL, *levels], colors=_REGION_COLOURS)
    ax.plot(details.values[x], details.values[y], "+", color="black", markersize=9)
    ax.set(xlabel=greek(details.space.names[x]), ylabel=greek(details.space.names[y]))
    ax.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS))


def _values_around(details: FitDetails, identifiable: bool, index: int) -> Array:
    """One parameter's axis."""
    space = details.space
    reach = _REACH_SIGMAS * details.stderr[index]
    if np.isnan(reach):
        reach = (_REACH_OF_OPEN_ROTATION if space.is_rotation[index] else _REACH_OF_OPEN_RATE) * space.scale[index]
    low = max(details.values[index] - reach, space.low[index])
    high = min(details.values[index] + reach, space.high[index])
    return np.asarray(np.linspace(low, high, _GRID if identifiable else _RIDGE_GRID))


def _least_independent_pair(details: FitDetails) -> tuple[int, int]:
    """Two undetermined parameters, or else the two that are most correlated."""
    undetermined = np.flatnonzero(np.isnan(details.stderr))
    if len(undetermined) > 1:
        return int(undetermined[0]), int(undetermined[1])
    # The small addition lets even an uncorrelated pair beat the zeros on and below the diagonal.
    strength = np.triu(np.nan_to_num(abs(details.correlation)) + 1e-9, 1)
    first, second = np.unravel_index(strength.argmax(), strength.shape)
    return int(first), int(second)
