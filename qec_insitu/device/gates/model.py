"""A gate model, as its user sees it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import stim

from qec_insitu.dem import faults as kinds
from qec_insitu.dem.operations import TYPICAL, ChipOperation, CircuitOperations, in_words
from qec_insitu.dem.origin import Origin, model_text
from qec_insitu.dem.stim_files import read_circuit
from qec_insitu.device.gates import files
from qec_insitu.device.gates.assignment import rates_for
from qec_insitu.device.gates.rates import is_barely_measured
from qec_insitu.device.gates.writing import with_noise
from qec_insitu.device.model import NoiseModel
from qec_insitu.errors import InputError, listing, naming_file, warn
from qec_insitu.files.columns import Columns, to_columns, write_table
from qec_insitu.files.outputs import PathLike, check_outputs, is_path, write_text
from qec_insitu.report.numbers import Z95, with_error
from qec_insitu.report.result import Panel, Result

DEAD_RATE = 0.3
"""An operation with a higher rate randomizes its qubits within a round or two."""
_FAR_WORSE = 2
"""An operation is flagged if its whole interval is above this many times its reported error."""
_POOR_WIDENING = 5
"""Intervals that the misfit widens by more than this show more than a detail."""
_KNOWN_BIAS = 0.1
"""A bias is shown if no share in it has a larger standard error."""
_WORST_SHOWN = 3
"""Of each kind."""
_TIES_SHOWN = 2
_MEDIANS_SHOWN = {
    kinds.GATE2: "two-qubit gates",
    kinds.MEASURE: "readout",
    kinds.PRODUCT_MEASURE: "joint readout",
    kinds.IDLE: "idling",
}


@dataclass(frozen=True, repr=False, eq=False)
class GateModel(Result):
    """The noise of each operation on a chip. It belongs to the chip, and `on` gives it to any circuit.

    `to_frame()` has a row for each of the `operations`.
    """

    _contents: files.Contents

    @classmethod
    def load(cls, path: PathLike) -> GateModel:
        """Reads a gate model.

        Args:
            path: A JSON file that `save` wrote, or one written by hand.

        Returns:
            The model.

        Raises:
            InputError: The file is no gate model, or a later release wrote it.
        """
        with naming_file(path):
            return cls(files.read_gate_model(Path(path)))

    def save(self, path: PathLike) -> None:
        """Writes the whole model, with its uncertainty and its origin.

        Args:
            path: The JSON file to write.

        Raises:
            InsituError: The file cannot be written.
        """
        files.write_gate_model(path, self._contents)

    def write_table(self, path: PathLike) -> None:
        """Writes a row for each operation.

        Args:
            path: The file to write: CSV, or TSV or Parquet if its name says so.

        Raises:
            InsituError: The file cannot be written.
        """
        write_table(path, self._columns())

    def on(self, circuit: stim.Circuit | PathLike) -> NoiseModel:
        """The noise model of a circuit on this chip. It warns of operations whose rates it had to guess.

        Args:
            circuit: Any circuit with detectors, or its file. Its own noise is not used.

        Returns:
            The model, which is a `Twin` if the chip has hidden states.

        Raises:
            InputError: The circuit has no detectors.
        """
        own = read_circuit(circuit)
        if not own.num_detectors:
            raise InputError(
                "the circuit has no detectors, so it has no noise model. `apply` gives it noise all the same."
            )
        model, guessed = self._contents.noise.on(own, CircuitOperations.of(own), shots=self.origin.shots)
        if guessed:
            warn(f"the gate model has not seen {_guesses(guessed)}.")
        model.origin = self.origin
        return model

    @property
    def origin(self) -> Origin:
        """As for a `NoiseModel`."""
        return self._contents.origin

    @property
    def agrees(self) -> bool:
        """Whether the model's samples agree with the shots of every experiment that it was learned from."""
        return self.origin.fits

    @property
    def dead_qubits(self) -> tuple[str, ...]:
        """Those whose errors are about as likely as not, or whose readout is stuck."""
        return self._contents.dead_qubits

    @cached_property
    def operations(self) -> list[dict[str, Any]]:
        """Each one's `kind`, `qubits`, `rate` and 95% `interval`, the worst first.

        A rate is the probability of any error in one use, apart from those of hidden states. `bias` is the share of
        each kind of error in it, or None if the shots do not determine that. `plain_rate` is the rate in the fit with
        no hidden states, which books their errors to the operations.

        `tied_to` lists the operations that the shots cannot tell from it. What they do measure is `tied_sum`, within
        `tied_sum_interval`: its rate, plus each of those rates times its `weight`.

        With a calibration, `reported` is the error that it gives, and `far_worse` says whether the whole interval is
        above twice that. An operation with ties is judged by their sum too.
        """
        rates = self._contents.noise.rates
        biases: list[dict[str, float]] = [{} for _ in rates.operations]
        for component, number, share in zip(
            rates.components, rates.formula.operation, rates.shares.tolist(), strict=True
        ):
            biases[number][component.error] = share
        without_states = self._contents.without_states
        plain = dict(zip(without_states.operations, without_states.rate.tolist(), strict=True))
        rows = []
        for number, operation in enumerate(rates.operations):
            is_known = len(biases[number]) > 1 and rates.bias_stderr[number] < _KNOWN_BIAS
            row = operation.fields() | {
                "rate": float(rates.rate[number]),
                "interval": tuple(rates.interval[number].tolist()),
                "plain_rate": plain.get(operation, float(rates.rate[number])),
                "bias": biases[number] if is_known else None,
            }
            rows.append(row | self._ties_of(number) | self._beside_reported(number))
        return [rows[number] for number in np.argsort(-rates.rate, kind="stable")]

    def _ties_of(self, number: int) -> dict[str, Any]:
        rates = self._contents.noise.rates
        tied = [rates.operations[other].fields() | {"weight": weight} for other, weight in rates.ties[number].items()]
        if not tied:
            return {"tied_to": [], "tied_sum": None, "tied_sum_interval": None}
        total, draws = rates.tied_sum(number)
        reach = Z95 * math.sqrt(draws @ draws / max(len(draws), 1)) / max(total, np.finfo(float).tiny)
        return {
            "tied_to": tied,
            "tied_sum": total,
            "tied_sum_interval": (total / math.exp(reach), total * math.exp(reach)),
        }

    def _beside_reported(self, number: int) -> dict[str, Any]:
        rates, reported = self._contents.noise.rates, self._contents.reported
        if reported is None:
            return {}
        own = reported.get(rates.operations[number])
        if own is None:
            return {"reported": None, "far_worse": False}
        far_worse = rates.interval[number, 0] > _FAR_WORSE * own
        if ties := rates.ties[number].items():
            others = sum(weight * reported.get(rates.operations[other], rates.rate[other]) for other, weight in ties)
            least = self._ties_of(number)["tied_sum_interval"][0]
            far_worse &= least > _FAR_WORSE * own + others  # Otherwise it has only been traded for them.
            far_worse |= rates.leads_its_sum(number) and least > _FAR_WORSE * (own + others)
        return {"reported": own, "far_worse": bool(far_worse)}

    @property
    def hidden_states(self) -> list[dict[str, Any]]:
        """Each one's `kind`, `qubits`, `rate`, `lifetime`, `start` and mean `effect`; each number has a NAME_stderr."""
        noise = self._contents.noise
        return [
            {"kind": state.kind, "qubits": [noise.qubits[qubit] for qubit in state.qubits]}
            | {"rate": state.rate, "lifetime": state.lifetime, "start": state.start, "effect": state.mean_effect}
            | {f"{name}_stderr": stderr for name, stderr in state.stderr.items()}
            for state in noise.states
        ]

    @property
    def agreement(self) -> list[dict[str, Any]]:
        """With a calibration, for each `kind`: the mean `rate` and `reported` error of the `operations` that have both.

        `correlation` is that of their logarithms.
        """
        rows = []
        for kind in TYPICAL:
            both = [row for row in self.operations if row["kind"] == kind and row.get("reported")]
            if pairs := [(row["rate"], row["reported"]) for row in both]:
                ours, theirs = np.log(np.maximum(pairs, np.finfo(float).tiny)).T
                varies = len(pairs) > 2 and np.ptp(ours) > 0 and np.ptp(theirs) > 1e-6
                means = {
                    name: float(np.mean([row[name] for row in both])) for name in ("rate", "plain_rate", "reported")
                }
                correlation = float(np.corrcoef(ours, theirs)[0, 1]) if varies else math.nan
                rows.append({"kind": kind, "operations": len(pairs), **means, "correlation": correlation})
        return rows

    @property
    def finding(self) -> str:
        """The median rates of the main kinds, and the worst coupler. If the model does not fit, that comes first."""
        shots = f" from {self.origin.shots:,} shots" if self.origin.shots else ""
        found = f"Among {len(self.operations):,} operations{shots}, {self._medians_and_worst('rate')}"
        if self.agrees:
            return found
        widening = self._contents.noise.dispersion**0.5
        widened = f", so its intervals are up to {widening:.1f} times wider" if widening >= 1.05 else ""
        verdict = "fits the shots poorly" if widening > _POOR_WIDENING else "does not fit the shots in every detail"
        return f"The model {verdict}{widened}. {found}"

    def _medians_and_worst(self, rate: str) -> str:
        """By that field of the operations."""
        by_kind = {kind: [row for row in self.operations if row["kind"] == kind] for kind in TYPICAL}
        shown = {kind: words for kind, words in _MEDIANS_SHOWN.items() if by_kind[kind]}
        medians = []
        for kind, words in (shown or {kind: kind for kind in TYPICAL if by_kind[kind]}).items():
            is_vague = rate == "rate" and 2 * sum(map(is_barely_measured, by_kind[kind])) > len(by_kind[kind])
            median = _percent(float(np.median([row[rate] for row in by_kind[kind]])))
            medians.append(f"{median} for {words}{' (barely measured)' * is_vague}")
        found = f"the median error is {', '.join(medians)}."
        if worst := max(by_kind[kinds.GATE2], key=lambda row: row[rate], default=None):
            found += f" The worst coupler is {' '.join(worst['qubits'])}, at {_percent(worst[rate])}."
        return found

    @property
    def notes(self) -> tuple[str, ...]:
        """Dead qubits, hidden states, operations that cannot be told apart, and the comparison with a calibration."""
        notes = []
        if self.dead_qubits:
            dead = [f"qubit {name}" for name in self.dead_qubits]
            dead += [_name(row) for row in self.operations if row["kind"] == kinds.GATE2 and row["rate"] > DEAD_RATE]
            notes.append(f"These seem dead, so the rates of operations on their qubits mean little: {listing(dead)}.")
        if states := Counter(state["kind"] for state in self.hidden_states):
            counted = listing(f"{count} for {kind}" for kind, count in states.items())
            notes += [
                f"Errors that come in runs or bursts are in hidden states, and not in these rates. States: {counted}.",
                f"The plain rates book them to the operations. Then {self._medians_and_worst('plain_rate')}",
            ]
        tied = [row for row in self.operations if row["tied_to"]]
        shown: list[dict[str, Any]] = []
        for row in tied:
            if len(shown) < _TIES_SHOWN and not any(_name(row) in map(_name, each["tied_to"]) for each in shown):
                shown.append(row)
        for row in shown:
            low, high = row["tied_sum_interval"]
            total = with_error(100 * row["tied_sum"], 100 * (high - low) / (2 * Z95))
            others = listing(map(_name, row["tied_to"]), 3)
            notes.append(
                f"The shots cannot tell {_name(row)} from {others}, so only their sum is measured: ({total})%."
            )
        if len(tied) > len(shown):
            notes.append(f"{len(tied) - len(shown):,} more operations have such ties. Their intervals allow for that.")
        return (*notes, *self._notes_on_calibration())

    def _notes_on_calibration(self) -> list[str]:
        if self._contents.reported is None:
            return []
        notes = []
        for row in self.agreement:
            correlation = "" if math.isnan(row["correlation"]) else f", with a correlation of {row['correlation']:.2f}"
            means = f"{_percent(row['rate'])} against {_percent(row['reported'])} reported"
            plain = f" Its plain rate is {_percent(row['plain_rate'])}." if self.hidden_states else ""
            notes.append(f"The mean error of {in_words(row['kind'])} is {means}{correlation}.{plain}")
        if worse := [_name(row) for row in self.operations if row["far_worse"]]:
            notes.append(f"These are over twice as bad as reported: {listing(worse)}.")
        ours = set(self._contents.noise.rates.operations)
        if strays := [operation for operation in self._contents.reported if operation not in ours]:
            notes.append(
                f"The calibration has {len(strays):,} operations that no experiment has: {listing(strays, 4)}."
            )
        reported_kinds = {operation.kind for operation in self._contents.reported}
        if lacking := [
            _name(row) for row in self.operations if row["kind"] in reported_kinds and row["reported"] is None
        ]:
            notes.append(f"The calibration lacks {len(lacking):,} that the experiments have: {listing(lacking, 4)}.")
        return notes

    def _columns(self) -> Columns:
        rows = []
        for row in self.operations:
            bias = ", ".join(f"{error} {share:.0%}" for error, share in (row["bias"] or {}).items())
            flat = {"kind": row["kind"], "qubits": " ".join(row["qubits"]), "rate": row["rate"]}
            flat |= dict(zip(("low", "high"), row["interval"], strict=True))
            flat |= {"bias": bias, "tied_to": "; ".join(map(_name, row["tied_to"])), "tied_sum": row["tied_sum"]}
            flat["plain_rate"] = row["plain_rate"]
            rows.append(flat | {name: row[name] for name in ("reported", "far_worse") if name in row})
        return to_columns(rows)

    def _brief(self) -> Columns:
        rows = []
        for kind in _MEDIANS_SHOWN if any(row["kind"] in _MEDIANS_SHOWN for row in self.operations) else TYPICAL:
            for row in [row for row in self.operations if row["kind"] == kind][:_WORST_SHOWN]:
                low, high = map(_percent, row["interval"])
                shown = {
                    "worst of each kind": _name(row),
                    "rate": _percent(row["rate"]),
                    "95% interval": f"{low} to {high}",
                }
                shown |= {"plain rate": _percent(row["plain_rate"])} if self.hidden_states else {}
                rows.append(shown | {"reported": _percent(row["reported"])} if "reported" in row else shown)
        return to_columns(rows)

    def _panels(self) -> list[Panel]:
        from qec_insitu.device.gates.figures import gate_model_panels

        return gate_model_panels(self.operations, self.hidden_states, self._contents.places)

    def _fields(self) -> Mapping[str, Any]:
        noise = self._contents.noise
        test = {"p_value": noise.p_value, "dispersion": noise.dispersion, "events": noise.events}
        names = ("operations", "agrees", "hidden_states", "dead_qubits", "agreement")
        return {name: getattr(self, name) for name in names} | {"shots": self.origin.shots, **test}


