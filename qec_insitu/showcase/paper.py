"""The data figures of Combes et al., "In-situ characterization of quantum devices with error correction" (2014)."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import expit

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.records.counts import Counts
from qec_insitu.errors import whole
from qec_insitu.estimate.fitting.compare import evidence_curve
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.priors import Uniform
from qec_insitu.feedback.runs import control
from qec_insitu.feedback.strategies import PAPER_TAU
from qec_insitu.files.columns import write_frame
from qec_insitu.files.outputs import PathLike, new_folder
from qec_insitu.model.channels import BitFlip, Flips, PairFlips
from qec_insitu.model.codes import Code, all_syndromes
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.qubit import pauli_errors
from qec_insitu.model.risk import risk
from qec_insitu.model.settings import Settings
from qec_insitu.planning.rounds import longest_round, risk_at
from qec_insitu.report.style import rendered, style
from qec_insitu.showcase import paper_figures
from qec_insitu.showcase.story import Story

_THREE, _GAMMA, _THRESHOLD = Code.repetition(3), 0.01, 0.05
_STRATEGIES = (
    ("none", None),
    ("unitary", None),
    ("tau", None),
    ("unitary_tau", None),
    ("budget", 0.0025),
    ("budget", 0.0008),
)
_CHECKPOINTS = np.array([1, 2, 5, 10, 20, 30, 50, 70, 100, 150, 200, 300, 400, 500, 700, 1000])
_SPACE = ChannelSpace(BitFlip(), 3, Settings.one(1.0))


def paper(
    out: PathLike, *, runs: int = 100, rounds: int = 10_000, seed: int = 0, workers: parallel.Workers = 1
) -> Story:
    """Draws each figure as PNG, with its numbers beside it as CSV. The defaults are the paper's own run counts."""
    seed, runs = parallel.root_seed(seed), whole("runs", runs)
    with new_folder(out) as draft:
        loops = {
            name + (f", risk {budget}" if budget else ""): control(
                name, risk=budget, runs=runs, rounds=rounds, seed=seed, workers=workers
            )
            for name, budget in _STRATEGIES
        }
        curves = pd.concat({name: loop.to_frame() for name, loop in loops.items()}, names=["strategy"]).reset_index(
            level=0
        )
        tables = {
            "risk": _risks(),
            "round_length": _round_lengths(),
            "strategies": curves[curves["round"].isin(np.geomspace(1, rounds, 200).round())],
            "contours": _flip_chances(),
            "model_choice": _model_choice(runs, seed, workers),
            "numbers": pd.DataFrame(numbers := _numbers()),
        }
        figures: dict[str, tuple[Callable[..., None], tuple[Any, ...], tuple[float, float]]] = {
            "risk": (paper_figures.risk, (tables["risk"], tables["round_length"], _THRESHOLD), (10, 4)),
            "strategies": (paper_figures.strategies, (loops,), (12, 9.5)),
            "contours": (paper_figures.contours, (tables["contours"], numbers[0]["ours"]), (12, 4)),
            "model_choice": (paper_figures.model_choice, (tables["model_choice"],), (10, 3.8)),
        }
        for name, table in tables.items():
            write_frame(draft / f"{name}.csv", table)
        for name, (draw, data, size) in figures.items():
            with style():
                draw(figure := Figure(figsize=size), *data)
                (draft / f"{name}.png").write_bytes(rendered(figure, "png"))
    rows = [{**row, "ours": f"{row['ours']:.8g}"} for row in numbers]
    remarks = tuple(loop.finding for loop in loops.values())
    return Story(
        f"The paper's four figures and their numbers are in {out}.", rows, Path(out), remarks, tuple(loops.values())
    )


def _physics(omega: Any, gamma: Any = _GAMMA) -> Array:
    return _SPACE.physics(np.column_stack(np.broadcast_arrays(np.ravel(omega), np.ravel(gamma))))


def _longest(omega: float, code: Code = _THREE) -> float:
    return longest_round(code, _physics(omega)[0], _THRESHOLD)


def _risks() -> pd.DataFrame:
    tau = np.geomspace(0.05, 20, 400)
    return pd.concat(
        pd.DataFrame(
            {"qubits": n, "omega": omega, "tau": tau, "risk": risk_at(Code.repetition(n), _physics(omega)[0], tau)}
        )
        for n in (3, 5)
        for omega in (0, 0.5, 1, 2)
    )


