"""A chip drawn with the errors of its qubits and couplers, and the other figures of gate models."""

import math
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
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from qec_insitu.arrays import Array
from qec_insitu.dem import faults as kinds
from qec_insitu.dem.operations import TYPICAL, ChipOperation, in_words
from qec_insitu.device.gates.rates import is_barely_measured
from qec_insitu.files.names import natural_key
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, GREY, SCALE, colour, legend, literal, plain_ticks, ranked

_Rows: TypeAlias = Sequence[Mapping[str, Any]]
_Places: TypeAlias = Mapping[str, Sequence[float]]

_MAPS = {
    kinds.GATE2: "Couplers",
    kinds.MEASURE: "Readout",
    kinds.IDLE: "Idling",
}
_RANKED = 15
_AROUND_COUPLERS = (0.24, 0.34, 0.2)
_AROUND_QUBITS = (0.42, 0.2, 0.21)
"""A qubit's radius, a coupler's width and the font's size, over the distance between neighbouring qubits."""
_BESIDE_COLOUR_BAR = 0.8
"""The share of the width that Matplotlib leaves."""
_POINTS_PER_INCH = 72
_LARGEST_FONT = 9
_SMALLEST_FONT = 2.5
"""Points. A report's figures can be enlarged, but smaller labels would only hide the colours."""
_LONGEST_ROW = 7
"""A line of more qubits is folded."""
_ON_LINE = 1e-6
_LAYOUT_STEPS = 200
_LEAST_CONTRAST = 3
"""The colours span at least this ratio, so that an even chip looks even."""
_BRIGHT = 0.55
"""From this far up the colour scale, dark text reads better than light."""
_PALE = "#DDDDDD"
_LEAST_RATE = 1e-6


def gate_model_panels(operations: _Rows, hidden_states: _Rows, places: _Places) -> list[Panel]:
    chip = _Chip(operations, places)
    panels = []
    for kind, title in _MAPS.items():
        own = [row for row in operations if row["kind"] == kind]
        measured = [row for row in own if not is_barely_measured(row)] or own
        if rates := {tuple(row["qubits"]): row["rate"] for row in measured}:
            caption = "Errors in percent. Where there is room, each qubit has its name."
            caption += " Those that are barely measured are left grey." * (len(measured) < len(own))
            panels.append(Panel(title, caption, partial(chip.draw, rates, "error (%)")))
    added: dict[tuple[str, ...], float] = {}
    for state in hidden_states:
        if len(qubits := tuple(state["qubits"])) == 1:
            odds = state["rate"] * state["lifetime"]
            added[qubits] = added.get(qubits, 0) + odds / (1 + odds) * state["effect"]
    if added:
        caption = (
            "For each qubit's own states, such as leakage: the share of rounds with one on, times its mean effect."
        )
        panels.append(Panel("Hidden states", caption, partial(chip.draw, added, "added error (%)")))
    if couplers := [row for row in operations if row["kind"] == kinds.GATE2]:
        if hidden_states:
            plain = {tuple(row["qubits"]): row["plain_rate"] for row in couplers}
            caption = "The couplers again, with the errors of hidden states booked to the operations."
            panels.append(Panel("Plain rates", caption, partial(chip.draw, plain, "error (%)")))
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
        has_places = len({tuple(places[qubit]) for qubit in qubits if qubit in places}) == len(qubits)
        at = np.array([places[qubit] for qubit in qubits], float) if has_places else _laid_out(qubits, operations)
        is_long_line = len(at) > _LONGEST_ROW and np.linalg.matrix_rank(at - at[0], tol=_ON_LINE) < 2
        self._has_axes = has_places and not is_long_line
        at = _folded(at) if is_long_line else at
        self._at = dict(zip(qubits, at, strict=True))
        self._spacing = float(np.median(KDTree(at).query(at, k=2)[0][:, 1])) if len(at) > 1 else 1.0
        self._corners = np.array([at.min(axis=0) - 0.6 * self._spacing, at.max(axis=0) + 0.6 * self._spacing])

    def draw(self, values: Mapping[tuple[str, ...], float], label: str, ax: Axes) -> None:
        """The values are of qubits or of couplers. Whatever has none is pale."""
        percent = {key: 100 * max(value, _LEAST_RATE) for key, value in values.items()}
        scale = _colour_scale(list(percent.values()))
        shade = {key: scale.to_rgba(np.array(value)) for key, value in percent.items()}
        of_couplers = any(coupler in values for coupler in self._couplers)
        radius, width, font = _AROUND_COUPLERS if of_couplers else _AROUND_QUBITS
        room = np.multiply(ax.bbox.size, (_BESIDE_COLOUR_BAR, 1)) * _POINTS_PER_INCH / ax.figure.dpi
        spacing_in_points = self._spacing * min(room / np.ptp(self._corners, axis=0))
        size = min(font * spacing_in_points, _LARGEST_FONT)

        lines = [[self._at[a], self._at[b]] for a, b in self._couplers]
        colours = [shade.get(coupler, _PALE) for coupler in self._couplers]
        crowding = max(len(lines) / (2 * len(self._at)), 1)  # A square grid has two couplers for each qubit.
        thickness = width * spacing_in_points / crowding**3
        ax.add_collection(LineCollection(lines, colors=colours, linewidths=thickness, zorder=1))
        for qubit, (x, y) in self._at.items():
            ax.add_patch(Circle((x, y), radius * self._spacing, facecolor=shade.get((qubit,), _PALE), zorder=2))
        texts: dict[tuple[str, ...], list[str]] = {(qubit,): [literal(qubit)] for qubit in self._at}
        for key, value in percent.items():
            if not of_couplers or crowding == 1:
                texts.setdefault(key, []).append(f"{value:.2g}" + "%" * (not of_couplers))
        for key, parts in texts.items() if size >= _SMALLEST_FONT else ():
            ink = "white" if key in percent and np.asarray(scale.norm(np.array(percent[key]))) < _BRIGHT else "black"
            x, y = np.mean([self._at[qubit] for qubit in key], axis=0)
            across, up = self._at[key[-1]] - self._at[key[0]]
            angle = 90 - (90 - math.degrees(math.atan2(up, across))) % 180  # Along a coupler, and never upside down.
            ax.text(x, y, "\n".join(parts), ha="center", va="center", fontsize=size, color=ink, rotation=angle)

        plain_ticks(ax.figure.colorbar(scale, ax=ax, label=label).ax.yaxis)
        ax.update_datalim(self._corners)
        ax.margins(0)
        ax.set_aspect("equal", adjustable="datalim")
        ax.set(xlabel="x", ylabel="y")
        if not self._has_axes:
            ax.set_axis_off()


