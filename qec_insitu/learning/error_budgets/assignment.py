"""Assigns learned noise to a circuit's locations.

A mechanism's attenuation is linear in those of the circuit's noise, so this is a least-squares fit. Each location has
a scale for its noise as given. Each X, Y and Z of a one-qubit channel has a size of its own as well, wherever the
shots call for one. If all had, most of a device's noise could be traded between neighbours, and nothing be named.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
import stim

from qec_insitu import limits
from qec_insitu.arrays import Array, connected, distinct
from qec_insitu.dem import faults as kinds
from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.errors import InputError, warn
from qec_insitu.learning.check import FALSE_ALARM
from qec_insitu.learning.error_budgets.result import ErrorBudget
from qec_insitu.learning.error_budgets.rows import SEPARATOR, BudgetRow
from qec_insitu.learning.error_budgets.solver import Rows, Solution, called_for, least_squares
from qec_insitu.learning.learned import LearnedModel, fit_state_of, origin_of
from qec_insitu.report.numbers import Z95

_TRADED = 1e-4
"""Two sources are in one group if the projector onto the undetermined directions links them by more than this."""
_VARIANCE_ALLOWANCE = 1.25
"""The variances are estimates themselves, and the mechanisms' estimates are not quite independent."""
_PROBE_DIGITS = 9
"""Two faults have one effect if random sums of their effects agree to so many digits."""
_KINDS = {
    **dict.fromkeys((kinds.GATE1, kinds.GATE2, kinds.PRODUCT_GATE), "gate"),
    **dict.fromkeys((kinds.MEASURE, kinds.PRODUCT_MEASURE), "measurement"),
    **dict.fromkeys((kinds.IDLE, kinds.GATE_IDLE), "idle"),
}


class _Locations(NamedTuple):
    """A location is the operations of one name: both kinds of idling, or the measurement and the reset of an MR."""

    names: list[str]
    kinds: list[str]
    of_operation: Array
    of_part: Array

    @classmethod
    def of(cls, noise: CircuitNoise) -> "_Locations":
        operations = noise.table.operations
        kind = {str(operation): _KINDS.get(operation.kind, operation.kind) for operation in reversed(operations)}
        names = list(dict.fromkeys(str(operations[number]) for number in noise.part_operation))
        place = {name: number for number, name in enumerate(names)}
        of_operation = np.array([place.get(str(operation), -1) for operation in operations])
        return cls(names, [kind[name] for name in names], of_operation, of_operation[noise.part_operation])

    def mean(self, rates: Array) -> Array:
        """[location], over those of its operations that have a rate."""
        location = self.of_operation[rates > 0]
        return np.bincount(location, rates[rates > 0], len(self.names)) / np.maximum(
            np.bincount(location, minlength=len(self.names)), 1
        )


class _Sources(NamedTuple):
    """What is fitted: first each location whole, then each single effect that needs a size of its own."""

    parts: scipy.sparse.csc_array
    """[fault, source]: its share of the source's attenuation."""
    locations: int
    """How many are whole locations."""
    fit: Solution


