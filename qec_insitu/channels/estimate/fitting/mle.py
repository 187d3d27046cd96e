"""Maximum likelihood for records."""

import dataclasses

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array, distinct
from qec_insitu.channels.estimate.optimize.objective import (
    TINY,
    CountsObjective,
    Derivatives,
    Objective,
    batches_of,
    finite_differences,
    gauss_newton,
)
from qec_insitu.channels.estimate.optimize.search import (
    EQUALLY_GOOD,
    LocalMaxima,
    distinct_maxima,
    maximize_globally,
    maximize_locally,
    scatter,
)
from qec_insitu.channels.estimate.optimize.solution import MleSolution, solve
from qec_insitu.channels.estimate.optimize.space import ChannelSpace, ParameterSpace
from qec_insitu.channels.model.channels import Term
from qec_insitu.channels.model.codes import error_syndromes
from qec_insitu.channels.model.qubit import pauli_errors
from qec_insitu.channels.model.settings import Settings

_SCATTERED = 32
_PROBES = 2
"""A syndrome that is impossible at this many arbitrary, valid points is taken to be impossible everywhere."""
_MOST_ALIASES = 30
"""Each costs a pass over the data."""


def maximum_likelihood(objective: CountsObjective) -> MleSolution:
    """Searches the whole space. Refuses data that the channel cannot give."""
    objective.check_possible(arbitrary_points(objective.space))
    if all(qubit is None for qubit in objective.space.qubit_of):
        return solve(objective, maximize_globally(objective))
    return _maximize_per_qubit(objective)


def arbitrary_points(space: ChannelSpace) -> Array:
    """[point, parameter]: one or two valid ones, with nothing special about them."""
    points = scatter(space, _SCATTERED)
    valid = points[space.valid(points)]
    return valid[:_PROBES] if len(valid) else np.zeros((1, len(space.names)))


# The search for a fit in which every qubit has its own parameters.
#
# A search of all qubits at once is hopeless, but syndromes come close to showing each qubit's errors. So their expected
# numbers are found first, each qubit is then searched alone, and a last maximization joins them.

# The first guess, in units of each parameter's scale: errors are rare, and none is impossible.
_FIRST_ROTATION = 0.1
_FIRST_RATE = 0.01

# The expected errors only choose where the joint maximization starts, so they need not be precise.
_MOST_ITERATIONS = 20
_SETTLED = 1e-4
_ROWS_PER_BATCH = 2**13

_EFFORT_PER_QUBIT = 0.5
_RIVALS_PER_QUBIT = 3
_CLEAR_GAIN = 0.01
"""In log-likelihood. The second pass must gain this much to replace the first."""

# Floors that keep a logarithm, and a quotient, finite.
_LEAST_PROBABILITY = 1e-100
_LEAST_DIVISOR = 1e-12


def _maximize_per_qubit(objective: CountsObjective) -> MleSolution:
    """Two passes: the first cannot tell an error rate P from 1 − P, and the second starts from it and can."""
    space = objective.space
    guess = np.where(space.is_rotation, _FIRST_ROTATION, _FIRST_RATE) * space.scale
    expected = _expected_errors_without_model(objective, _errors_at(objective, guess))
    best, aliases = _search_each_qubit(objective, guess, expected, folded=True)
    expected = _expected_errors(objective, _errors_at(objective, best.best_point))
    second, its_aliases = _search_each_qubit(objective, best.best_point, expected, folded=False)
    if second.best_log_likelihood > best.best_log_likelihood + _CLEAR_GAIN:
        best, aliases = second, its_aliases

    solution = solve(objective, best)
    if solution.undetermined.any():
        return solution
    is_flip = space.is_probability & (np.array(space.terms) != Term.READOUT)
    if is_flip.any():
        # Flipping every qubit may be a logical operator, which no syndrome shows.
        complement = np.where(is_flip, 1 - solution.point, solution.point)
        aliases = [complement, *aliases]
    candidates = np.array(aliases[:_MOST_ALIASES]).reshape(-1, len(space.names))
    as_good = objective.log_likelihood(candidates) > solution.log_likelihood - EQUALLY_GOOD
    return dataclasses.replace(solution, alternatives=candidates[as_good])


