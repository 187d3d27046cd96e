"""The figure of one round's likelihood."""

from collections.abc import Mapping
from functools import partial

from matplotlib.axes import Axes

from qec_insitu.report.section import Panel
from qec_insitu.report.style import BLUE

_MOST_BARS = 32
_MOST_LEVEL_LABELS = 8


def syndrome_panels(probabilities: Mapping[str, float]) -> list[Panel]:
    return [Panel("Syndromes", "The likeliest first.", partial(_bars, probabilities))]


def _bars(probabilities: Mapping[str, float], ax: Axes) -> None:
    rows = sorted(probabilities.items(), key=lambda row: -row[1])[:_MOST_BARS]
    ax.bar([syndrome for syndrome, _ in rows], [p for _, p in rows], color=BLUE)
    ax.tick_params(axis="x", rotation=90 * (len(rows) > _MOST_LEVEL_LABELS))
    ax.set(xlabel="syndrome", ylabel="probability", yscale="log")
