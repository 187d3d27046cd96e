"""A rotation rate against time, from ordered records: a random walk, smoothed with the data on both sides."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.checking.validation import Validation
from qec_insitu.channels.estimate.fitting.walk import WalkObjective
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.climbing import climb
from qec_insitu.channels.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.channels.estimate.optimize.search import EQUALLY_GOOD, maxima
from qec_insitu.channels.estimate.optimize.solution import Solution
from qec_insitu.channels.estimate.results.details import FitDetails, cancelling_controls
from qec_insitu.channels.estimate.results.fit import Fit
from qec_insitu.channels.model.channels import Term
from qec_insitu.channels.records.counts import Counts
from qec_insitu.channels.records.reading import count_windows
from qec_insitu.channels.records.tables import Table
from qec_insitu.errors import InputError, listing
from qec_insitu.files.columns import Columns, spare_heading

_WINDOWS = 100
"""More windows resolve faster changes, and solving for a step takes time in the cube of their number."""

_TOTAL_WALKS = np.geomspace(1e-4, 2, 16)
"""The walks to try, by how far they go in all the records, in radians a typical round: up to most of a period."""
_PATIENCE = 40

# Drift itself can make a wrong copy of the solution the best steady fit, so its near rivals are followed too. A rival
# is within a share of the log-likelihood, plus a margin for small data. Each start costs a whole ladder of climbs.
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
    records: Table, objective: CountsObjective, steady: Solution, step_sd: float | None, remarks: tuple[str, ...]
) -> Fit:
    """Follows the walk from the steady solution. Unless `step_sd` gives its step in a round, the evidence does."""
    windows, times = _windows_and_times(records, objective)
    walk = WalkObjective(objective, windows, times)
    ladder = _ladder(objective.space, times, step_sd)
    by_start = [_loosen(walk, start, ladder) for start in _starts(objective, steady)]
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


def _freedom(walk: WalkObjective, path: _Path) -> int:
    """A smooth path has fewer free parameters than windows: the walk's prior fixes the rest."""
    fixed_by_prior = np.trace(np.linalg.solve(path.information, walk.steps.T @ walk.steps)) / path.step_sd**2
    return round(len(path.point) - fixed_by_prior)


def _remark(step_sd: float, walks: bool, fits: bool, window: int) -> str:
    unseen = f"Changes within a window of {window:,} rounds cannot be followed."
    if not fits:
        return f"Neither a steady rotation nor a walking one explains these records. {unseen}"
    if not walks:
        return f"The data show no drift: a steady rotation explains them as well. {unseen}"
    return (
        f"The rotation walks by {step_sd:.2g} a round; its value here is the last window's, and the track has the rest."
    )


def _windows_and_times(records: Table, objective: CountsObjective) -> tuple[list[Counts], Array]:
    code = objective.likelihood.code
    cut = count_windows(records, code, np.arange(1, _WINDOWS + 1) / _WINDOWS)
    if cut is not None:
        windows, times = cut
        if len(windows) > 1:
            return [window.acting_on(objective.space.channel, code.qubits) for window in windows], times
    raise InputError("drift needs records in order of time: a row a round, or counts with a round column.")


def _starts(objective: CountsObjective, steady: Solution) -> Array:
    """[start, steady parameter], the preferred first."""
    within = _RIVAL_SHARE * abs(steady.height) + _RIVAL_MARGIN
    starts = maxima(objective, steady.climbs, within=within, most=_MOST_RIVALS)[:_MOST_STARTS]
    scale = objective.space.scale
    if np.isclose(starts / scale, steady.point / scale).all(axis=1).any():
        return starts
    return np.vstack([starts, steady.point])


def _ladder(space: ChannelSpace, times: Array, last: float | None) -> list[float]:
    """Growing sizes of the walk's step in a round. They end at `last`, if that is given."""
    rotation_scale = space.scale[space.is_rotation][0]
    ladder = _TOTAL_WALKS * rotation_scale / math.sqrt(times[-1] - times[0])
    return list(ladder) if last is None else [*ladder[ladder < last], last]


def _loosen(walk: WalkObjective, start: Array, ladder: Iterable[float]) -> list[_Path]:
    """Loosening the walk by degrees keeps the path on the branch of the steady solution."""
    paths = []
    point = start[walk.source]
    for step_sd in ladder:
        walk.step_sd = step_sd
        climbed = climb(walk, point[None], patience=_PATIENCE)
        point = climbed.best_end
        # A prior as wide as each parameter's scale keeps the determinant above zero.
        information = walk.information_at(point) + np.diag(walk.space.scale**-2)
        # Laplace's approximation, with the normalization of the walk's prior.
        log_volume = -np.linalg.slogdet(information).logabsdet / 2
        log_evidence = climbed.best_height + log_volume - len(walk.steps) * np.log(step_sd)
        paths.append(_Path(step_sd, point, information, log_evidence))
    return paths


def _as_fit(
    objective: CountsObjective,
    walk: WalkObjective,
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
    blur = _blur(objective, best.step_sd, times)
    if blurred := [space.names[index] for index in np.flatnonzero(blur > stderr[last])]:
        remarks += (f"The walk within a window passes for {listing(blurred)}, whose error is widened to allow for it.",)
    details = FitDetails(
        names=space.names,
        values=best.point[last],
        covariance=covariance[np.ix_(last, last)] + np.diag(blur**2),
        bounds=space.bounds,
        remarks=remarks,
        track=_track(space, times, best.point[walk.place], stderr[walk.place]),
    )
    beyond_errors = [rival for rival in rivals if (abs(rival.point - best.point) > stderr).any()]
    return Fit(
        details,
        method="mle",
        rounds=objective.counts.rounds,
        parameters=details.estimates(),
        identifiable=True,
        alternatives=[space.named(rival.point[last]) for rival in beyond_errors],
        priors=space.prior_texts(stated_only=True),
        validation=validation,
        controls=cancelling_controls(space, details.values),
    )


def _blur(objective: CountsObjective, step_sd: float, times: Array) -> Array:
    """[steady parameter]: how much of it the walk within a window would pass for.

    A walk of n steps has the variance n·step²/6 about its own mean. A rotation rate with the variance v flips a qubit
    with the probability vτ²/4, as a rate γ does with 2γτ.
    """
    counts = objective.counts
    terms = objective.space.terms
    variance = np.diff(times).mean() * step_sd**2 / 6
    flip_chance = variance * np.average(counts.settings.tau**2, weights=counts.per_setting) / 4
    flip_rate = flip_chance / np.average(2 * counts.settings.tau, weights=counts.per_setting)
    by_term = {}
    for axis in (term - Term.TURN_X for term in terms if term.is_rotation):
        by_term[Term.FLIP_X + axis] = flip_chance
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