def _colour_scale(values: Sequence[float]) -> ScalarMappable:
    least, most = min(values), max(values)
    widening = max(_LEAST_CONTRAST * least / most, 1) ** 0.5
    return ScalarMappable(LogNorm(least / widening, most * widening), SCALE)


def _laid_out(qubits: Sequence[str], operations: _Rows) -> Array:
    """[qubit, axis]: places whose distances are near those along the couplers.

    Classical multidimensional scaling puts like branches on top of each other, and stress majorization parts them.
    """
    number = {qubit: place for place, qubit in enumerate(qubits)}
    adjacent = np.zeros((len(qubits), len(qubits)))
    for row in operations:
        members = [number[qubit] for qubit in row["qubits"]]
        adjacent[np.ix_(members, members)] = 1
    distance = scipy.sparse.csgraph.shortest_path(adjacent, directed=False)
    longest = distance[np.isfinite(distance)].max()
    if longest in (0, len(qubits) - 1):  # No couplers, or a chain, which starts at its end with the lower name.
        start = min(
            np.flatnonzero((distance == longest).any(axis=1)).tolist(), key=lambda end: natural_key(qubits[end])
        )
        return np.column_stack([np.argsort(np.argsort(distance[start], kind="stable")), np.zeros(len(qubits))])
    distance = np.minimum(distance, longest + 1)
    centring = np.eye(len(qubits)) - 1 / len(qubits)
    sizes, axes = np.linalg.eigh(-centring @ distance**2 @ centring / 2)
    at = (axes * np.sqrt(np.maximum(sizes, 0)))[:, :-3:-1] + np.random.default_rng(0).normal(0, 0.1, (len(qubits), 2))
    weight = np.divide(1, distance**2, out=np.zeros_like(distance), where=distance > 0)
    inverse = np.linalg.pinv(scipy.sparse.csgraph.laplacian(weight))
    for _ in range(_LAYOUT_STEPS):
        pull = weight * distance / np.maximum(cdist(at, at), _ON_LINE)
        at = inverse @ (scipy.sparse.csgraph.laplacian(pull) @ at)
    return np.asarray(at)


def _folded(line: Array) -> Array:
    """Places along a line, wound back and forth in rows to fill a figure."""
    length = max(math.ceil(1.2 * len(line) ** 0.5), _LONGEST_ROW // 2 + 1)
    row, column = np.divmod(np.argsort(np.argsort(line[:, np.ptp(line, axis=0).argmax()])), length)
    return np.column_stack([np.where(row % 2, length - 1 - column, column), -row]).astype(float)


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
            ax.ecdf(rates, color=colour(index), label=in_words(kind))
    ax.set(xscale="log", xlabel="error (%)", ylabel="share of the operations")
    plain_ticks(ax.xaxis)
    legend(ax)


def _against_reported(rows: _Rows, ax: Axes) -> None:
    for index, kind in enumerate(TYPICAL):
        if own := [(row["reported"], row["rate"], *row["interval"]) for row in rows if row["kind"] == kind]:
            reported, rate, low, high = 100 * np.array(own).T
            ax.vlines(reported, low, high, colors=colour(index), alpha=0.3, linewidths=0.8)
            ax.scatter(reported, rate, s=10, color=colour(index), label=in_words(kind))
    ends = 100 * np.array([extreme(row["reported"] for row in rows) for extreme in (min, max)])
    ax.plot(ends, ends, "-", ends, 2 * ends, ":", color=GREY, linewidth=0.8)
    ax.set(xscale="log", yscale="log", xlabel="reported error (%)", ylabel="learned error (%)")
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    ax.legend()


def _changes(rows: _Rows, ax: Axes) -> None:
    before, after = (100 * np.array([row[when] for row in rows]) for when in ("before", "after"))
    ranked(ax, _names(rows), after, before, after)
    ax.scatter(before, range(len(rows)), marker="|", color=GREY, s=80, label="before")
    ax.set(xlabel="error (%)", ylabel="operation", xlim=(0, None))
    ax.legend()
