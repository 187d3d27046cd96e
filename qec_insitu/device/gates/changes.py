"""Which of a chip's operations changed between two runs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.special

from qec_insitu import parallel
from qec_insitu.data.shots.experiment import Experiment
from qec_insitu.dem.operations import ChipOperation
from qec_insitu.device.gates.characterize import characterize
from qec_insitu.device.gates.model import GateModel, contents_of
from qec_insitu.device.gates.rates import OperationRates
from qec_insitu.errors import InputError, listing
from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.report.result import Panel, Result

_Run: TypeAlias = GateModel | Experiment | PathLike | Iterable[Experiment | PathLike]
_BRIEF_ROWS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Changes(Result):
    """The operations whose rates differ between two runs of a chip. `to_frame()` has a row for each.

    Attributes:
        changes: Each one's `kind`, `qubits`, rate `before` and `after`, and `p_value`, the clearest first. The change
            may lie with any that it is `tied_to`.
        compared: How many operations both runs have.
        unmatched: The `kind` and `qubits` of those that only one has.
        alpha: The share of the changes that may be false, on average.
    """

    changes: list[dict[str, Any]]
    compared: int
    unmatched: list[dict[str, Any]]
    alpha: float

    @property
    def finding(self) -> str:
        """How many operations changed, and the clearest."""
        if not self.changes:
            return f"None of the {self.compared:,} operations changed by more than these shots could hide."
        first = self.changes[0]
        return (
            f"{len(self.changes):,} of {self.compared:,} operations changed. The clearest is {_name(first)}, from "
            f"{100 * first['before']:.3g}% to {100 * first['after']:.3g}%."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Ties, and operations that could not be compared."""
        notes = [
            f"The change in {_name(row)} may lie with {listing(map(_name, row['tied_to']), 3)}, which it is tied to."
            for row in self.changes[:1]
            if row["tied_to"]
        ]
        if self.unmatched:
            names = listing(map(_name, self.unmatched), 4)
            notes.append(
                f"{len(self.unmatched):,} operations are in only one of the two, and were not compared: {names}."
            )
        return tuple(notes)

    def _columns(self) -> Columns:
        flat = [
            row | {"qubits": " ".join(row["qubits"]), "tied_to": "; ".join(map(_name, row["tied_to"]))}
            for row in self.changes
        ]
        return to_columns(flat)

    def _brief(self) -> Columns:
        rows = [
            {
                "operation": _name(row),
                **{when: f"{100 * row[when]:.3g}%" for when in ("before", "after")},
                "p": f"{row['p_value']:.1g}",
            }
            for row in self.changes[:_BRIEF_ROWS]
        ]
        return to_columns(rows)

    def _panels(self) -> list[Panel]:
        from qec_insitu.device.gates.figures import changes_panel

        return [changes_panel(self.changes[: 2 * _BRIEF_ROWS])] if self.changes else []

    def _fields(self) -> Mapping[str, Any]:
        return {name: getattr(self, name) for name in ("changes", "compared", "unmatched", "alpha")}


