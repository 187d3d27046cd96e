"""A rotation rate against time, from ordered records: a random walk, smoothed with the data on both sides."""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.records.counts import Counts
from qec_insitu.estimate.checking.goodness import FEW_ROUNDS, Validation, goodness
from qec_insitu.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.estimate.optimize.objective import Objective
from qec_insitu.estimate.optimize.search import EQUALLY_GOOD, climb
from qec_insitu.estimate.optimize.space import ParameterSpace
from qec_insitu.estimate.results.fit import Fit, cancelling, estimates
from qec_insitu.model.channels import Term
from qec_insitu.model.settings import Settings

WINDOWS = 100


class _Walk(Objective):
    """The likelihood with each window's own rotation, times the walk's prior. A point is the path, then the rest."""

    def __init__(self, steady: CountsObjective, windows: Sequence[Counts], times: Array) -> None:
        self._inner = inner = steady.space
        self._window = np.repeat(np.arange(len(windows)), [len(counts.settings) for counts in windows])
        self._counts = Counts.stacked(windows)
        self._objective = CountsObjective(steady.likelihood, inner, self._counts)
        turns, still = np.flatnonzero(inner.turns), np.flatnonzero(~inner.turns)
        self.source = np.concatenate([np.tile(turns, len(windows)), still])
        """The steady parameter behind each of ours."""
        self.place = np.empty((len(windows), len(inner.names)), int)
        """[window, steady parameter]: the reverse."""
        self.place[:, turns] = np.arange(len(windows) * len(turns)).reshape(len(windows), -1)
        self.place[:, still] = len(windows) * len(turns) + np.arange(len(still))
        self.space = ParameterSpace(
            [inner.names[k] for k in self.source], [inner.terms[k] for k in self.source], None, inner.settings
        )
        steps = np.kron(np.diff(np.eye(len(windows)), axis=0) / np.sqrt(np.diff(times))[:, None], np.eye(len(turns)))
        self.steps = np.pad(steps, ((0, 0), (0, len(still))))
        self.sd = 1.0

    def _at(self, point: Array) -> tuple[CountsObjective, Array]:
        """Moving a window's rotation is moving its controls the other way."""
        inner, values, moved = self._inner, point[self.place], copy.copy(self._objective)
        shift = np.zeros((len(values), 3))
        shift[:, [term - Term.TURN_X for term in inner.terms if term.is_rotation]] = (values - values[0])[
            :, inner.turns
        ]
        settings = moved.counts.settings
        shifted = Settings(settings.tau, settings.omega_c - shift[self._window, None])
        moved.counts = replace(moved.counts, settings=shifted)
        return moved, values[:1]

    def validation(self, point: Array, fitted: int) -> Validation:
        objective, first = self._at(point)
        counts = replace(self._counts, settings=objective.counts.settings)
        # The path follows the rounds' own luck, so pooling them by its error rate would sort them by that luck.
        ample = counts.per_setting.min() >= FEW_ROUNDS
        return goodness(
            objective.likelihood, self._inner.physics(first)[0], counts, fitted=fitted if ample else 0, in_order=True
        )

    def log_likelihood(self, points: Array) -> Array:
        data = [objective.log_likelihood(first)[0] for objective, first in map(self._at, points)]
        return np.asarray(data - ((points @ self.steps.T / self.sd) ** 2).sum(axis=1) / 2)

    def slopes(self, points: Array) -> tuple[Array, Array]:
        stiffness = self.steps.T @ self.steps / self.sd**2
        gradient = -points @ stiffness
        information = np.repeat(stiffness[None], len(points), axis=0)
        for index, (objective, first) in enumerate(map(self._at, points)):
            for (slope,), (residual,), (weight,), setting in objective.cell_slopes(first):
                place = self.place[self._window[setting]].T
                np.add.at(gradient[index], place, slope * residual)
                np.add.at(information[index], (place[:, None], place), slope[:, None] * slope * weight)
        return gradient, information


class _Path(NamedTuple):
    evidence: float
    sd: float
    point: Array
    information: Array


def _loosen(walk: _Walk, start: Array, ladder: Iterable[float]) -> Iterator[_Path]:
    """Loosening the walk by degrees keeps the path on the branch of the steady solution."""
    point = start[walk.source][None]
    for sd in ladder:
        walk.sd = sd
        point, (height,) = climb(walk, point, patience=40)
        information = walk.slopes(point)[1][0] + np.diag(walk.space.scale**-2)
        evidence = height - np.linalg.slogdet(information)[1] / 2 - len(walk.steps) * np.log(walk.sd)  # Laplace's.
        yield _Path(evidence, walk.sd, point[0], information)


def track(
    objective: CountsObjective, starts: Array, windows: Sequence[Counts], times: Array, drift: float | None
) -> Fit:
    """Follows the walk from steady solutions, the preferred first. Unless `drift` gives its step, the evidence does."""
    space = objective.space
    walk = _Walk(objective, windows, times)
    ladder = np.geomspace(1e-4, 2, 16) * space.scale[space.turns][0] / math.sqrt(times[-1] - times[0])
    tried = [
        list(_loosen(walk, start, ladder if drift is None else [*ladder[ladder < drift], drift])) for start in starts
    ]
    paths = [max(steps, key=lambda step: step.evidence) if drift is None else steps[-1] for steps in tried]
    good = [path for path in paths if path.evidence > max(other.evidence for other in paths) - EQUALLY_GOOD]
    evidence, sd, path, information = good[0]
    covariance, last = np.linalg.inv(information), walk.place[-1]
    # A smooth path has fewer free parameters than windows.
    fitted = round(len(path) - np.trace(covariance @ walk.steps.T @ walk.steps) / sd**2)
    columns = {"round": times}
    for k in np.flatnonzero(space.turns):
        columns[space.names[k]] = path[walk.place[:, k]]
        columns[f"{space.names[k]}_stderr"] = np.sqrt(np.diag(covariance))[walk.place[:, k]]
    remark = f"The rotation walks by {sd:.2g} a round; its value here is the last window's, and the track has the rest."
    steady = "The data show no drift: a steady rotation explains them as well."
    return Fit(
        method="mle",
        rounds=objective.counts.rounds,
        parameters=estimates(space.names, path[last], covariance[np.ix_(last, last)]),
        identifiable=True,
        alternatives=[
            dict(zip(space.names, other.point[last].tolist(), strict=True))
            for other in good[1:]
            if (abs(other.point - path) > np.sqrt(np.diag(covariance))).any()
        ],
        priors=space.described(space.stated),
        validation=walk.validation(path, fitted),
        controls=cancelling(space, path[last]),
        _covariance=covariance[np.ix_(last, last)],
        _bounds=(space.low, space.high),
        _remarks=(steady if drift is None and evidence < tried[0][0].evidence + EQUALLY_GOOD else remark,),
        _track=columns,
    )