def error_budget(learned: LearnedModel) -> ErrorBudget:
    """Assigns the learned noise to the circuit's locations. A location is one operation on its qubits, in all rounds.

    Args:
        learned: A model that `learn` made from an experiment with a circuit.

    Returns:
        The detectable errors a shot that each location accounts for, worst first, and the circuit with that noise.

    Raises:
        InputError: The experiment had a detector error model in place of its circuit, or has too many locations.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:5", qi.Flips(p=[0, 0, 0.1, 0, 0]), rounds=3, noise=0.002)
        >>> budget = qi.error_budget(qi.learn(qi.sample_circuit(memory, shots=10**5, seed=1)))
        >>> "idle 2" in budget.to_frame()["locations"][0]
        True
    """
    found = fit_state_of(learned)
    if not isinstance(found.structure, stim.Circuit):
        raise InputError("an error budget needs the circuit: a detector error model has no gates.")
    noise = CircuitNoise(found.structure)
    locations = _Locations.of(noise)
    limits.LOCATIONS.check(len(locations.names), "the circuit")
    to_classes = _membership(found.plain.label, len(found.plain.attenuation))
    effect = to_classes @ noise.by_part(found.mechanisms.detectors)
    given = effect.sum(axis=0)
    if not given.any():
        raise InputError("every error that the detectors see is about as likely as not, so there is nothing to assign.")
    unit_effect = effect @ scipy.sparse.diags_array(1 / np.where(given > 0, given, 1))

    # Plain estimates are unbiased and nearly independent. The pooled ones only steady their variances.
    pooled = to_classes @ found.model.value
    weight = 1 / np.maximum(found.plain.variance, 2 * (pooled + 2 / learned.shots) / learned.shots)
    rows = Rows(found.plain.attenuation, weight)
    sources = _fit_sources(unit_effect, rows, given * pooled.sum() / given.sum(), locations.of_part)
    by_fault = sources.parts @ sources.fit.values
    fitted = unit_effect @ by_fault
    scores = ((rows.estimate - fitted) * np.sqrt(weight))[weight > 0]
    p_value = _p_value(scores, sources.fit.rank, freedom_of_variances=found.plain.degrees_of_freedom)

    scales = _scales(by_fault, given, locations.of_part)
    # Where the fit fails, its errors are as wide as its residuals show.
    widening = 1.0 if p_value >= FALSE_ALARM else max(np.sqrt(np.mean(scores**2)), 1.0)
    misfit = float(abs(fitted - pooled).sum() / pooled.sum())
    table = _table(sources, noise, locations, scales, widening)
    origin = origin_of(learned)._replace(fits=learned.fits and p_value >= FALSE_ALARM)
    budget = ErrorBudget(noise.scaled(scales), misfit, p_value, origin, table, found.dead)
    if not budget.fits:
        warn(f"noise at the circuit's locations does not explain {learned.name}, so its error budget is only rough.")
    return budget


def _scales(fitted: Array, given: Array, location: Array) -> Array:
    """[part]. One that no detector sees follows the rest of its location."""
    in_all, given_in_all = np.bincount(location, fitted), np.bincount(location, given)
    by_location = np.divide(in_all, given_in_all, out=np.ones(len(in_all)), where=given_in_all > 0)
    return np.asarray(np.divide(fitted, given, out=by_location[location], where=given > 0))


def _fit_sources(unit_effect: scipy.sparse.csr_array, rows: Rows, prior: Array, location_of: Array) -> _Sources:
    """`unit_effect` is [mechanism, fault], for a total attenuation of 1. `prior` is 0 for a fault that is not seen."""
    whole = _shares(location_of, prior)
    whole_prior = (whole.T > 0) @ prior
    base = unit_effect @ whole
    fit = least_squares(base, rows, whole_prior)

    probes = np.random.default_rng(0).random((unit_effect.shape[0], 2))
    _, effect_of = distinct(np.round(unit_effect.T @ probes, _PROBE_DIGITS))
    single = _shares(effect_of, prior)
    needed = single[:, called_for(base, fit, unit_effect @ single, rows, whole_prior)]
    parts = scipy.sparse.hstack([whole, needed], "csc")
    if needed.shape[1]:
        fit = least_squares(unit_effect @ parts, rows, (parts.T > 0) @ prior)
    return _Sources(parts, whole.shape[1], fit)


def _shares(label: Array, prior: Array) -> scipy.sparse.csc_array:
    """[fault, label in use]: each fault's part of its label's prior."""
    seen = np.flatnonzero(prior > 0)
    column = np.unique(label[seen], return_inverse=True)[1]
    shares = prior[seen] / np.bincount(column, prior[seen])[column]
    return scipy.sparse.csc_array((shares, (seen, column)), (len(prior), column.max() + 1))


def _membership(label: Array, count: int) -> scipy.sparse.csr_array:
    """[label, member]. A member whose label is negative is in none."""
    members = np.flatnonzero(label >= 0)
    return scipy.sparse.csr_array((np.ones(len(members)), (label[members], members)), (count, len(label)))


