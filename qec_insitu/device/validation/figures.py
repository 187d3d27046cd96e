"""An experiment beside samples of a model."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.device.validation.comparison import Features
from qec_insitu.report.numbers import Z95
from qec_insitu.report.result import Panel
from qec_insitu.report.style import GREY, colour

_MOST_NAMED = 4
_NAMED_SIGMAS = 4
"""The worst detectors get a label, if they are so far out that thousands of right ones would seldom have one."""


def validation_panels(seen: Features, sampled: Features, model: str = "model") -> list[Panel]:
    return [
        Panel(
            "Detection events in a shot",
            "Bursts and leakage show as a heavier tail.",
            partial(_events, seen, sampled, model),
        ),
        Panel(
            "Each detector's rate",
            f"Less the {model}'s. The lines hold 95% if it is right.",
            partial(_rates, seen, sampled),
        ),
    ]


def _events(seen: Features, sampled: Features, model: str, ax: Axes) -> None:
    for index, (label, features, marks) in enumerate([("experiment", seen, "o"), (model, sampled, "-")]):
        events = np.flatnonzero(features.by_events)
        ax.plot(
            events, features.by_events[events] / features.shots, marks, markersize=3, color=colour(index), label=label
        )
    ax.set(xlabel="detection events", ylabel="share of shots", yscale="log")
    ax.legend()


def _rates(seen: Features, sampled: Features, ax: Axes) -> None:
    both = (seen.fired + sampled.fired + 1) / (seen.shots + sampled.shots + 2)
    stderr = np.sqrt(both * (1 - both) * (1 / seen.shots + 1 / sampled.shots))
    sigmas = (seen.fired / seen.shots - sampled.fired / sampled.shots) / stderr
    ax.plot(sigmas, ".", color=colour(0), markersize=5)
    for detector in np.argsort(-abs(sigmas))[:_MOST_NAMED]:
        if abs(sigmas[detector]) > _NAMED_SIGMAS:
            ax.annotate(f" D{detector}", (detector, sigmas[detector]), fontsize=8, va="center")
    for edge in (-Z95, Z95):
        ax.axhline(edge, color=GREY, linewidth=1)
    ax.set(xlabel="detector", ylabel="excess over the model, in σ")
