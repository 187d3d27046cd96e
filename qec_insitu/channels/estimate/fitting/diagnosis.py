"""Where records leave parameters undetermined: what they do show, and which settings would show the rest."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.channels.estimate.optimize.design import choose_settings
from qec_insitu.channels.estimate.optimize.objective import TINY, finite_differences
from qec_insitu.channels.estimate.optimize.ridges import generic_point
from qec_insitu.channels.estimate.optimize.solution import Solution
from qec_insitu.channels.model.channels import RATES
from qec_insitu.channels.model.codes import error_syndromes
from qec_insitu.channels.model.qubit import pauli_errors
from qec_insitu.channels.model.settings import Settings
from qec_insitu.errors import listing
from qec_insitu.files.columns import to_rows

_MOST_SETTINGS = 20
"""Only the first so many are examined, since a feedback loop leaves a setting for every round."""
_MOST_HIDDEN_NAMED = 6

_STEADY = 1e-4
"""A probability that changes by less over a whole scale along the hidden directions stays the same along them."""
_USELESS_STDERR = 0.25
"""With such an error, a probability's 95% interval is as wide as its whole range."""

_MOST_DECAY = 1 / 8
"""The γτ of a suggested round, so that twice its length still leaves exp(−4γτ) = 1/e of a qubit's state."""
_ENDLESS = 1e100


class Diagnosis(NamedTuple):
    """What a `Fit` says of the parameters that are left open."""

    identifiable: bool
    known: Sequence[Mapping[str, Any]]
    suggested: Sequence[Mapping[str, float]]
    remarks: tuple[str, ...]


def diagnose(objective: CountsObjective, solution: Solution) -> Diagnosis:
    if not solution.undetermined.any():
        return Diagnosis(identifiable=True, known=[], suggested=[], remarks=())
    space = objective.space
    settings = objective.counts.settings[:_MOST_SETTINGS]
    known = _known_error_chances(objective, solution, settings)
    tau = _informative_length(objective, solution.point)
    design = choose_settings(objective.likelihood, space, solution.point, tau, have=settings)
    suggested = to_rows(design.settings.columns()) if len(design.settings) else []
    remarks = []
    if design.hidden:
        remarks.append(f"With this code, no control can reveal {'; '.join(design.hidden[:_MOST_HIDDEN_NAMED])}.")
    elif not suggested:
        remarks.append(f"More rounds are needed to determine {listing(np.array(space.names)[solution.undetermined])}.")
    return Diagnosis(identifiable=False, known=known, suggested=suggested, remarks=tuple(remarks))


def _known_error_chances(objective: CountsObjective, solution: Solution, settings: Settings) -> list[dict[str, Any]]:
    """The error probability P at each setting, where it stays the same along every hidden direction."""
    space = objective.space
    points = np.array([solution.point, generic_point(space, solution.point)])
    derivatives = finite_differences(partial(_error_chance, objective, settings), points, space)
    chance, _ = derivatives.value
    slope, generic_slope = derivatives.slope  # Each is [parameter, setting].
    stderr = np.sqrt(np.einsum("ks,kl,ls->s", slope, solution.covariance, slope))
    change_along_hidden = abs(solution.hidden.T @ (generic_slope * space.scale[:, None])).sum(axis=0)
    is_known = (change_along_hidden < _STEADY) & (stderr < _USELESS_STDERR)
    return [
        {"setting": settings.label(index), "P": chance[index], "stderr": stderr[index]}
        for index in np.flatnonzero(is_known).tolist()
    ]


def _error_chance(objective: CountsObjective, settings: Settings, points: Array) -> Array:
    """[point, setting]: the mean chance of a qubit's error that a stabilizer can see."""
    errors = pauli_errors(objective.space.physics(points), settings)
    visible = error_syndromes(objective.likelihood.code).any(axis=2)  # [qubit, Pauli]
    return np.asarray((errors * visible).sum(axis=3).mean(axis=2))


def _informative_length(objective: CountsObjective, point: Array) -> float:
    """The shortest round so far, or less: rounds so long that everything has decayed would show nothing."""
    lengths = objective.counts.settings.tau
    shortest = float(lengths[lengths > 0].min(initial=np.inf))
    fastest_decay = objective.space.physics_at(point)[:, RATES].sum(axis=1).max()
    tau = min(shortest, _MOST_DECAY / max(fastest_decay, TINY))
    return tau if tau < _ENDLESS else 1.0
