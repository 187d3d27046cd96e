"""The figure of one round's likelihood."""

from collections.abc import Mapping
from functools import partial

from matplotlib.axes import Axes

from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE

_MOST_BARS = 32
_MOST_LEVEL_LABELS = 8
"""More labels than this are turned upright, so that they do not overlap."""


def syndrome_panels(probabilities: Mapping[str, float]) -> list[Panel]:
    """A bar for each of the likeliest syndromes."""
    return [Panel("Syndromes", "The likeliest first.", partial(_bars, probabilities))]


def _bars(probabilities: Mapping[str, float], ax: Axes) -> None:
    likeliest = sorted(probabilities, key=lambda syndrome: -probabilities[syndrome])[:_MOST_BARS]
    ax.bar(likeliest, [probabilities[syndrome] for syndrome in likeliest], color=BLUE)
    ax.tick_params(axis="x", rotation=90 if len(likeliest) > _MOST_LEVEL_LABELS else 0)
    ax.set(xlabel="syndrome", ylabel="probability", yscale="log")
