"""The data figures of Combes et al., "In-situ characterization of quantum devices with error correction" (2014)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.fitting.compare import evidence_curve
from qec_insitu.channels.estimate.optimize.priors import Uniform
from qec_insitu.channels.estimate.optimize.space import space_before_data
from qec_insitu.channels.feedback.runs import ControlRuns, control
from qec_insitu.channels.feedback.strategies import GAMMA_PRIOR, OMEGA_PRIOR, PAPER_TAU
from qec_insitu.channels.model.channels import BitFlip, Flips, PairFlips
from qec_insitu.channels.model.codes import PAULI_X, Code, all_syndromes
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.qubit import pauli_errors
from qec_insitu.channels.model.risk import risk
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.planning.rounds import longest_round, risk_at
from qec_insitu.channels.records.counts import Counts
from qec_insitu.errors import whole
from qec_insitu.files.columns import write_frame
from qec_insitu.files.outputs import PathLike, new_folder
from qec_insitu.report.style import rendered, style
from qec_insitu.showcase import paper_figures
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
        numbers = _printed_numbers()
        tables = {
            "risk": _risks(),
            "round_length": _round_lengths(),
            "strategies": _strategies_table(curves, rounds),
            "contours": _flip_probabilities(),
            "model_choice": _model_choice_table(runs, seed, workers),
            "numbers": pd.DataFrame(numbers),
        }
        for name, table in tables.items():
            write_frame(draft / f"{name}.csv", table)
        with style():
            figures = {
                "risk": paper_figures.risk(tables["risk"], tables["round_length"], _THRESHOLD),
                "strategies": paper_figures.strategies(curves),
                "contours": paper_figures.contours(tables["contours"], _flip_probability_at_threshold()),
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


# The paper's numbers that need no sampling. The ranges are those of the figures' axes.

# The paper's setting.
_THREE_QUBITS = Code.repetition(3)
_THRESHOLD = 0.05
"""The risk that a round may have."""

_CODE_LENGTHS = (3, 5)
_PARTIAL_CONTROL = 0.75
"""The counter-rotation in the figure of contours."""
_QUADRATURE_NODES = 21
_SPACE = space_before_data(BitFlip(), _THREE_QUBITS.qubits)


def _risks() -> pd.DataFrame:
    """The risk against the round's length."""
    tau = np.geomspace(0.05, 20, 400)
    curves = []
    for qubits in _CODE_LENGTHS:
        for omega in (0, 0.5, 1, 2):
            (physics,) = _physics(omega)
            curve = risk_at(Code.repetition(qubits), physics, tau)
            curves.append(pd.DataFrame({"qubits": qubits, "omega": omega, "tau": tau, "risk": curve}))
    return pd.concat(curves)


def _round_lengths() -> pd.DataFrame:
    """The longest round against ω, and as `gain` how many times longer it is at ω = 0."""
    rows = [
        (qubits, omega, _longest(omega, Code.repetition(qubits)))
        for qubits in _CODE_LENGTHS
        for omega in np.linspace(0, 2, 41)
    ]
    table = pd.DataFrame(rows, columns=["qubits", "omega", "longest_tau"])
    without_rotation = table.groupby("qubits")["longest_tau"].transform("first")
    return table.assign(gain=without_rotation / table["longest_tau"])


def _flip_probabilities() -> pd.DataFrame:
    """P over ω and γ: with no control, with a counter-rotation, and with that and a longer round."""
    omega, gamma = (mesh.ravel() for mesh in np.meshgrid(np.linspace(0, 1.5, 76), np.linspace(0, 0.03, 31)))
    physics = _physics(omega, gamma)
    settings = [(PAPER_TAU, 0.0), (PAPER_TAU, _PARTIAL_CONTROL), (2 * _longest(1), _PARTIAL_CONTROL)]
    grids = []
    for tau, omega_c in settings:
        probability = _flip_probability(physics, tau, omega_c)
        grids.append(pd.DataFrame({"tau": tau, "omega_c": omega_c, "omega": omega, "gamma": gamma, "P": probability}))
    return pd.concat(grids)


def _flip_probability_at_threshold() -> float:
    """The P at which three qubits have the risk `_THRESHOLD`."""
    return float(_flip_probability(_physics(1), _longest(1))[0])


