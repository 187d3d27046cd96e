"""An experiment beside samples of a model."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.decoding.validation.features import Features
from qec_insitu.report.numbers import Z95
from qec_insitu.report.section import Panel
from qec_insitu.report.style import GREY, colour


def validation_panels(seen: Features, sampled: Features) -> list[Panel]:
    return [
        Panel(
            "Detection events in a shot", "Bursts and leakage show as a heavier tail.", partial(_events, seen, sampled)
        ),
        Panel(
            "Each detector's rate",
            "Less the model's. The lines hold 95% if it is right.",
            partial(_rates, seen, sampled),
        ),
    ]


def _events(seen: Features, sampled: Features, ax: Axes) -> None:
    for index, (label, features, marks) in enumerate([("experiment", seen, "o"), ("model", sampled, "-")]):
        events = np.flatnonzero(features.by_events)
        ax.plot(
            events, features.by_events[events] / features.shots, marks, markersize=3, color=colour(index), label=label
        )
    ax.set(xlabel="detection events", ylabel="share of shots", yscale="log")
    ax.legend()


def _rates(seen: Features, sampled: Features, ax: Axes) -> None:
    both = (seen.fired + sampled.fired + 1) / (seen.shots + sampled.shots + 2)
    stderr = np.sqrt(both * (1 - both) * (1 / seen.shots + 1 / sampled.shots))
    ax.plot((seen.fired / seen.shots - sampled.fired / sampled.shots) / stderr, ".", color=colour(0), markersize=4)
    for edge in (-Z95, Z95):
        ax.axhline(edge, color=GREY, linewidth=1)
    ax.set(xlabel="detector", ylabel="standard deviations")