def _round_lengths() -> pd.DataFrame:
    rows = [(n, omega, _longest(omega, Code.repetition(n))) for n in (3, 5) for omega in np.linspace(0, 2, 41)]
    table = pd.DataFrame(rows, columns=["qubits", "omega", "longest_tau"])
    return table.assign(gain=table.groupby("qubits")["longest_tau"].transform("first") / table["longest_tau"])


def _flip_chances() -> pd.DataFrame:
    omega, gamma = (mesh.ravel() for mesh in np.meshgrid(np.linspace(0, 1.5, 76), np.linspace(0, 0.03, 31)))
    settings = Settings.from_columns({"tau": [PAPER_TAU, PAPER_TAU, 2 * _longest(1)], "omega_c": [0, 0.75, 0.75]}, 3)
    chances = pauli_errors(_physics(omega, gamma), settings)[:, :, 0, 1].T
    return pd.concat(
        pd.DataFrame({"tau": tau, "omega_c": omega_c, "omega": omega, "gamma": gamma, "P": chance})
        for tau, omega_c, chance in zip(*settings.columns().values(), chances, strict=True)
    )


def _model_choice(runs: int, seed: int, workers: parallel.Workers) -> pd.DataFrame:
    tables = []
    for truth in (0, 1):
        tasks = ((truth, parallel.chunk_seed(seed, truth, run)) for run in range(runs))
        median, q1, q3 = np.quantile(
            list(parallel.run(true_model_probability, tasks, workers)), [0.5, 0.25, 0.75], axis=0
        )
        tables.append(
            pd.DataFrame(
                {"truth": ("flips", "pairflips")[truth], "rounds": _CHECKPOINTS, "median": median, "q1": q1, "q3": q3}
            )
        )
    return pd.concat(tables)


def true_model_probability(truth: int, seed: int) -> Array:
    """At each checkpoint, for one device drawn from the prior of `flips` (0) or of `pairflips` (1)."""
    rng, setting = np.random.default_rng(seed), Settings.one(1.0)
    models = [
        (
            Likelihood(_THREE, channel),
            ChannelSpace(channel, 3, setting, dict.fromkeys(channel.parameters, Uniform(0, 0.1))),
        )
        for channel in (Flips(), PairFlips())
    ]
    likelihood, space = models[truth]
    chances = likelihood.table(space.physics(space.draw(1, rng)), setting)[0, 0]
    counts = rng.multinomial(np.diff(_CHECKPOINTS, prepend=0), chances / chances.sum())
    windows = [Counts.of(setting, np.zeros(4, int), all_syndromes(2), count) for count in counts]
    evidence = [evidence_curve(*model, windows, 2000, rng) for model in models]
    return np.asarray(expit(evidence[truth] - evidence[1 - truth]))


def _numbers() -> list[dict[str, Any]]:
    """Each number that the paper prints, beside ours."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    prior = _physics(*np.meshgrid(1 + 0.1 * nodes, _GAMMA + 0.001 * nodes))
    weight = np.outer(weights, weights).ravel() / (2 * np.pi)

    def mean_risk(tau: float) -> float:
        return float(weight @ risk(_THREE, prior, Settings.one(tau))[:, 0])

    def flip(physics: Array, tau: float) -> Array:
        return pauli_errors(physics, Settings.one(tau))[:, 0, 0, 1]

    rows = [
        ("P at a risk of 0.05", "0.135", flip(_physics(1), _longest(1))[0]),
        ("longest round at omega = 0", "7.89", _longest(0)),
        ("longest round at omega = 1", "0.722", _longest(1)),
        (
            "round at which the prior's mean risk is 0.05",
            "0.718",
            brentq(lambda tau: mean_risk(tau) - _THRESHOLD, 0.5, 1),
        ),
        ("the prior's mean risk at tau = 0.718", "0.05", mean_risk(PAPER_TAU)),
        ("the prior's mean P at tau = 0.718", "0.133", weight @ flip(prior, PAPER_TAU)),
        ("rounds until an uncorrectable error", "10", 1 / mean_risk(PAPER_TAU)),
    ]
    return [{"quantity": quantity, "paper": printed, "ours": float(ours)} for quantity, printed, ours in rows]
