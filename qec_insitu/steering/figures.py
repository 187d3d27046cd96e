"""Figures of steering."""

from functools import partial

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from qec_insitu.arrays import Array
from qec_insitu.files.columns import Columns
from qec_insitu.report.numbers import Z95
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, GREY, ORANGE, banded


def excess_panel(history: Columns) -> Panel:
    caption = "Detection events above those of a perfect calibration, as steering itself estimates them."
    curves = [("all", history["excess"], BLUE), ("exploring", history["exploring"], ORANGE)]
    return Panel("The estimated excess", caption, partial(_excess, history["epoch"], curves))


def comparison_panel(run: Columns) -> Panel:
    caption = "Detection events above those of a perfect calibration, from the simulated device's true errors."
    curves = [("no steering", run["no_steering"], GREY), ("steering", run["steering"], BLUE)]
    return Panel("With and without steering", caption, partial(_excess, run["epoch"], curves))


def paths_panel(names: Array, epoch: Array, offset: Array, stderr: Array) -> Panel:
    """The last two are [control, epoch]."""
    caption = "Those that have moved furthest, with 95% intervals for their optima."
    return Panel("The controls' paths", caption, partial(_paths, names, epoch, offset, stderr))


def _excess(epoch: Array, curves: list[tuple[str, Array, str]], ax: Axes) -> None:
    for label, values, colour in curves:
        ax.plot(epoch, values, color=colour, label=label)
    ax.set(ylabel="excess detection events", ylim=(0, None))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    _by_epoch(ax)


def _paths(names: Array, epoch: Array, offset: Array, stderr: Array, ax: Axes) -> None:
    for number, (name, middle, reach) in enumerate(zip(names, offset, Z95 * stderr, strict=True)):
        banded(ax, epoch, middle, middle - reach, middle + reach, number, name)
    ax.set(ylabel="distance from the start, in scales")
    _by_epoch(ax)


def _by_epoch(ax: Axes) -> None:
    ax.set(xlabel="epoch")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
