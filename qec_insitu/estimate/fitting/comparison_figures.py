"""The figure of a choice between channels."""

from functools import partial

from matplotlib.axes import Axes

from qec_insitu.estimate.fitting.compare import Comparison
from qec_insitu.report.section import Panel
from qec_insitu.report.style import ORANGE, banded, literal


def model_odds(result: Comparison, ax: Axes) -> None:
    if (curve := result._curve) is None:
        ax.bar(
            [literal(name) for name in result.models],
            [model["probability"] for model in result.models.values()],
            color=ORANGE,
        )
        ax.set(xlabel="model", ylabel="posterior probability")
        return
    for index, name in enumerate(result.models):
        banded(ax, curve["rounds"], curve[name], curve[f"{name}_q1"], curve[f"{name}_q3"], index, name)
    ax.set(xscale="log", xlabel="rounds", ylabel="posterior probability", ylim=(-0.02, 1.02))
    ax.legend()


def comparison_panels(result: Comparison) -> list[Panel]:
    caption = "As the rounds came. Each band is the middle half of what other orders of the same rounds give."
    return [Panel("Which model", caption * (result._curve is not None), partial(model_odds, result))]
