"""A rotation rate against time, from ordered records: a random walk, smoothed with the data on both sides."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.objective import CountsObjective, Derivatives, Objective
from qec_insitu.channels.estimate.optimize.search import EQUALLY_GOOD, distinct_maxima, maximize_locally
from qec_insitu.channels.estimate.optimize.solution import MleSolution
from qec_insitu.channels.estimate.optimize.space import ChannelSpace, ParameterSpace
from qec_insitu.channels.estimate.result import Fit, FitDetails, cancelling_controls
from qec_insitu.channels.estimate.validation import FEW_ROUNDS, Pools, Validation, goodness, pools_of
from qec_insitu.channels.model.channels import Term
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.records.counts import Counts
from qec_insitu.channels.records.reading import count_windows
from qec_insitu.channels.records.tables import Table
from qec_insitu.errors import InputError, listing
from qec_insitu.files.columns import Columns, spare_heading

# The likelihood of a rotation that takes a random walk from one window of rounds to the next.


class _SteadyView(NamedTuple):
    """A path, as a steady channel whose controls move instead."""

    objective: CountsObjective
    points: Array
    """[1, steady parameter]: the first window's values."""


class _WalkObjective(Objective):
    """The likelihood with each window's own rotation, times the walk's prior.

    A point, or path, holds the rotation rates of each window in turn, and then the parameters that stay still.

    Attributes:
        step_sd: The standard deviation of the walk's step in one round. It is the caller's to set.
        source: [parameter]: the steady parameter behind each of ours.
        place: [window, steady parameter]: the reverse.
        steps: [step, parameter]: takes a path to its changes from window to window, each over √(rounds between them).
    """

    def __init__(self, steady: CountsObjective, windows: Sequence[Counts], times: Array) -> None:
        self._steady_space = steady.space
        self._counts = Counts.stacked(windows)
        self._stacked = CountsObjective(steady.likelihood, steady.space, self._counts)
        self._window_of_setting = np.repeat(np.arange(len(windows)), [len(window.settings) for window in windows])
        self.step_sd = 1.0

        walking = np.flatnonzero(steady.space.is_rotation)
        still = np.flatnonzero(~steady.space.is_rotation)
        rates_in_path = len(windows) * len(walking)
        self.source = np.concatenate([np.tile(walking, len(windows)), still])
        self.place = np.empty((len(windows), len(steady.space.names)), int)
        self.place[:, walking] = np.arange(rates_in_path).reshape(len(windows), -1)
        self.place[:, still] = rates_in_path + np.arange(len(still))
        self.space = ParameterSpace(
            names=[steady.space.names[index] for index in self.source],
            terms=[steady.space.terms[index] for index in self.source],
            priors=None,
            settings=steady.space.settings,
        )

        steps_of_one_rate = np.diff(np.eye(len(windows)), axis=0) / np.sqrt(np.diff(times))[:, None]
        steps_of_all_rates = np.kron(steps_of_one_rate, np.eye(len(walking)))
        self.steps = np.pad(steps_of_all_rates, ((0, 0), (0, len(still))))

    def log_likelihood(self, points: Array) -> Array:
        views = map(self._steady_view, points)
        of_data = np.array([view.objective.log_likelihood(view.points)[0] for view in views])
        sigmas = points @ self.steps.T / self.step_sd
        return np.asarray(of_data - (sigmas**2).sum(axis=1) / 2)

    def derivatives(self, points: Array) -> Derivatives:
        stiffness = self.steps.T @ self.steps / self.step_sd**2
        gradient = -points @ stiffness
        information = np.repeat(stiffness[None], len(points), axis=0)
        for index, path in enumerate(points):
            self._add_derivatives_of_data(path, gradient[index], information[index])
        return Derivatives(gradient, information)

    def _add_derivatives_of_data(self, path: Array, gradient: Array, information: Array) -> None:
        """Each cell's scores for the steady parameters go to the places that those have in the cell's window."""
        view = self._steady_view(path)
        for cells in view.objective.cell_scores(view.points):
            (score,) = cells.score
            (residual,) = cells.residual
            (weight,) = cells.weight
            place = self.place[self._window_of_setting[cells.setting]].T  # [steady parameter, cell]
            np.add.at(gradient, place, score * residual)
            np.add.at(information, (place[:, None], place), score[:, None] * score * weight)

    def validation(self, path: Array, fitted: int, steady_point: Array) -> Validation:
        """The goodness of fit along a path, which has the freedom of `fitted` parameters: the worse of two tests.

        One goes window by window. A misfit that is alike in all windows would drown there, so the other sums them.
        """
        view = self._steady_view(path)
        likelihood = view.objective.likelihood
        counts = replace(self._counts, settings=view.objective.counts.settings)
        (physics,) = self._steady_space.physics(view.points)

        # The path follows the sampling noise, so pooling rounds by its error rate would sort them by that noise.
        by_time = pools_of(likelihood, physics, counts, in_order=True)
        # Pools of several windows average the path's freedom away.
        is_pooled = counts.per_setting.min() < FEW_ROUNDS
        tests = [
            goodness(likelihood, physics, counts, fitted=0 if is_pooled else fitted, pools=by_time),
            goodness(likelihood, physics, counts, fitted=len(steady_point), pools=self._pools_by_setting(steady_point)),
        ]
        worse = min(tests, key=lambda test: test.p_value)
        return replace(worse, p_value=min(worse.p_value * len(tests), 1.0))  # Bonferroni's correction.

    def _pools_by_setting(self, steady_point: Array) -> Pools:
        """The pools of the steady fit's own test, across all windows."""
        counts = self._counts
        settings, place = counts.settings.distinct()
        merged = replace(counts, settings=settings, setting=place[counts.setting])
        pools = pools_of(self._stacked.likelihood, self._steady_space.physics_at(steady_point), merged)
        return Pools(pools.labels, pools.of_setting[place])

    def _steady_view(self, path: Array) -> _SteadyView:
        """Moving a window's rotation is moving its controls the other way."""
        space = self._steady_space
        by_window = path[self.place]
        axes = [term - Term.TURN_X for term in space.terms if term.is_rotation]
        walked = np.zeros((len(by_window), 3))
        walked[:, axes] = (by_window - by_window[0])[:, space.is_rotation]

        counts = self._stacked.counts
        omega_c = counts.settings.omega_c - walked[self._window_of_setting, None]
        objective = copy.copy(self._stacked)  # A new one would merge its equivalent syndromes all over again.
        objective.counts = replace(counts, settings=Settings(counts.settings.tau, omega_c))
        return _SteadyView(objective, by_window[:1])


