"""Starting points for a fit in which every qubit has its own parameters.

A search of all qubits at once is hopeless, but syndromes come close to showing each qubit's errors. So their expected
numbers are found first, and each qubit is then searched alone.
"""

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array, distinct
from qec_insitu.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.estimate.optimize.objective import Objective, finite_differences
from qec_insitu.estimate.optimize.search import climb, explore, maxima
from qec_insitu.estimate.optimize.space import ParameterSpace
from qec_insitu.model.codes import error_syndromes
from qec_insitu.model.qubit import pauli_errors
from qec_insitu.model.settings import Settings
from qec_insitu.parallel import spans


def explore_qubits(objective: CountsObjective) -> tuple[Array, Array, list[Array]]:
    """The ends of climbs and their heights, and points that differ from the best in one qubit's equal solutions."""
    space = objective.space
    point = np.where(space.turns, 0.1, 0.01) * space.scale
    errors = objective.likelihood.errors(space.physics(point[None]), objective.counts.settings)[0]
    for _ in range(20):  # Expectation-maximization, with every error probability free.
        expected = _expected_errors(objective, errors)
        errors, before = expected / expected.sum(axis=2, keepdims=True), errors
        if abs(errors - before).max() < 1e-4:
            break
    ends, heights, twins = [], [], []
    for folded in (True, False):
        rivals = []
        for qubit in range(objective.likelihood.code.qubits):
            alone = _OneQubit(objective, point, qubit, expected[:, qubit], folded)
            found = maxima(alone, *explore(alone, effort=0.5))
            point[alone.own] = found[0]
            rivals.append((alone.own, found[1:4]))
        (point,), (height,) = climb(objective, point[None])
        ends.append(point.copy())
        heights.append(height)
        twins.append([_with(point, own, other) for own, others in rivals for other in others])
        expected = _expected_errors(
            objective, objective.likelihood.errors(space.physics(point[None]), objective.counts.settings)[0]
        )
    best = int(heights[1] > heights[0] + 0.01)
    return ends[best][None], np.array([heights[best]]), twins[best]


def _with(point: Array, own: Array, values: Array) -> Array:
    changed = point.copy()
    changed[own] = values
    return changed


def _expected_errors(objective: CountsObjective, errors: Array) -> Array:
    """[setting, column, outcome]: how often each error happened, given the syndromes."""
    counts, total = objective.counts, np.zeros_like(errors)
    for rows in (slice(*span) for span in spans(0, len(counts.count), 2**13)):
        slopes = objective.likelihood.trellis.slopes(errors, counts.setting[rows], counts.syndromes[rows])
        weights = scipy.sparse.coo_array(
            (counts.count[rows], (counts.setting[rows], np.arange(len(slopes)))), (len(errors), len(slopes))
        )
        total += (weights @ slopes.reshape(len(slopes), -1)).reshape(errors.shape)
    return total * errors + 1e-300


class _OneQubit(Objective):
    """The likelihood of one qubit's errors, as if they had been seen, up to those that have the same syndrome.

    Syndromes alone hardly tell an error rate P from 1 − P. While `folded`, neither does this.
    """

    def __init__(self, objective: CountsObjective, point: Array, qubit: int, expected: Array, folded: bool) -> None:
        whole, settings = objective.space, objective.counts.settings
        self.own = np.array([q == qubit for q in whole.qubit])
        self._settings = Settings(settings.tau, settings.omega_c[:, [qubit % settings.omega_c.shape[1]]])
        self._terms = [term for term, own in zip(whole.terms, self.own, strict=True) if own]
        names = [name for name, own in zip(whole.names, self.own, strict=True) if own]
        priors = {name: prior for name, prior in zip(whole.names, whole.stated, strict=True) if prior}
        self.space = ParameterSpace(names, self._terms, priors, self._settings)
        self._physics, self._folded = whole.physics(point[None])[:, [qubit]], folded
        first, label = distinct(error_syndromes(objective.likelihood.code)[qubit])
        self._merge = np.eye(len(first))[label]
        self._observed = expected @ self._merge

    def _chances(self, points: Array) -> Array:
        physics = np.repeat(self._physics, len(points), axis=0)
        physics[:, 0, self._terms] = points
        errors = pauli_errors(physics, self._settings)[:, :, 0]
        if self._folded:
            errors = np.take_along_axis(errors, errors.argmax(axis=2)[..., None] ^ np.arange(4), axis=2)
        return np.maximum(errors @ self._merge, 1e-100)

    def log_likelihood(self, points: Array) -> Array:
        possible = points[:, self.space.chances].sum(axis=1) <= 1
        return np.where(possible, (np.log(self._chances(points)) * self._observed).sum(axis=(1, 2)), -np.inf)

    def slopes(self, points: Array) -> tuple[Array, Array]:
        chances, slope = finite_differences(self._chances, points, self.space)
        rounds, floor = self._observed.sum(axis=1, keepdims=True), np.maximum(chances, 1e-12)
        gradient = np.einsum("pkso,pso->pk", slope, (self._observed - rounds * chances) / floor)
        return gradient, np.einsum("pkso,plso->pkl", slope * (rounds / floor)[:, None], slope)
