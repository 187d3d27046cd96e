"""The data figures of Combes et al., "In-situ characterization of quantum devices with error correction" (2014)."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from qec_insitu import parallel
from qec_insitu.channels.feedback.control_runs import ControlRuns
from qec_insitu.channels.feedback.runs import control
from qec_insitu.errors import whole
from qec_insitu.files.columns import write_frame
from qec_insitu.files.outputs import PathLike, new_folder
from qec_insitu.report.style import rendered, style
from qec_insitu.showcase import paper_figures, paper_tables
from qec_insitu.showcase.model_choice import model_choice_table
from qec_insitu.showcase.story import Story

_PAPER_STRATEGIES = ("none", "unitary", "tau", "unitary_tau")
_RISK_BUDGETS = (0.0025, 0.0008)
"""Our own strategy is shown at its default risk, and at the mean risk of `unitary`."""
_ROUNDS_IN_TABLE = 200


def paper(
    out: PathLike, *, runs: int = 100, rounds: int = 10_000, seed: int = 0, workers: parallel.Workers = 1
) -> Story:
    """Draws each of the paper's figures as PNG, with its numbers beside it as CSV.

    Args:
        out: The folder for the files.
        runs: The simulated devices for each curve. The default is the paper's.
        rounds: Of each closed loop. The default is the paper's.
        seed: Makes the figures repeatable.
        workers: How many workers run the devices, or an executor, or None for a worker on each core.

    Returns:
        Each number that the paper prints, beside ours, and the runs of each strategy.

    Raises:
        InputError: `runs` or `rounds` is not a whole number of at least 1.
        InsituError: The folder cannot be written.
    """
    seed = parallel.root_seed(seed)
    runs = whole("runs", runs)
    with new_folder(out) as draft:
        loops = _closed_loops(runs, rounds, seed, workers)
        curves = {name: loop.to_frame() for name, loop in loops.items()}
        numbers = paper_tables.printed_numbers()
        tables = {
            "risk": paper_tables.risks(),
            "round_length": paper_tables.round_lengths(),
            "strategies": _strategies_table(curves, rounds),
            "contours": paper_tables.flip_chances(),
            "model_choice": model_choice_table(runs, seed, workers),
            "numbers": pd.DataFrame(numbers),
        }
        for name, table in tables.items():
            write_frame(draft / f"{name}.csv", table)
        with style():
            figures = {
                "risk": paper_figures.risk(tables["risk"], tables["round_length"], paper_tables.THRESHOLD),
                "strategies": paper_figures.strategies(curves),
                "contours": paper_figures.contours(tables["contours"], paper_tables.flip_chance_at_threshold()),
                "model_choice": paper_figures.model_choice(tables["model_choice"]),
            }
            for name, figure in figures.items():
                (draft / f"{name}.png").write_bytes(rendered(figure, "png"))
    return Story(
        headline=f"The paper's four figures and their numbers are in {out}.",
        rows=[{**row, "ours": f"{row['ours']:.8g}"} for row in numbers],
        folder=Path(out),
        remarks=tuple(loop.finding for loop in loops.values()),
        results=tuple(loops.values()),
    )


def _closed_loops(runs: int, rounds: int, seed: int, workers: parallel.Workers) -> dict[str, ControlRuns]:
    """By their label. The one seed gives every strategy the same devices."""

    def run(strategy: str, risk: float | None = None) -> ControlRuns:
        return control(strategy, risk=risk, runs=runs, rounds=rounds, seed=seed, workers=workers)

    theirs = {strategy: run(strategy) for strategy in _PAPER_STRATEGIES}
    ours = {f"budget, risk {risk}": run("budget", risk) for risk in _RISK_BUDGETS}
    return theirs | ours


def _strategies_table(curves: Mapping[str, pd.DataFrame], rounds: int) -> pd.DataFrame:
    """All the strategies' curves, at rounds that are evenly spaced on a log scale."""
    table = pd.concat(curves, names=["strategy"]).reset_index(level=0)
    return table[table["round"].isin(np.geomspace(1, rounds, _ROUNDS_IN_TABLE).round())]