def contents_of(model: GateModel) -> files.Contents:
    return model._contents  # noqa: SLF001 (our own class)


@dataclass(frozen=True, repr=False, eq=False)
class AppliedModel(Result):
    """A circuit with a gate model's noise.

    Attributes:
        circuit: In plain Stim.
        guessed: The `kind`, `qubits` and `rate` of each operation that the model has not seen.
        origin: As for a `NoiseModel`.
    """

    circuit: stim.Circuit
    guessed: list[dict[str, Any]]
    origin: Origin
    _operations: int
    _had_states: bool

    @property
    def finding(self) -> str:
        """How many of the circuit's operations the model has seen."""
        known = self._operations - len(self.guessed)
        return f"The model has the rates of {known:,} of the circuit's {self._operations:,} operations."

    @property
    def notes(self) -> tuple[str, ...]:
        """What was guessed, and what became of hidden states."""
        notes = []
        if self.guessed:
            notes.append(
                f"It has not seen {_guesses([ChipOperation.of(row['kind'], row['qubits']) for row in self.guessed])}."
            )
        if self._had_states:
            notes.append("Stim has no hidden states, so these are the rates that fit the shots best without them.")
        return tuple(notes)

    def _columns(self) -> Columns:
        return to_columns([row | {"qubits": " ".join(row["qubits"])} for row in self.guessed])

    def _brief(self) -> Columns:
        return {}

    def _fields(self) -> Mapping[str, Any]:
        return {"guessed": self.guessed, "operations": self._operations}


