"""Figures of an error budget."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.device.budget.result import BudgetRow
from qec_insitu.report.numbers import Z95
from qec_insitu.report.result import Panel
from qec_insitu.report.style import BLUE, GREY, ranked

_ROWS = 14
"""As many as fit with legible labels."""


def error_budget_panels(rows: Sequence[BudgetRow]) -> list[Panel]:
    caption = "The largest sources, with 95% intervals. Grey marks a group that syndromes cannot split."
    panels = [Panel("Error budget", caption, partial(_worst_locations, rows[:_ROWS]))]
    gates = sorted((row for row in rows if row.kind == "gate" and not row.is_group), key=lambda row: -row.probability)
    if gates:
        caption = "Among the gates that syndromes can single out."
        panels.append(Panel("The worst gates", caption, partial(_worst_gates, gates[:_ROWS])))
    return panels


def _worst_locations(rows: Sequence[BudgetRow], ax: Axes) -> None:
    value = np.array([row.errors_per_shot for row in rows])
    reach = Z95 * np.array([row.stderr for row in rows])
    colours = [GREY if row.is_group else BLUE for row in rows]
    ranked(ax, [row.short_name(2) for row in rows], value, value - reach, value + reach, colours)
    ax.set(xlabel="detectable errors per shot", ylabel="location", xlim=(0, None))


def _worst_gates(rows: Sequence[BudgetRow], ax: Axes) -> None:
    value = np.array([row.probability for row in rows])
    reach = Z95 * value * np.array([row.stderr / max(row.errors_per_shot, 1e-300) for row in rows])
    ranked(ax, [row.locations for row in rows], value, value - reach, value + reach)
    ax.scatter([row.given for row in rows], range(len(rows)), marker="|", color=GREY, s=80, label="given")
    ax.set(xlabel="error probability of one gate", ylabel="gate", xlim=(0, None))
    ax.legend(loc="lower right")
