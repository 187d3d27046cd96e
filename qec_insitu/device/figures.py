"""Maps of a device's qubits, and the causes of its logical errors."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.report.result import Panel
from qec_insitu.report.style import SCALE

Coordinates: TypeAlias = Mapping[int, Sequence[float]]
_MOST_NUMBERED = 120
"""More qubits than this leave no room for their numbers."""
_BRIGHT = 0.55
"""From this far up the colour scale, dark text reads better than light."""


def leakage_panel(share_on: Mapping[int, float], coordinates: Coordinates) -> Panel:
    caption = "The share of rounds in which a hidden state of each qubit is on."
    return Panel("Leakage by qubit", caption, partial(qubit_map, share_on, coordinates, "rounds with a state on (%)"))


def qubit_map(shares: Mapping[int, float], coordinates: Coordinates, label: str, ax: Axes) -> None:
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
