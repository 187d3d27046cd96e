"""Figures of logical error rates."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qec_insitu.decoding.scores import Benchmark
from qec_insitu.report.section import Panel
from qec_insitu.report.style import GREY, banded, colour, ranked


def _dots(ax: Axes, rows: list[dict[str, Any]], value: str, result: Benchmark) -> None:
    models = list(dict.fromkeys(row["model"] for row in result.results))
    several = len(result._tallies) > 1
    labels = [
        (f"…{row['experiment'][-22:]}: " if several else "") + f"{row['decoder']}, {row['model']}" for row in rows
    ]
    numbers = ([row[name] for row in rows] for name in (value, "low", "high"))
    ranked(ax, labels, *numbers, [colour(models.index(row["model"])) for row in rows])  # type: ignore[call-arg]
    ax.set_ylabel("decoder and model")


def rates(result: Benchmark, ax: Axes) -> None:
    _dots(ax, result.results, "rate", result)
    ax.set_xlabel("logical errors a shot")


def differences(result: Benchmark, ax: Axes) -> None:
    _dots(ax, [d for d in result.differences if d["against_model"] == "given" != d["model"]], "difference", result)
    ax.axvline(0, color=GREY, linewidth=1)
    ax.set_xlabel("logical errors, less the given model's")


def against_rounds(result: Benchmark, ax: Axes) -> None:
    for index, fit in enumerate(result.error_per_round):
        keys = ("decoder", "model")
        runs = [row for row in result.results if row["experiment"] in fit["experiments"]]
        rows = sorted((r for r in runs if all(r[k] == fit[k] for k in keys)), key=lambda row: row["rounds"])
        x, *curves = np.array([[row[name] for name in ("rounds", "rate", "low", "high")] for row in rows]).T
        banded(
            ax,
            x,
            curves[0],
            curves[1],
            curves[2],
            index,
            f"{fit['decoder']}, {fit['model']}, {fit['stabilizers']} stabilizers",
        )
        ax.lines[-1].set(marker="o", markersize=3, linestyle=("-", "--", ":")[index // 6 % 3])
    ax.set(xlabel="rounds", ylabel="logical errors a shot")
    ax.legend(fontsize=7)


def benchmark_panels(result: Benchmark) -> list[Panel]:
    panels = [
        Panel(
            "Logical error rates",
            "With 95% intervals, on shots that the model was not learned from.",
            partial(rates, result),
        ),
        Panel(
            "What each model gains",
            "Paired on the same shots, so the 95% intervals are tighter. Left of the line is better.",
            partial(differences, result),
        ),
        Panel("Against the length of the memory", "With 95% bands.", partial(against_rounds, result)),
    ]
    return panels if result.error_per_round else panels[:2]
