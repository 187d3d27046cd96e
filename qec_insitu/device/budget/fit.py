"""An error budget: the rates of a circuit's operations that best give its learned mechanisms, as errors per shot."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse
import scipy.special
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem import faults as kinds
from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.dem.gate_names import users_names
from qec_insitu.dem.mechanisms import membership
from qec_insitu.dem.operations import CircuitOperations, possible_noise
from qec_insitu.device.budget.result import SEPARATOR, BudgetRow, ErrorBudget
from qec_insitu.device.gates.assignment import Estimates
from qec_insitu.device.gates.rates import OperationRates
from qec_insitu.device.gates.writing import with_noise
from qec_insitu.errors import InputError, warn
from qec_insitu.learning.check import FALSE_ALARM
from qec_insitu.learning.learned import LearnedModel, fit_state_of, origin_of

_VARIANCE_ALLOWANCE = 1.25
"""The variances are estimates themselves, and the mechanisms' estimates are not quite independent."""
_KINDS = {
    **dict.fromkeys((kinds.GATE1, kinds.GATE2, kinds.PRODUCT_GATE), "gate"),
    **dict.fromkeys((kinds.MEASURE, kinds.PRODUCT_MEASURE), "measurement"),
    **dict.fromkeys((kinds.IDLE, kinds.GATE_IDLE), "idle"),
}
_TINY = np.finfo(float).tiny