# The fit.

_WINDOWS = 100
"""More windows resolve faster changes, and solving for a step takes time in the cube of their number."""

_TOTAL_WALKS = np.geomspace(1e-4, 2, 16)
"""The walks to try, by how far they go in all the records, in radians per typical round: up to most of a period."""
_PATIENCE = 40

# Drift itself can make a wrong copy of the solution the best steady fit, so its near rivals are followed too. A rival
# is within a share of the log-likelihood, plus a margin for small data. Each start costs many fits.
_RIVAL_SHARE = 0.01
_RIVAL_MARGIN = 30
_MOST_RIVALS = 12
_MOST_STARTS = 3


class _Path(NamedTuple):
    """The best path for one size of step."""

    step_sd: float
    point: Array
    information: Array
    log_evidence: float


def fit_drift(
    records: Table, objective: CountsObjective, steady: MleSolution, step_sd: float | None, remarks: tuple[str, ...]
) -> Fit:
    """Follows the walk from the steady solution. Unless `step_sd` gives its step in a round, the evidence does."""
    windows, times = _windows_and_times(records, objective)
    walk = _WalkObjective(objective, windows, times)
    ladder = _ladder(objective.space, times, step_sd)
    by_start = [_paths_by_step(walk, start, ladder) for start in _starts(objective, steady)]
    if step_sd is None:
        finalists = [max(paths, key=lambda path: path.log_evidence) for paths in by_start]
    else:
        finalists = [paths[-1] for paths in by_start]
    most_evidence = max(path.log_evidence for path in finalists)
    best, *rivals = [path for path in finalists if path.log_evidence > most_evidence - EQUALLY_GOOD]

    stiffest = by_start[0][0]
    walks = step_sd is not None or best.log_evidence >= stiffest.log_evidence + EQUALLY_GOOD
    validation = walk.validation(best.point, _freedom(walk, best), steady.point)
    remark = _remark(best.step_sd, walks, validation.agrees, window=objective.counts.rounds // len(windows))
    return _as_fit(objective, walk, times, best, rivals, (remark, *remarks), validation)


def _freedom(walk: _WalkObjective, path: _Path) -> int:
    """A smooth path has fewer free parameters than windows: the walk's prior fixes the rest."""
    fixed_by_prior = np.trace(np.linalg.solve(path.information, walk.steps.T @ walk.steps)) / path.step_sd**2
    return round(len(path.point) - fixed_by_prior)


def _remark(step_sd: float, walks: bool, fits: bool, window: int) -> str:
    unseen = f"Changes within a window of {window:,} rounds cannot be followed."
    if not fits:
        return f"Neither a steady rotation nor a walking one explains these records. {unseen}"
    if not walks:
        return f"The data show no drift: a steady rotation explains them as well. {unseen}"
    return f"The rotation walks by {step_sd:.2g} per round; its value is the last window's, and the track has the rest."


def _windows_and_times(records: Table, objective: CountsObjective) -> tuple[list[Counts], Array]:
    code = objective.likelihood.code
    cut = count_windows(records, code, np.arange(1, _WINDOWS + 1) / _WINDOWS)
    if cut is not None:
        windows, times = cut
        if len(windows) > 1:
            return [window.acting_on(objective.space.channel, code.qubits) for window in windows], times
    raise InputError("drift needs records in order of time: a row per round, or counts with a round column.")


def _starts(objective: CountsObjective, steady: MleSolution) -> Array:
    """[start, steady parameter], the preferred first."""
    within = _RIVAL_SHARE * abs(steady.log_likelihood) + _RIVAL_MARGIN
    starts = distinct_maxima(objective, steady.maxima, within=within, most=_MOST_RIVALS)[:_MOST_STARTS]
    scale = objective.space.scale
    if np.isclose(starts / scale, steady.point / scale).all(axis=1).any():
        return starts
    return np.vstack([starts, steady.point])


def _ladder(space: ChannelSpace, times: Array, last: float | None) -> list[float]:
    """Growing sizes of the walk's step in a round. They end at `last`, if that is given."""
    rotation_scale = space.scale[space.is_rotation][0]
    ladder = _TOTAL_WALKS * rotation_scale / math.sqrt(times[-1] - times[0])
    return list(ladder) if last is None else [*ladder[ladder < last], last]


def _paths_by_step(walk: _WalkObjective, start: Array, ladder: Iterable[float]) -> list[_Path]:
    """Loosening the walk by degrees keeps the path on the branch of the steady solution."""
    paths = []
    point = start[walk.source]
    for step_sd in ladder:
        walk.step_sd = step_sd
        found = maximize_locally(walk, point[None], patience=_PATIENCE)
        point = found.best_point
        # A prior as wide as each parameter's scale keeps the determinant above zero.
        information = walk.information_at(point) + np.diag(walk.space.scale**-2)
        # Laplace's approximation, with the normalization of the walk's prior.
        log_volume = -np.linalg.slogdet(information).logabsdet / 2
        log_evidence = found.best_log_likelihood + log_volume - len(walk.steps) * np.log(step_sd)
        paths.append(_Path(step_sd, point, information, log_evidence))
    return paths


def _as_fit(
    objective: CountsObjective,
    walk: _WalkObjective,
    times: Array,
    best: _Path,
    rivals: Sequence[_Path],
    remarks: tuple[str, ...],
    validation: Validation,
) -> Fit:
    space = objective.space
    covariance = np.linalg.inv(best.information)
    stderr = np.sqrt(np.diag(covariance))
    last = walk.place[-1]
    bias = _drift_bias(objective, best.step_sd, times)
    if biased := [space.names[index] for index in np.flatnonzero(bias > stderr[last])]:
        remarks += (f"The walk within a window passes for {listing(biased)}, whose error is widened to allow for it.",)
    details = FitDetails(
        space=space,
        values=best.point[last],
        covariance=covariance[np.ix_(last, last)] + np.diag(bias**2),
        remarks=remarks,
        track=_track(space, times, best.point[walk.place], stderr[walk.place]),
    )
    beyond_errors = [rival for rival in rivals if (abs(rival.point - best.point) > stderr).any()]
    return Fit(
        details,
        method="mle",
        rounds=objective.counts.rounds,
        identifiable=True,
        alternatives=[space.named(rival.point[last]) for rival in beyond_errors],
        priors=space.prior_texts(stated_only=True),
        validation=validation,
        controls=cancelling_controls(space, details.values),
    )


def _drift_bias(objective: CountsObjective, step_sd: float, times: Array) -> Array:
    """[steady parameter]: how much of it the walk within a window would pass for.

    A walk of n steps has the variance n·step²/6 about its own mean. A rotation rate with the variance v flips a qubit
    with the probability vτ²/4, as a rate γ does with 2γτ.
    """
    counts = objective.counts
    terms = objective.space.terms
    variance = np.diff(times).mean() * step_sd**2 / 6
    flip_probability = variance * np.average(counts.settings.tau**2, weights=counts.per_setting) / 4
    flip_rate = flip_probability / np.average(2 * counts.settings.tau, weights=counts.per_setting)
    by_term = {}
    for axis in (term - Term.TURN_X for term in terms if term.is_rotation):
        by_term[Term.FLIP_X + axis] = flip_probability
        by_term[Term.RATE_X + axis] = flip_rate
    return np.array([by_term.get(term, 0.0) for term in terms])


def _track(space: ChannelSpace, times: Array, values: Array, stderr: Array) -> Columns:
    """The rotations against the round, from arrays [window, parameter]."""
    columns = {spare_heading("round", space.names): times}
    for index in np.flatnonzero(space.is_rotation):
        name = space.names[index]
        columns[name] = values[:, index]
        columns[spare_heading(f"{name}_stderr", space.names)] = stderr[:, index]
    return columns
