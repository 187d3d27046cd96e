"""Maps of a device's qubits, and the causes of its logical errors."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.report.numbers import Z95
from qec_insitu.report.section import Panel
from qec_insitu.report.style import BLUE, GREY, SCALE, ranked
from qec_insitu.twin.prediction.sources import CAUSE, PLACE

_Coordinates: TypeAlias = Mapping[int, Sequence[float]]
_MOST_NUMBERED = 120
"""More qubits than this leave no room for their numbers."""
_BRIGHT = 0.55
"""From this far up the colour scale, dark text reads better than light."""
_MOST_PLACES = 15


def leakage_panel(share_on: Mapping[int, float], coordinates: _Coordinates) -> Panel:
    caption = "The share of rounds in which a hidden state of each qubit is on."
    return Panel("Leakage by qubit", caption, partial(_qubit_map, share_on, coordinates, "rounds with a state on (%)"))


def prediction_panels(rows: Sequence[Mapping[str, Any]], coordinates: _Coordinates) -> list[Panel]:
    causes = [row for row in rows if row["family"] == CAUSE]
    places = [row for row in rows if row["family"] == PLACE]
    by_qubit = {
        int(row["source"].removeprefix("qubit ")): row["share"] for row in places if row["source"].startswith("qubit ")
    }
    panels = []
    if by_qubit:
        draw = partial(_qubit_map, by_qubit, coordinates, "share of the logical errors (%)")
        panels.append(Panel("Logical errors by qubit", "Its operations and its hidden states together.", draw))
    elif places:
        panels.append(Panel("Logical errors by place", "With 95% intervals.", partial(_shares, places[:_MOST_PLACES])))
    if len(causes) > 1:
        caveat = " Grey marks a rough share, which syndromes do not fix." * any(row["rough"] for row in causes)
        panels.append(Panel("Logical errors by cause", f"With 95% intervals.{caveat}", partial(_shares, causes)))
    return panels


def _shares(rows: Sequence[Mapping[str, Any]], ax: Axes) -> None:
    share, stderr = (100 * np.array([row[name] for row in rows]) for name in ("share", "stderr"))
    reach = np.where([row["rough"] for row in rows], 0, Z95 * stderr)
    colours = [GREY if row["rough"] else BLUE for row in rows]
    ranked(ax, [row["source"] for row in rows], share, share - reach, share + reach, colours)
    ax.set_xlabel("share of the logical errors (%)")


def _qubit_map(shares: Mapping[int, float], coordinates: _Coordinates, label: str, ax: Axes) -> None:
    """Qubits that have no coordinates are drawn in rows."""
    qubits = sorted(shares)
    if all(coordinates.get(qubit) for qubit in qubits):
        x, y = np.array([(*coordinates[qubit], 0)[:2] for qubit in qubits]).T
    else:
        y, x = np.divmod(np.arange(len(qubits)), math.isqrt(len(qubits)) + 1)
    percent = 100 * np.maximum([shares[qubit] for qubit in qubits], 0)
    top = percent.max() or 1
    dots = ax.scatter(
        x, y, c=percent, s=min(420, 14000 / len(qubits)), cmap=SCALE, vmin=0, vmax=top, edgecolors="white"
    )
    if len(qubits) <= _MOST_NUMBERED:
        for qubit, place, value in zip(qubits, zip(x, y, strict=True), percent, strict=True):
            ink = "black" if value > _BRIGHT * top else "white"
            ax.annotate(str(qubit), place, ha="center", va="center", fontsize=7, color=ink)
    ax.figure.colorbar(dots, ax=ax, label=label)
    ax.set(xlabel="x", ylabel="y")
    ax.margins(0.1)
    ax.set_aspect("equal", adjustable="datalim")
