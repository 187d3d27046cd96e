"""The likelihood of a rotation that takes a random walk from one window of rounds to the next."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.checking.goodness import FEW_ROUNDS, Pools, goodness, pools_of
from qec_insitu.channels.estimate.checking.validation import Validation
from qec_insitu.channels.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.channels.estimate.optimize.objective import Objective, Slopes
from qec_insitu.channels.estimate.optimize.space import ParameterSpace
from qec_insitu.channels.model.channels import Term
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.records.counts import Counts


class _SteadyView(NamedTuple):
    """A path, as a steady channel whose controls move instead."""

    objective: CountsObjective
    points: Array
    """[1, steady parameter]: the first window's values."""


class WalkObjective(Objective):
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

    def slopes(self, points: Array) -> Slopes:
        stiffness = self.steps.T @ self.steps / self.step_sd**2
        gradient = -points @ stiffness
        information = np.repeat(stiffness[None], len(points), axis=0)
        for index, path in enumerate(points):
            self._add_slopes_of_data(path, gradient[index], information[index])
        return Slopes(gradient, information)

    def _add_slopes_of_data(self, path: Array, gradient: Array, information: Array) -> None:
        """Each cell's slopes by the steady parameters go to the places that those have in the cell's window."""
        view = self._steady_view(path)
        for cells in view.objective.cell_slopes(view.points):
            (slope,) = cells.slope
            (residual,) = cells.residual
            (weight,) = cells.weight
            place = self.place[self._window_of_setting[cells.setting]].T  # [steady parameter, cell]
            np.add.at(gradient, place, slope * residual)
            np.add.at(information, (place[:, None], place), slope[:, None] * slope * weight)

    def validation(self, path: Array, fitted: int, steady_point: Array) -> Validation:
        """The goodness of fit along a path, which has the freedom of `fitted` parameters: the worse of two tests.

        One goes window by window. A misfit that is alike in all windows would drown there, so the other sums them.
        """
        view = self._steady_view(path)
        likelihood = view.objective.likelihood
        counts = replace(self._counts, settings=view.objective.counts.settings)
        (physics,) = self._steady_space.physics(view.points)

        # The path follows the rounds' own luck, so pooling them by its error rate would sort them by that luck.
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