def _search_each_qubit(
    objective: CountsObjective, start: Array, expected: Array, *, folded: bool
) -> tuple[LocalMaxima, list[Array]]:
    """The joint maximum, and its copies with one qubit at a time moved to a solution as good for that qubit alone."""
    point = start.copy()
    rivals = []
    for qubit in range(objective.likelihood.code.qubits):
        alone = _OneQubit(objective, point, qubit, expected[:, qubit], folded)
        best, *others = distinct_maxima(alone, maximize_globally(alone, effort=_EFFORT_PER_QUBIT))
        point[alone.own] = best
        rivals += [(alone.own, other) for other in others[:_RIVALS_PER_QUBIT]]
    joint = maximize_locally(objective, point[None])
    aliases = np.tile(joint.best_point, (len(rivals), 1))
    for alias, (own, values) in zip(aliases, rivals, strict=True):
        alias[own] = values
    return joint, list(aliases)


def _errors_at(objective: CountsObjective, point: Array) -> Array:
    """[setting, column, outcome]: the error probabilities, as the trellis takes them."""
    physics = objective.space.physics(point[None])
    return np.asarray(objective.likelihood.errors(physics, objective.counts.settings)[0])


def _expected_errors_without_model(objective: CountsObjective, errors: Array) -> Array:
    """Expectation-maximization from `errors`, with every error probability free."""
    for _ in range(_MOST_ITERATIONS):
        expected = _expected_errors(objective, errors)
        improved = expected / expected.sum(axis=2, keepdims=True)
        if abs(improved - errors).max() < _SETTLED:
            break
        errors = improved
    return expected


def _expected_errors(objective: CountsObjective, errors: Array) -> Array:
    """[setting, column, outcome]: how often each error happened, given the syndromes.

    That is the error's probability, times the derivative of the log-likelihood by it.
    """
    counts = objective.counts
    total_gradient = np.zeros_like(errors)
    for rows in batches_of(len(counts.count), _ROWS_PER_BATCH):
        setting = counts.setting[rows]
        gradients = objective.likelihood.trellis.gradients(errors, setting, counts.syndromes[rows])
        places = (setting, np.arange(len(setting)))
        rounds = scipy.sparse.coo_array((counts.count[rows], places), (len(errors), len(setting)))  # [setting, row]
        total_gradient += (rounds @ gradients.reshape(len(setting), -1)).reshape(errors.shape)
    return total_gradient * errors + TINY


class _OneQubit(Objective):
    """The likelihood of one qubit's errors, as if they had been seen. Paulis that share a syndrome are one outcome.

    Syndromes alone hardly tell an error rate P from 1 − P. While `folded`, neither does this.

    Attributes:
        own: [parameter of the whole space]: which are this qubit's.
    """

    def __init__(self, objective: CountsObjective, point: Array, qubit: int, expected: Array, folded: bool) -> None:
        whole = objective.space
        settings = objective.counts.settings
        self.own = np.array([owner == qubit for owner in whole.qubit_of])
        places = np.flatnonzero(self.own)
        control = qubit % settings.omega_c.shape[1]
        self.space = ParameterSpace(
            names=[whole.names[place] for place in places],
            terms=[whole.terms[place] for place in places],
            priors={name: prior for name, prior in zip(whole.names, whole.stated_priors, strict=True) if prior},
            settings=Settings(settings.tau, settings.omega_c[:, [control]]),
        )
        self._physics = whole.physics(point[None])[:, [qubit]]
        self._folded = folded
        outcomes, outcome_of_pauli = distinct(error_syndromes(objective.likelihood.code)[qubit])
        self._merge = np.eye(len(outcomes))[outcome_of_pauli]  # [Pauli, outcome]
        self._observed = expected @ self._merge  # [setting, outcome]

    def log_likelihood(self, points: Array) -> Array:
        possible = points[:, self.space.is_probability].sum(axis=1) <= 1
        logs = (np.log(self._probabilities(points)) * self._observed).sum(axis=(1, 2))
        return np.where(possible, logs, -np.inf)

    def derivatives(self, points: Array) -> Derivatives:
        probabilities = finite_differences(self._probabilities, points, self.space)
        rounds = self._observed.sum(axis=1, keepdims=True)
        divisor = np.maximum(probabilities.value, _LEAST_DIVISOR)
        residual = (self._observed - rounds * probabilities.value) / divisor
        return gauss_newton(probabilities.jacobian, residual, rounds / divisor)

    def _probabilities(self, points: Array) -> Array:
        """[point, setting, outcome]."""
        physics = np.repeat(self._physics, len(points), axis=0)
        physics[:, 0, list(self.space.terms)] = points
        errors = pauli_errors(physics, self.space.settings)[:, :, 0]
        if self._folded:
            # Errors are counted from the likeliest Pauli. The product of two Paulis is the XOR of their numbers.
            likeliest = errors.argmax(axis=2)[..., None]
            errors = np.take_along_axis(errors, likeliest ^ np.arange(4), axis=2)
        return np.maximum(errors @ self._merge, _LEAST_PROBABILITY)
