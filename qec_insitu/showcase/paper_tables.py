"""The paper's numbers that need no sampling. The ranges are those of the figures' axes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.priors import Normal
from qec_insitu.channels.estimate.optimize.time_unit import space_before_data
from qec_insitu.channels.feedback.strategies import PAPER_TAU
from qec_insitu.channels.model.channels import BitFlip
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.qubit import pauli_errors
from qec_insitu.channels.model.risk import risk
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.planning.rounds import longest_round, risk_at

# The paper's setting.
THREE_QUBITS = Code.repetition(3)
OMEGA_PRIOR = Normal(1, 0.1)
GAMMA_PRIOR = Normal(0.01, 0.001)
THRESHOLD = 0.05
"""The risk that a round may have."""

_CODE_LENGTHS = (3, 5)
_PARTIAL_CONTROL = 0.75
"""The counter-rotation in the figure of contours."""
_QUADRATURE_NODES = 21
_PAULI_X = 1
_SPACE = space_before_data(BitFlip(), THREE_QUBITS.qubits)


def risks() -> pd.DataFrame:
    """The risk against the round's length."""
    tau = np.geomspace(0.05, 20, 400)
    curves = []
    for qubits in _CODE_LENGTHS:
        for omega in (0, 0.5, 1, 2):
            (physics,) = _physics(omega)
            curve = risk_at(Code.repetition(qubits), physics, tau)
            curves.append(pd.DataFrame({"qubits": qubits, "omega": omega, "tau": tau, "risk": curve}))
    return pd.concat(curves)


def round_lengths() -> pd.DataFrame:
    """The longest round against ω, and as `gain` how many times longer it is at ω = 0."""
    rows = [
        (qubits, omega, _longest(omega, Code.repetition(qubits)))
        for qubits in _CODE_LENGTHS
        for omega in np.linspace(0, 2, 41)
    ]
    table = pd.DataFrame(rows, columns=["qubits", "omega", "longest_tau"])
    without_rotation = table.groupby("qubits")["longest_tau"].transform("first")
    return table.assign(gain=without_rotation / table["longest_tau"])


def flip_chances() -> pd.DataFrame:
    """P over ω and γ: with no control, with a counter-rotation, and with that and a longer round."""
    omega, gamma = (mesh.ravel() for mesh in np.meshgrid(np.linspace(0, 1.5, 76), np.linspace(0, 0.03, 31)))
    physics = _physics(omega, gamma)
    settings = [(PAPER_TAU, 0.0), (PAPER_TAU, _PARTIAL_CONTROL), (2 * _longest(1), _PARTIAL_CONTROL)]
    grids = []
    for tau, omega_c in settings:
        chance = _flip_chance(physics, tau, omega_c)
        grids.append(pd.DataFrame({"tau": tau, "omega_c": omega_c, "omega": omega, "gamma": gamma, "P": chance}))
    return pd.concat(grids)


def flip_chance_at_threshold() -> float:
    """The P at which three qubits have the risk `THRESHOLD`."""
    return float(_flip_chance(_physics(1), _longest(1))[0])


def printed_numbers() -> list[dict[str, Any]]:
    """Each number that the paper prints, beside ours."""
    # Means over the prior, by Gauss–Hermite quadrature in both parameters.
    nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    omega, gamma = np.meshgrid(OMEGA_PRIOR.mean + OMEGA_PRIOR.sd * nodes, GAMMA_PRIOR.mean + GAMMA_PRIOR.sd * nodes)
    prior = _physics(omega, gamma)
    weight = np.outer(weights, weights).ravel() / (2 * np.pi)

    def mean_risk(tau: float) -> float:
        return float(weight @ risk(THREE_QUBITS, prior, Settings.one(tau))[:, 0])

    longest_on_average = brentq(lambda tau: mean_risk(tau) - THRESHOLD, 0.5, 1)
    rows = [
        ("P at a risk of 0.05", "0.135", flip_chance_at_threshold()),
        ("longest round at omega = 0", "7.89", _longest(0)),
        ("longest round at omega = 1", "0.722", _longest(1)),
        ("round at which the prior's mean risk is 0.05", "0.718", longest_on_average),
        ("the prior's mean risk at tau = 0.718", "0.05", mean_risk(PAPER_TAU)),
        ("the prior's mean P at tau = 0.718", "0.133", weight @ _flip_chance(prior, PAPER_TAU)),
        ("rounds until an uncorrectable error", "10", 1 / mean_risk(PAPER_TAU)),
    ]
    return [{"quantity": quantity, "paper": printed, "ours": float(ours)} for quantity, printed, ours in rows]


def _physics(omega: float | Array, gamma: float | Array = GAMMA_PRIOR.mean) -> Array:
    """[model, qubit, Term], with a model for each pair of values."""
    return _SPACE.physics(np.column_stack(np.broadcast_arrays(np.ravel(omega), np.ravel(gamma))))


def _flip_chance(physics: Array, tau: float, omega_c: float = 0.0) -> Array:
    """[model]."""
    return pauli_errors(physics, Settings.one(tau, omega_c))[:, 0, 0, _PAULI_X]


def _longest(omega: float, code: Code = THREE_QUBITS) -> float:
    (physics,) = _physics(omega)
    return longest_round(code, physics, THRESHOLD)
