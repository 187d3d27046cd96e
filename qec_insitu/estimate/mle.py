"""Maximum likelihood for records."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.records.controls import as_controls
from qec_insitu.errors import listing
from qec_insitu.estimate import design
from qec_insitu.estimate.fitted import Fit, blanked, estimates
from qec_insitu.estimate.problem import Problem, differences
from qec_insitu.estimate.qubit_search import explore_qubits
from qec_insitu.estimate.search import EQUALLY_GOOD, explore, scatter
from qec_insitu.estimate.solution import Solution, generic, solve
from qec_insitu.estimate.unknowns import Unknowns
from qec_insitu.files.columns import to_rows
from qec_insitu.model.channels import RATES, TURNS
from qec_insitu.model.settings import Settings

_KNOWN_SETTINGS = 20
_TWINS = 30


def maximize(problem: Problem) -> Solution:
    space = problem.space
    probes = scatter(space, 32)
    problem.check_possible(probes[space.valid(probes)][:2] if space.valid(probes).any() else 0 * probes[:1])
    if not any(qubit is not None for qubit in space.qubit):
        return solve(problem, *explore(problem))
    points, heights, twins = explore_qubits(problem)
    solution = solve(problem, points, heights)
    twins = ([np.where(space.chances, 1 - solution.point, solution.point)] if space.chances.any() else []) + twins
    others = np.array(twins[:_TWINS]).reshape(-1, len(space.names))
    others = others[problem.log_likelihood(others) > solution.height - EQUALLY_GOOD]
    return solution if solution.undetermined.any() else dataclasses.replace(solution, alternatives=others)


def describe(problem: Problem, solution: Solution) -> Fit:
    space, settings = problem.space, problem.counts.settings
    covariance, known, suggested = blanked(solution.covariance, solution.undetermined), [], []
    remarks: tuple[str, ...] = ()
    if solution.undetermined.any():
        shown = settings[:_KNOWN_SETTINGS]
        near = np.array([solution.point, generic(space, solution.point)])
        (wrong, _), (slope, generic_slope) = differences(lambda x: _error_chance(problem, x, shown), near, space)
        stderr = np.sqrt(np.einsum("ks,kl,ls->s", slope, solution.covariance, slope))
        rows = to_rows({"setting": [shown.label(index) for index in range(len(shown))], "P": wrong, "stderr": stderr})
        # P is known only if it stays the same along every hidden direction.
        drift = abs(solution.hidden.T @ (generic_slope * space.scale[:, None])).sum(axis=0)
        known = list(itertools.compress(rows, (drift < 1e-4) & (stderr < 0.25)))
        # Rounds so long that everything has decayed would show nothing.
        decay = 8 * space.physics(solution.point[None])[0, :, RATES].sum(axis=1).max()
        tau = min(float(settings.tau[settings.tau > 0].min(initial=np.inf)), 1 / max(decay, 1e-300))
        tau = tau if tau < 1e100 else 1.0
        extra, hidden = design.choose(problem.likelihood, space, solution.point, tau, have=shown)
        suggested = to_rows(extra.columns()) if len(extra) else []
        remarks = (f"With this code, no control can reveal {'; '.join(hidden[:6])}.",) if hidden else ()
        if not suggested and not hidden:
            remarks = (f"More rounds are needed to determine {listing(np.array(space.names)[solution.undetermined])}.",)
    return Fit(
        method="mle",
        rounds=problem.counts.rounds,
        parameters=estimates(space.names, solution.point, covariance),
        identifiable=not solution.undetermined.any(),
        alternatives=[
            {
                n: v
                for n, v, old in zip(space.names, other.tolist(), solution.point, strict=True)
                if v != old or not space.per_qubit
            }
            for other in solution.alternatives
        ],
        known=known,
        suggested=suggested,
        priors=space.described(space.stated),
        log_likelihood=solution.height,
        controls=cancelling(space, solution.point),
        _covariance=covariance,
        _bounds=(space.low, space.high),
        _remarks=remarks,
        _surface=problem,
    )


def _error_chance(problem: Problem, points: Array, settings: Settings) -> Array:
    """[point, setting]: the mean chance of an error that a stabilizer can see."""
    code = problem.likelihood.code
    errors = problem.likelihood.errors(problem.space.physics(points), settings)
    errors = errors[:, :, : errors.shape[2] - problem.space.channel._paired]
    return np.asarray((errors * code._syndromes.any(axis=2)).sum(axis=3).mean(axis=2))


def cancelling(space: Unknowns, point: Array) -> dict[str, Any]:
    rotation = space.physics(point[None])[..., TURNS]
    return as_controls(Settings(np.full(1, np.nan), rotation), range(rotation.shape[1]))