def _p_value(scores: Array, fitted: int, freedom_of_variances: float) -> float:
    """Tests the residuals together, for a misfit that is spread thinly, and the worst alone."""
    freedom = max(len(scores) - fitted, 1)
    together = scipy.special.chdtrc(freedom, scores @ scores / _VARIANCE_ALLOWANCE)
    worst = 2 * len(scores) * scipy.special.stdtr(freedom_of_variances, -abs(scores).max() / _VARIANCE_ALLOWANCE**0.5)
    return float(min(2 * together, 2 * worst, 1))


def _groups(sources: _Sources, location_of: Array) -> list[Array]:
    """The sources of each row of the budget.

    Sources that can be traded share a row. A single effect joins the row that holds all the locations that could
    cause it; if no row does, it has one of its own, which names them all.
    """
    linked = abs(sources.fit.free @ sources.fit.free.T) > _TRADED
    suspects = (_membership(location_of, location_of.max() + 1) @ sources.parts).toarray() > 0
    for members in connected(linked):
        whole = members[members < sources.locations]
        if whole.size:
            outside = ~suspects[:, whole].any(axis=1)
            linked[whole[0]] |= ~suspects[outside].any(axis=0)
    return connected(linked)


def _table(
    sources: _Sources, noise: CircuitNoise, locations: _Locations, scales: Array, widening: float
) -> list[BudgetRow]:
    location_of = locations.of_part
    given = locations.mean(noise.rates(np.ones(len(scales))))
    fitted = locations.mean(noise.rates(scales))
    fit = sources.fit

    rows = []
    for members in _groups(sources, location_of):
        parts = sources.parts[:, members]
        faults = np.unique(parts.nonzero()[0])
        values = (parts @ fit.values[members])[faults]
        numbers, place = np.unique(location_of[faults], return_inverse=True)
        ordered = numbers[np.argsort(-np.bincount(place, values), kind="stable")]
        alone = len(numbers) == 1
        stderr = widening * np.sqrt(max(fit.covariance[np.ix_(members, members)].sum(), 0))
        rows.append(
            BudgetRow(
                locations=SEPARATOR.join(locations.names[number] for number in ordered),
                kind="+".join(sorted({locations.kinds[number] for number in ordered})),
                errors_per_shot=values.sum() / 2,
                stderr=stderr / 2,
                share=values.sum() / max(fit.values.sum(), 1e-300),
                probability=fitted[ordered[0]] if alone else np.nan,
                given=given[ordered[0]] if alone else np.nan,
                noise=_composition(noise.part_pauli[faults], values),
                first_at_least=1.0 if alone else _least_share(sources, members, location_of == ordered[0], stderr),
            )
        )
    return sorted(rows, key=lambda row: -row.errors_per_shot)


def _least_share(sources: _Sources, members: Array, is_own: Array, stderr: float) -> float:
    """The least share of a group that one location has in any fit that is as good. `is_own` is [fault].

    Noise can be traded within a group only until some member has none left, which makes this a linear programme.
    The group's own error is taken off, as an allowance for the noise of counting.
    """
    values = sources.fit.values[members]
    total = values.sum()
    is_only_there = (~is_own).astype(float) @ sources.parts[:, members] == 0
    if not total or not is_only_there.any():
        return 0.0
    directions, sizes, _ = np.linalg.svd(sources.fit.free[members], full_matrices=False)
    trades = directions[:, sizes > _TRADED**0.5]
    least = values[is_only_there].sum() / total
    if trades.size:
        lowest = scipy.optimize.linprog(is_only_there @ trades, A_ub=-trades, b_ub=values / total, bounds=(None, None))
        least = least + lowest.fun if lowest.success else 0.0
    return float(max(least - Z95 * stderr / total, 0))


def _composition(channels: Array, values: Array) -> str:
    """Such as "X 91%, Z 9%"."""
    totals: Counter[str] = Counter()
    for channel, value in zip(channels.tolist(), values.tolist(), strict=True):
        totals[channel] += value
    shares = {channel: total / max(values.sum(), 1e-300) for channel, total in totals.most_common()}
    return ", ".join(f"{channel} {share:.0%}" for channel, share in shares.items() if round(share, 2))
