"""Maximum likelihood for records."""

import dataclasses
import itertools

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.errors import listing
from qec_insitu.estimate.fitting.per_qubit import explore_qubits
from qec_insitu.estimate.optimize import design
from qec_insitu.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.estimate.optimize.objective import finite_differences
from qec_insitu.estimate.optimize.search import EQUALLY_GOOD, explore, scatter
from qec_insitu.estimate.optimize.uncertainty import Solution, generic, solve
from qec_insitu.estimate.results.fit import Fit, blanked, cancelling, estimates
from qec_insitu.files.columns import to_rows
from qec_insitu.model.channels import RATES
from qec_insitu.model.codes import error_syndromes
from qec_insitu.model.physics import has_pairs
from qec_insitu.model.settings import Settings

_KNOWN_SETTINGS = 20
_TWINS = 30


def maximize(objective: CountsObjective) -> Solution:
    space = objective.space
    probes = scatter(space, 32)
    objective.check_possible(probes[space.valid(probes)][:2] if space.valid(probes).any() else 0 * probes[:1])
    if not any(qubit is not None for qubit in space.qubit):
        return solve(objective, *explore(objective))
    points, heights, twins = explore_qubits(objective)
    solution = solve(objective, points, heights)
    twins = ([np.where(space.chances, 1 - solution.point, solution.point)] if space.chances.any() else []) + twins
    others = np.array(twins[:_TWINS]).reshape(-1, len(space.names))
    others = others[objective.log_likelihood(others) > solution.height - EQUALLY_GOOD]
    return solution if solution.undetermined.any() else dataclasses.replace(solution, alternatives=others)


def describe(objective: CountsObjective, solution: Solution) -> Fit:
    space, settings = objective.space, objective.counts.settings
    covariance, known, suggested = blanked(solution.covariance, solution.undetermined), [], []
    remarks: tuple[str, ...] = ()
    if solution.undetermined.any():
        shown = settings[:_KNOWN_SETTINGS]
        near = np.array([solution.point, generic(space, solution.point)])
        (wrong, _), (slope, generic_slope) = finite_differences(
            lambda x: _error_chance(objective, x, shown), near, space
        )
        stderr = np.sqrt(np.einsum("ks,kl,ls->s", slope, solution.covariance, slope))
        rows = to_rows({"setting": [shown.label(index) for index in range(len(shown))], "P": wrong, "stderr": stderr})
        # P is known only if it stays the same along every hidden direction.
        drift = abs(solution.hidden.T @ (generic_slope * space.scale[:, None])).sum(axis=0)
        known = list(itertools.compress(rows, (drift < 1e-4) & (stderr < 0.25)))
        # Rounds so long that everything has decayed would show nothing.
        decay = 8 * space.physics(solution.point[None])[0, :, RATES].sum(axis=1).max()
        tau = min(float(settings.tau[settings.tau > 0].min(initial=np.inf)), 1 / max(decay, 1e-300))
        tau = tau if tau < 1e100 else 1.0
        extra, hidden = design.choose(objective.likelihood, space, solution.point, tau, have=shown)
        suggested = to_rows(extra.columns()) if len(extra) else []
        remarks = (f"With this code, no control can reveal {'; '.join(hidden[:6])}.",) if hidden else ()
        if not suggested and not hidden:
            remarks = (f"More rounds are needed to determine {listing(np.array(space.names)[solution.undetermined])}.",)
    return Fit(
        method="mle",
        rounds=objective.counts.rounds,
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
        _objective=objective,
    )


def _error_chance(objective: CountsObjective, points: Array, settings: Settings) -> Array:
    """[point, setting]: the mean chance of an error that a stabilizer can see."""
    code = objective.likelihood.code
    errors = objective.likelihood.errors(objective.space.physics(points), settings)
    errors = errors[:, :, : errors.shape[2] - has_pairs(objective.space.channel)]
    return np.asarray((errors * error_syndromes(code).any(axis=2)).sum(axis=3).mean(axis=2))