def changes(
    before: _Run, after: _Run, *, alpha: float = 0.01, seed: int | None = 0, workers: parallel.Workers = None
) -> Changes:
    """Finds the operations whose error rates differ between two runs of one chip.

    The rates are those that fit the shots with no hidden states, so new leakage shows as a change too.

    Args:
        before: A gate model or its file; or one or more experiments, or their folders.
        after: The same.
        alpha: The false discovery rate, by Benjamini and Hochberg's rule. If nothing changed, it is also the most
            that the probability of any change being listed can be.
        seed: As for `characterize`.
        workers: As for `characterize`.

    Returns:
        The changes, the clearest first.

    Raises:
        InputError: The two have no operation in common, neither says how well it is known, or `alpha` is not between
            0 and 1.

    Examples:
        >>> import qec_insitu as qi
        >>> channels = [qi.Flips(p=[0.01, 0.01, p, 0.01, 0.01]) for p in (0.01, 0.03)]
        >>> runs = [qi.circuit("repetition:5", channel, rounds=5, noise=0.002) for channel in channels]
        >>> found = qi.changes(*(qi.sample_circuit(run, shots=20_000, seed=seed) for seed, run in enumerate(runs)))
        >>> found.changes[0]["qubits"]
        ['4,0']
    """
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha}.")
    old, new = (_rates_of(run, seed, workers) for run in (before, after))
    place = {operation: number for number, operation in enumerate(new.operations)}
    counterpart = {number: place[each] for number, each in enumerate(old.operations) if each in place}
    if not counterpart:
        firsts = (listing(rates.operations, 2) for rates in (old, new))
        raise InputError("the two have no operation in common: one has {}, and the other {}.".format(*firsts))
    if not len(old.draws) and not len(new.draws):
        raise InputError("neither model has intervals, so a change cannot be told from noise.")

    alone = {number: _p_value_alone(old, new, number, other) for number, other in counterpart.items()}
    p_value = {number: _p_value_with_ties(old, new, number, counterpart, alone[number]) for number in counterpart}
    numbers = list(counterpart)
    found = [numbers[place] for place in _discoveries(list(p_value.values()), alpha)]

    def is_echo(number: int) -> bool:
        """Whether only its tied sum changed, and another in that sum is the likelier to have."""
        is_own = alone[number] <= p_value[found[-1]] / 2
        return not is_own and any(alone[other] < alone[number] for other in old.ties[number] if other in found)

    rows = [
        old.operations[number].fields()
        | {"before": float(old.rate[number]), "after": float(new.rate[counterpart[number]]), "p_value": p_value[number]}
        | {"tied_to": [old.operations[other].fields() for other in old.ties[number]]}
        for number in found
        if not is_echo(number)
    ]
    unmatched = set(old.operations).symmetric_difference(new.operations)
    return Changes(rows, len(counterpart), [each.fields() for each in sorted(unmatched)], alpha)


def _rates_of(run: _Run, seed: int | None, workers: parallel.Workers) -> OperationRates:
    if is_path(run) and Path(run).is_file():
        run = GateModel.load(run)
    model = run if isinstance(run, GateModel) else characterize(run, plain=True, seed=seed, workers=workers)
    return contents_of(model).without_states


def _p_value_alone(old: OperationRates, new: OperationRates, number: int, other: int) -> float:
    stderr = np.hypot(old.relative_stderr[number], new.relative_stderr[other])
    return float(2 * scipy.special.ndtr(-_distance(old.rate[number], new.rate[other], stderr)))


def _p_value_with_ties(
    old: OperationRates, new: OperationRates, number: int, counterpart: Mapping[int, int], alone: float
) -> float:
    """Of a change in the operation or in its tied sum, which is far better measured, by Bonferroni's bound."""
    other = counterpart[number]
    ties = {tied: weight for tied, weight in old.ties[number].items() if tied in counterpart}
    if not ties:
        return alone
    sums = old.tied_sum(number, ties), new.tied_sum(other, {counterpart[tied]: weight for tied, weight in ties.items()})
    variance = sum(np.mean((draws / total) ** 2) for total, draws in sums if len(draws) and total)
    freedom = min(len(draws) for _, draws in sums if len(draws))  # The variance is itself from a few draws.
    together = 2 * scipy.special.stdtr(freedom, -_distance(sums[0][0], sums[1][0], variance**0.5))
    return float(min(2 * alone, 2 * together, 1))


def _distance(before: float, after: float, relative_stderr: float) -> float:
    """In standard errors of the logarithm."""
    tiny = np.finfo(float).tiny
    return float(abs(np.log(max(after, tiny)) - np.log(max(before, tiny))) / max(relative_stderr, np.finfo(float).eps))


def _discoveries(p_values: Sequence[float] | np.ndarray, alpha: float) -> list[int]:
    """By Benjamini and Hochberg's rule, the least p-value first.

    >>> _discoveries([0.5, 0.03, 0.001, 0.02], 0.05)
    [2, 3, 1]
    """
    order = np.argsort(p_values, kind="stable")
    passing = np.flatnonzero(np.array(p_values)[order] <= alpha * np.arange(1, len(order) + 1) / len(order))
    return list(order[: passing.max(initial=-1) + 1].tolist())


def _name(row: Mapping[str, Any]) -> str:
    return str(ChipOperation.of(row["kind"], row["qubits"]))
