"""A chip drawn with the errors of its qubits and couplers, and the other figures of gate models."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse.csgraph
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle
from matplotlib.ticker import LogLocator, NullFormatter

from qec_insitu.dem import faults as kinds
from qec_insitu.device.gates.operations import TYPICAL, ChipOperation
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, GREY, SCALE, colour, literal, ranked

_Rows: TypeAlias = Sequence[Mapping[str, Any]]
_Places: TypeAlias = Mapping[str, Sequence[float]]

_MAPS = {
    kinds.GATE2: "Couplers",
    kinds.MEASURE: "Readout",
    kinds.IDLE: "Idling",
}
_RANKED = 15
_MOST_LABELLED = 130
"""More qubits than this leave no room for labels."""
_RADIUS = 0.27
"""Of a qubit, in units of a typical coupler's length."""
_BRIGHT = 0.55
"""From this far up the colour scale, dark text reads better than light."""
_PALE = "#DDDDDD"
_LEAST_RATE = 1e-6


def gate_model_panels(operations: _Rows, hidden_states: _Rows, places: _Places) -> list[Panel]:
    chip = _Chip(operations, places)
    panels = []
    for kind, title in _MAPS.items():
        if rates := {tuple(row["qubits"]): row["rate"] for row in operations if row["kind"] == kind}:
            where = "Each qubit has its name, and each coupler" if kind == kinds.GATE2 else "Each qubit has"
            panels.append(Panel(title, f"{where} its error in percent.", partial(chip.draw, rates, "error (%)")))
    leaks: dict[tuple[str, ...], float] = {}
    for state in hidden_states:
        if len(qubits := tuple(state["qubits"])) == 1:
            leaks[qubits] = leaks.get(qubits, 0) + state["rate"] * state["lifetime"]
    if leaks:
        caption = "The share of rounds in which a hidden state of each qubit is on, in percent."
        panels.append(Panel("Leakage", caption, partial(chip.draw, leaks, "rounds with a state on (%)")))
    if couplers := [row for row in operations if row["kind"] == kinds.GATE2]:
        caption = "With 95% intervals. Grey marks one that the shots cannot tell from another operation."
        panels.append(Panel("The worst couplers", caption, partial(_worst, couplers[:_RANKED])))
    panels.append(
        Panel("Errors by kind", "The share of each kind's operations below each error.", partial(_by_kind, operations))
    )
    if compared := [row for row in operations if row.get("reported")]:
        caption = "With 95% intervals. The lines mark equality, and twice the reported error."
        panels.append(Panel("Against the calibration", caption, partial(_against_reported, compared)))
    return panels


def changes_panel(changes: _Rows) -> Panel:
    return Panel("Changes", "The clearest first.", partial(_changes, changes))


class _Chip:
    def __init__(self, operations: _Rows, places: _Places) -> None:
        qubits = list(dict.fromkeys(qubit for row in operations for qubit in row["qubits"]))
        self._couplers = [tuple(row["qubits"]) for row in operations if row["kind"] == kinds.GATE2]
        if not places.keys() >= set(qubits):
            places = _places_from_couplers(qubits, self._couplers)
        self._at = {qubit: np.array(places[qubit], float) for qubit in qubits}
        lengths = [np.linalg.norm(self._at[a] - self._at[b]) for a, b in self._couplers]
        self._radius = _RADIUS * (float(np.median(lengths or 1)) or 1)

    def draw(self, values: Mapping[tuple[str, ...], float], label: str, ax: Axes) -> None:
        """The values are of qubits or of couplers. Whatever has none is pale."""
        percent = {key: 100 * max(value, _LEAST_RATE) for key, value in values.items()}
        least, most = min(percent.values()) / 1.01, max(percent.values()) * 1.01  # They must differ.
        scale = ScalarMappable(LogNorm(least, most), SCALE)
        shade = {key: scale.to_rgba(np.array(value)) for key, value in percent.items()}
        size = min(9, 38 / len(self._at) ** 0.5)
        lines = [[self._at[a], self._at[b]] for a, b in self._couplers]
        colours = [shade.get(coupler, _PALE) for coupler in self._couplers]
        ax.add_collection(LineCollection(lines, colors=colours, linewidths=1.8 * size, zorder=1))
        for qubit, (x, y) in self._at.items():
            ax.add_patch(Circle((x, y), self._radius, facecolor=shade.get((qubit,), _PALE), edgecolor="white"))
        if len(self._at) <= _MOST_LABELLED:
            texts = {(qubit,): literal(qubit) for qubit in self._at} | {key: f"{p:.2g}" for key, p in percent.items()}
            for key, text in texts.items():
                is_dark = key in percent and percent[key] < least * (most / least) ** _BRIGHT
                x, y = np.mean([self._at[qubit] for qubit in key], axis=0)
                ax.text(x, y, text, ha="center", va="center", fontsize=size, color="white" if is_dark else "black")
        bar = ax.figure.colorbar(scale, ax=ax, label=label, ticks=LogLocator(subs=(1, 2, 3, 5)), format="%g")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
        ax.autoscale_view()
        ax.set_aspect("equal", adjustable="datalim")
        ax.set(xlabel="x", ylabel="y")