def apply(
    model: GateModel | PathLike, circuit: stim.Circuit | PathLike, *, out: PathLike | None = None
) -> AppliedModel:
    """Puts a gate model's noise on a circuit, in Stim's own instructions.

    Args:
        model: The gate model, or its file.
        circuit: Any circuit on that chip, or its file. Its own noise is dropped.
        out: A .stim file to write the result to.

    Returns:
        The noisy circuit, and the operations whose rates had to be guessed from others of their kind.

    Raises:
        InputError: A file cannot be read.
        InsituError: The file cannot be written.

    Examples:
        >>> import qec_insitu as qi
        >>> short, long = (qi.circuit("repetition:3", qi.Flips(), rounds=rounds, noise=0.01) for rounds in (3, 30))
        >>> model = qi.characterize(qi.sample_circuit(short, shots=10**4, seed=1), plain=True)
        >>> qi.apply(model, long).guessed
        []
    """
    check_outputs([out], [each for each in (model, circuit) if is_path(each)])
    if not is_path(model) and not isinstance(model, GateModel):
        raise InputError(f"a {type(model).__name__} is no gate model. `characterize` makes one.")
    contents = contents_of(model if isinstance(model, GateModel) else GateModel.load(model))
    own = read_circuit(circuit)
    operations = CircuitOperations.of(own)
    rates, guessed = rates_for(contents.without_states, operations.components)
    noisy = with_noise(own, operations.table, operations.shares @ rates.attenuation)
    if out is not None:
        write_text(out, model_text(noisy, contents.origin, None))
    rate = dict(zip(rates.operations, rates.rate.tolist(), strict=True))
    rows = [operation.fields() | {"rate": rate[operation]} for operation in guessed]
    return AppliedModel(noisy, rows, contents.origin, len(rate), bool(contents.noise.states))


def _guesses(guessed: Sequence[ChipOperation]) -> str:
    return f"{len(guessed):,} of the circuit's operations, which get the median of their kind: {listing(guessed, 4)}"


def _name(row: Mapping[str, Any]) -> str:
    return str(ChipOperation.of(row["kind"], row["qubits"]))


def _percent(rate: float | None) -> str:
    return "" if rate is None else f"{100 * rate:.3g}%"
