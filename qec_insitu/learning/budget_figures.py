"""Figures of an error budget."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.files.columns import to_rows
from qec_insitu.learning.error_budget import ErrorBudget, short_name
from qec_insitu.report.numbers import Z95
from qec_insitu.report.section import Panel
from qec_insitu.report.style import BLUE, GREY, ranked


def worst_locations(budget: ErrorBudget, ax: Axes) -> None:
    table = {name: values[:14] for name, values in budget._table.items()}
    value, reach = np.array(table["errors_per_shot"]), Z95 * np.array(table["stderr"])
    colours = [GREY if ";" in names else BLUE for names in table["locations"]]
    ranked(ax, [short_name(names, 2) for names in table["locations"]], value, value - reach, value + reach, colours)
    ax.set(xlabel="detectable errors a shot", ylabel="location", xlim=(0, None))


def worst_gates(budget: ErrorBudget, ax: Axes) -> None:
    rows = _lone_gates(budget)
    value = np.array([row["probability"] for row in rows])
    reach = Z95 * value * np.array([row["stderr"] / max(row["errors_per_shot"], 1e-300) for row in rows])
    ranked(ax, [row["locations"] for row in rows], value, value - reach, value + reach)
    ax.scatter([row["given"] for row in rows], range(len(rows)), marker="|", color=GREY, s=80, label="given")
    ax.set(xlabel="error probability of one gate", ylabel="gate", xlim=(0, None))
    ax.legend(loc="lower right")


def _lone_gates(budget: ErrorBudget) -> list[dict[str, Any]]:
    gates = (row for row in to_rows(budget._table) if row["kind"] == "gate" and ";" not in row["locations"])
    return sorted(gates, key=lambda row: -row["probability"])[:14]


def budget_panels(budget: ErrorBudget) -> list[Panel]:
    panels = [
        Panel(
            "Error budget",
            "The largest sources, with 95% intervals. Grey marks a group that syndromes cannot split.",
            partial(worst_locations, budget),
        ),
        Panel("The worst gates", "Among the gates that syndromes can single out.", partial(worst_gates, budget)),
    ]
    return panels if _lone_gates(budget) else panels[:1]
