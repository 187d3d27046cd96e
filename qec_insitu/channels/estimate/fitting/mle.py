"""Maximum likelihood for records."""

import dataclasses

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.checking.validation import Validation
from qec_insitu.channels.estimate.fitting.diagnosis import Diagnosis
from qec_insitu.channels.estimate.fitting.per_qubit import explore_qubits
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.channels.estimate.optimize.search import EQUALLY_GOOD, explore, scatter
from qec_insitu.channels.estimate.optimize.solution import Solution, solve
from qec_insitu.channels.estimate.results.details import FitDetails, blanked, cancelling_controls
from qec_insitu.channels.estimate.results.fit import Fit
from qec_insitu.channels.model.channels import Term

_SCATTERED = 32
_PROBES = 2
"""A syndrome that is impossible at so many arbitrary, valid points is taken to be impossible everywhere."""
_MOST_TWINS = 30
"""Each costs a pass over the data."""


def maximize(objective: CountsObjective) -> Solution:
    """Searches the whole space. Refuses data that the channel cannot give."""
    objective.check_possible(arbitrary_points(objective.space))
    if all(qubit is None for qubit in objective.space.qubit_of):
        return solve(objective, explore(objective))
    return _maximize_per_qubit(objective)


def arbitrary_points(space: ChannelSpace) -> Array:
    """[point, parameter]: one or two valid ones, with nothing special about them."""
    points = scatter(space, _SCATTERED)
    valid = points[space.valid(points)]
    return valid[:_PROBES] if len(valid) else np.zeros((1, len(space.names)))


def _maximize_per_qubit(objective: CountsObjective) -> Solution:
    space = objective.space
    search = explore_qubits(objective)
    solution = solve(objective, search.climb)
    if solution.undetermined.any():
        return solution
    twins = search.twins
    is_flip = space.is_probability & (np.array(space.terms) != Term.READOUT)
    if is_flip.any():
        # Flipping every qubit may be a logical operator, which no syndrome shows.
        complement = np.where(is_flip, 1 - solution.point, solution.point)
        twins = [complement, *twins]
    candidates = np.array(twins[:_MOST_TWINS]).reshape(-1, len(space.names))
    as_good = objective.log_likelihood(candidates) > solution.height - EQUALLY_GOOD
    return dataclasses.replace(solution, alternatives=candidates[as_good])


def as_fit(objective: CountsObjective, solution: Solution, diagnosis: Diagnosis, validation: Validation) -> Fit:
    space = objective.space
    details = FitDetails(
        names=space.names,
        values=solution.point,
        covariance=blanked(solution.covariance, solution.undetermined),
        bounds=space.bounds,
        remarks=diagnosis.remarks,
        families=space.families,
        objective=objective,
    )
    return Fit(
        details,
        method="mle",
        rounds=objective.counts.rounds,
        parameters=details.estimates(),
        identifiable=diagnosis.identifiable,
        alternatives=[_alternative(space, other, solution.point) for other in solution.alternatives],
        known=diagnosis.known,
        suggested=diagnosis.suggested,
        priors=space.prior_texts(stated_only=True),
        log_likelihood=solution.height,
        validation=validation,
        controls=cancelling_controls(space, solution.point),
    )


def _alternative(space: ChannelSpace, other: Array, best: Array) -> dict[str, float]:
    """By name. Among the many parameters of all qubits, only those that differ from the best."""
    values = space.named(other)
    if not space.per_qubit:
        return values
    best_values = space.named(best)
    return {name: value for name, value in values.items() if value != best_values[name]}