def _printed_numbers() -> list[dict[str, Any]]:
    """Each number that the paper prints, beside ours."""
    # Means over the prior, by Gauss–Hermite quadrature in both parameters.
    nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    omega, gamma = np.meshgrid(OMEGA_PRIOR.mean + OMEGA_PRIOR.sd * nodes, GAMMA_PRIOR.mean + GAMMA_PRIOR.sd * nodes)
    prior = _physics(omega, gamma)
    weight = np.outer(weights, weights).ravel() / (2 * np.pi)

    def mean_risk(tau: float) -> float:
        return float(weight @ risk(_THREE_QUBITS, prior, Settings.one(tau))[:, 0])

    longest_on_average = brentq(lambda tau: mean_risk(tau) - _THRESHOLD, 0.5, 1)
    rows = [
        ("P at a risk of 0.05", "0.135", _flip_probability_at_threshold()),
        ("longest round at omega = 0", "7.89", _longest(0)),
        ("longest round at omega = 1", "0.722", _longest(1)),
        ("round at which the prior's mean risk is 0.05", "0.718", longest_on_average),
        ("the prior's mean risk at tau = 0.718", "0.05", mean_risk(PAPER_TAU)),
        ("the prior's mean P at tau = 0.718", "0.133", weight @ _flip_probability(prior, PAPER_TAU)),
        ("rounds until an uncorrectable error", "10", 1 / mean_risk(PAPER_TAU)),
    ]
    return [{"quantity": quantity, "paper": printed, "ours": float(ours)} for quantity, printed, ours in rows]


def _physics(omega: float | Array, gamma: float | Array = GAMMA_PRIOR.mean) -> Array:
    """[model, qubit, Term], with a model for each pair of values."""
    return _SPACE.physics(np.column_stack(np.broadcast_arrays(np.ravel(omega), np.ravel(gamma))))


def _flip_probability(physics: Array, tau: float, omega_c: float = 0.0) -> Array:
    """[model]."""
    return pauli_errors(physics, Settings.one(tau, omega_c))[:, 0, 0, PAULI_X]


def _longest(omega: float, code: Code = _THREE_QUBITS) -> float:
    (physics,) = _physics(omega)
    return longest_round(code, physics, _THRESHOLD)


# The paper's test of model choice: how soon syndromes show whether qubits flip alone or in pairs too.

_RIVALS = (Flips(), PairFlips())
_PRIOR = Uniform(0, 0.1)
_CHECKPOINTS = np.array([1, 2, 5, 10, 20, 30, 50, 70, 100, 150, 200, 300, 400, 500, 700, 1000])
"""The numbers of rounds after which the models are weighed."""
_PARTICLES = 2000


def _model_choice_table(runs: int, seed: int, workers: parallel.Workers) -> pd.DataFrame:
    """With each rival as the truth: the median and the quartiles of its probability over the devices."""
    tables = []
    for truth, channel in enumerate(_RIVALS):
        tasks = ((truth, parallel.chunk_seed(seed, truth, run)) for run in range(runs))
        probabilities = list(parallel.run(true_model_probability, tasks, workers))
        median, q1, q3 = np.quantile(probabilities, [0.5, 0.25, 0.75], axis=0)
        columns = {"truth": channel.name, "rounds": _CHECKPOINTS, "median": median, "q1": q1, "q3": q3}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def true_model_probability(truth: int, seed: int) -> Array:
    """[checkpoint], for one device drawn from the prior of `flips` (0) or of `pairflips` (1)."""
    rng = np.random.default_rng(seed)
    likelihoods = [Likelihood(_THREE_QUBITS, channel) for channel in _RIVALS]
    spaces = [space_before_data(each, _THREE_QUBITS.qubits, dict.fromkeys(each.parameters, _PRIOR)) for each in _RIVALS]

    setting = Settings.one(1.0)
    physics = spaces[truth].physics(spaces[truth].draw(1, rng))
    table = likelihoods[truth].table(physics, setting)[0, 0]
    by_window = rng.multinomial(np.diff(_CHECKPOINTS, prepend=0), table / table.sum())
    syndromes = all_syndromes(len(_THREE_QUBITS.stabilizers))
    windows = [Counts.of(setting, np.zeros(len(syndromes), int), syndromes, count) for count in by_window]

    log_evidence = [evidence_curve(*model, windows, _PARTICLES, rng) for model in zip(likelihoods, spaces, strict=True)]
    return np.asarray(expit(log_evidence[truth] - log_evidence[1 - truth]))