def _places_from_couplers(qubits: Sequence[str], couplers: Sequence[tuple[str, ...]]) -> _Places:
    """Classical multidimensional scaling of the distances along couplers."""
    adjacent = np.zeros((len(qubits), len(qubits)))
    for a, b in couplers:
        adjacent[qubits.index(a), qubits.index(b)] = 1
    distance = scipy.sparse.csgraph.shortest_path(adjacent, directed=False)
    squares = np.minimum(distance, distance[np.isfinite(distance)].max() + 2) ** 2
    centring = np.eye(len(qubits)) - 1 / len(qubits)
    sizes, axes = np.linalg.eigh(-centring @ squares @ centring / 2)
    places = (axes * np.sqrt(np.maximum(sizes, 0)))[:, ::-1]
    return {qubit: (*place, 0.0)[:2] for qubit, place in zip(qubits, places.round(6).tolist(), strict=True)}


def _names(rows: _Rows) -> list[str]:
    return [str(ChipOperation.of(row["kind"], row["qubits"])) for row in rows]


def _worst(rows: _Rows, ax: Axes) -> None:
    low, high = 100 * np.array([row["interval"] for row in rows]).T
    colours = [GREY if row["tied_to"] else BLUE for row in rows]
    ranked(ax, _names(rows), [100 * row["rate"] for row in rows], low, high, colours)
    ax.set(xlabel="error (%)", ylabel="operation", xlim=(0, None))


def _by_kind(rows: _Rows, ax: Axes) -> None:
    for index, kind in enumerate(TYPICAL):
        if rates := [100 * max(row["rate"], _LEAST_RATE) for row in rows if row["kind"] == kind]:
            ax.ecdf(rates, color=colour(index), label=kind)
    ax.set(xscale="log", xlabel="error (%)", ylabel="share of the operations")
    ax.legend()


def _against_reported(rows: _Rows, ax: Axes) -> None:
    for index, kind in enumerate(TYPICAL):
        if own := [(row["reported"], row["rate"], *row["interval"]) for row in rows if row["kind"] == kind]:
            reported, rate, low, high = 100 * np.array(own).T
            ax.vlines(reported, low, high, colors=colour(index), alpha=0.3, linewidths=0.8)
            ax.scatter(reported, rate, s=10, color=colour(index), label=kind)
    ends = 100 * np.array([extreme(row["reported"] for row in rows) for extreme in (min, max)])
    ax.plot(ends, ends, "-", ends, 2 * ends, ":", color=GREY, linewidth=0.8)
    ax.set(xscale="log", yscale="log", xlabel="reported error (%)", ylabel="learned error (%)")
    ax.legend()


def _changes(rows: _Rows, ax: Axes) -> None:
    before, after = (100 * np.array([row[when] for row in rows]) for when in ("before", "after"))
    ranked(ax, _names(rows), after, before, after)
    ax.scatter(before, range(len(rows)), marker="|", color=GREY, s=80, label="before")
    ax.set(xlabel="error (%)", ylabel="operation", xlim=(0, None))
    ax.legend()
