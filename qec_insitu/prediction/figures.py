"""A prediction's figures."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.dem.faults import GATE2
from qec_insitu.device.figures import Coordinates, qubit_map
from qec_insitu.prediction.sources import CAUSE, OPERATION, PLACE
from qec_insitu.report.numbers import Z95
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, GREY, ranked

_MOST_PLACES = 15


def prediction_panels(rows: Sequence[Mapping[str, Any]], coordinates: Coordinates) -> list[Panel]:
    causes = [row for row in rows if row["family"] == CAUSE]
    places = [row for row in rows if row["family"] == PLACE]
    by_qubit = {
        int(row["source"].removeprefix("qubit ")): row["share"] for row in places if row["source"].startswith("qubit ")
    }
    panels = []
    if by_qubit:
        draw = partial(qubit_map, by_qubit, coordinates, "share of the logical errors (%)")
        panels.append(Panel("Logical errors by qubit", "Its operations and its hidden states together.", draw))
    elif places:
        panels.append(Panel("Logical errors by place", "With 95% intervals.", partial(_shares, places[:_MOST_PLACES])))
    if couplers := [row for row in rows if row["family"] == OPERATION and row["kind"] == GATE2]:
        caption = "The largest shares, with 95% intervals. Grey marks a rough share."
        panels.append(Panel("Logical errors by coupler", caption, partial(_shares, couplers[:_MOST_PLACES])))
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