def error_budget(learned: LearnedModel) -> ErrorBudget:
    """Assigns the learned noise to the circuit's locations. A location is one operation on its qubits, in all rounds.

    The rates have the form and the prior of `characterize`, which can also use several experiments at once. If the
    circuit has noise, only the errors that it has are fitted.

    Args:
        learned: A model that `learn` made from an experiment with a circuit.

    Returns:
        The detectable errors per shot that each location accounts for, worst first, and the circuit with that noise.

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
    circuit = found.structure
    if not isinstance(circuit, stim.Circuit):
        raise InputError("an error budget needs the circuit: a detector error model has no gates.")
    operations, pattern, noise = possible_noise(circuit)
    to_classes = membership(found.unpooled.label, len(found.unpooled.attenuation))
    by_fault = to_classes @ operations.table.incidence(found.mechanisms.detectors)

    # Plain estimates are unbiased and nearly independent. The pooled ones only steady their variances.
    pooled = to_classes @ found.model.value
    weight = 1 / np.maximum(found.unpooled.variance, 2 * (pooled + 2 / learned.shots) / learned.shots)
    estimates = Estimates(scipy.sparse.csr_array(by_fault @ operations.shares), found.unpooled.attenuation, weight)
    fit = estimates.fitted(operations, pattern)
    rates = fit.rates()
    fitted = estimates.design @ rates.attenuation
    scores = ((estimates.value - fitted) * np.sqrt(weight))[weight > 0]
    # The effective number of parameters is the sum of the fitted values' variances, each over its estimate's.
    parameters = weight @ np.mean((estimates.design @ (rates.attenuation * rates.draws).T) ** 2, axis=1)
    p_value = _p_value(scores, parameters, freedom_of_variances=found.unpooled.degrees_of_freedom)
    if p_value < FALSE_ALARM:
        rates = fit.rates(dispersion=max(np.mean(scores**2), 1))

    attenuation = operations.shares @ rates.attenuation
    if noise is None:
        noisy = with_noise(circuit, operations.table, attenuation)
    else:
        noisy = noise.scaled(attenuation / np.maximum(noise.attenuation, _TINY))
    given = _probabilities(*CircuitOperations.of_noise(noise or CircuitNoise(circuit), circuit))
    rows = _Locations(
        operations, _names(operations.table.operations, circuit), rates, is_seen=by_fault.sum(axis=0) > 0
    ).rows(given)
    origin = origin_of(learned)._replace(fits=learned.fits and p_value >= FALSE_ALARM)
    budget = ErrorBudget(noisy, float(abs(fitted - pooled).sum() / pooled.sum()), p_value, origin, rows, found.dead)
    if not budget.fits:
        warn(f"noise at the circuit's locations does not explain {learned.name}, so its error budget is only rough.")
    return budget


def _p_value(scores: Array, parameters: float, freedom_of_variances: float) -> float:
    """Tests the residuals together, for a misfit that is spread thinly, and the worst alone."""
    freedom = max(len(scores) - parameters, 1)
    together = scipy.special.chdtrc(freedom, scores @ scores / _VARIANCE_ALLOWANCE)
    worst = 2 * len(scores) * scipy.special.stdtr(freedom_of_variances, -abs(scores).max() / _VARIANCE_ALLOWANCE**0.5)
    return float(min(2 * together, 2 * worst, 1))


def _probabilities(operations: CircuitOperations, attenuation: Array) -> dict[kinds.Operation, float]:
    """Of any error, as the mean over the uses that have noise."""
    table = operations.table
    by_use = operations.rates_by_use(attenuation)
    total, uses = (np.bincount(table.operation, each, len(table.operations)) for each in (by_use, by_use > 0))
    return dict(zip(table.operations, (total / np.maximum(uses, 1)).tolist(), strict=True))


def _names(operations: Iterable[kinds.Operation], circuit: stim.Circuit) -> list[str]:
    own = users_names(circuit)
    return [str(each._replace(gate=own.get((each.gate, frozenset(each.qubits)), each.gate))) for each in operations]


class _Locations:
    """A location is the operations of one name: both kinds of waiting, or the measurement and the reset of an MR."""

    def __init__(self, operations: CircuitOperations, names: list[str], rates: OperationRates, is_seen: Array) -> None:
        """`names` is [operation of the table], and `is_seen` is [fault]: whether it flips a detector."""
        table = operations.table
        self._table, self._rates = table, rates
        self._probability = _probabilities(operations, rates.attenuation)
        self._names, of_operation = np.unique(names, return_inverse=True)
        self._operation = table.operation[table.use]
        self._faults = membership(np.where(is_seen, of_operation[self._operation], -1), len(self._names))
        self._by_fault = operations.shares @ rates.attenuation / 2
        self._by_component = self._faults @ operations.shares * (rates.attenuation / 2)
        """[location, component]: errors per shot."""
        self._errors = self._by_component.sum(axis=1)
        self._draws = self._by_component @ rates.draws.T
        by_operation = self._by_component @ membership(rates.formula.operation, len(rates.operations)).T
        self._main = by_operation.argmax(axis=1).tolist()
        """[location]: the chip's operation that has most of its errors."""

    def rows(self, given: dict[kinds.Operation, float]) -> list[BudgetRow]:
        rows = [self._row(members, given) for members in self._groups()]
        return sorted(rows, key=lambda row: -row.errors_per_shot)

    def _groups(self) -> Iterator[list[int]]:
        """The largest location that is left, with those left that it is tied to. Ties of ties would join them all."""
        order = np.argsort(-self._errors, kind="stable")
        left: dict[int, list[int]] = {}
        for location in order[self._errors[order] > 0].tolist():
            left.setdefault(self._main[location], []).append(location)
        while left:
            first = next(iter(left))
            members = [location for each in (first, *self._rates.ties[first]) for location in left.pop(each, [])]
            yield sorted(members, key=lambda location: -self._errors[location])

    def _row(self, members: list[int], given: dict[kinds.Operation, float]) -> BudgetRow:
        faults = [self._faults[[location]].indices for location in members]
        mains = [
            self._table.operations[np.bincount(self._operation[own], self._by_fault[own]).argmax()] for own in faults
        ]
        errors, first = self._errors[members].sum(), self._errors[members[0]]
        draws = self._draws[members]
        alone = len(members) == 1
        main = self._main[members[0]]
        least = first * self._rates.interval[main, 0] / self._rates.rate[main]
        return BudgetRow(
            locations=SEPARATOR.join(self._names[members]),
            kind="+".join(sorted({_KINDS.get(main.kind, main.kind) for main in mains})),
            errors_per_shot=errors,
            stderr=_deviation(draws.sum(axis=0)),
            share=errors / self._errors.sum(),
            probability=self._probability[mains[0]] if alone else np.nan,
            given=given.get(mains[0], 0.0) if alone else np.nan,
            noise=self._composition(np.concatenate(faults)),
            first_at_least=1.0 if alone else least / errors,
        )

    def _composition(self, faults: Array) -> str:
        """Such as "X 91%, Z 9%"."""
        totals: Counter[str] = Counter()
        for pauli, errors in zip(self._table.pauli[faults].tolist(), self._by_fault[faults].tolist(), strict=True):
            totals["two-qubit" if pauli in kinds.PAULIS[2] else pauli] += errors
        shares = {name: total / max(totals.total(), _TINY) for name, total in totals.most_common()}
        return ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if round(share, 2))


def _deviation(draws: Array) -> float:
    return float(np.sqrt(np.mean(draws**2)))
