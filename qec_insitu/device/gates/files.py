"""A gate model as JSON. The keys are a stored format: files of earlier releases must still open."""

from __future__ import annotations

import base64
import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import stim

from qec_insitu import limits
from qec_insitu.dem.operations import TYPICAL, ChipOperation, Component, RateFormula
from qec_insitu.dem.origin import Origin
from qec_insitu.dem.stim_files import parse_structure, read_circuit
from qec_insitu.device.files import check_keys, is_twin_file, origin_in, state_in
from qec_insitu.device.gates.noise import ChipNoise
from qec_insitu.device.gates.rates import OperationRates
from qec_insitu.device.states import is_number
from qec_insitu.errors import InputError, listing, refusing_damage
from qec_insitu.files.json_files import plain, read_json
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.report.numbers import Z95

_KEYS = (
    "format_version",
    "operations",
    "hidden_states",
    "dead_qubits",
    "origin",
    "test",
    "places",
    "reported",
    "draws",
    "without_states",
    "circuits",
)
_OPERATION_KEYS = ("kind", "qubits", "rate", "interval", "bias", "bias_stderr", "tied_to")
_DIGITS = 5
_OWN_DRAWS = 32
"""For a file that gives intervals and no draws."""


class Contents(NamedTuple):
    noise: ChipNoise
    without_states: OperationRates
    origin: Origin
    places: Mapping[str, Sequence[float]]
    dead_qubits: tuple[str, ...]
    reported: Mapping[ChipOperation, float] | None
    circuits: Sequence[stim.Circuit] = ()
    """Some that the chip ran, for a forecast to take its schedule from."""


def is_gate_model_file(path: Path) -> bool:
    fields = read_json(path) if is_twin_file(path) else None
    return isinstance(fields, dict) and "operations" in fields


def write_gate_model(path: PathLike, contents: Contents) -> None:
    """What people read comes first, with a line for each operation."""
    noise = contents.noise
    fields: dict[str, Any] = {
        "format_version": limits.FORMAT_VERSION,
        "operations": _rows(noise.rates),
        "hidden_states": [
            dataclasses.asdict(state) | {"qubits": [noise.qubits[q] for q in state.qubits]} for state in noise.states
        ],
        "dead_qubits": contents.dead_qubits,
        "origin": contents.origin._asdict(),
        "test": {"p_value": noise.p_value, "dispersion": noise.dispersion, "events": noise.events},
        "places": contents.places,
        "draws": _encoded(noise.rates),
    }
    if contents.reported is not None:
        fields["reported"] = [operation.fields() | {"rate": rate} for operation, rate in contents.reported.items()]
    if noise.states:
        fields["without_states"] = {
            "operations": _rows(contents.without_states),
            "draws": _encoded(contents.without_states),
        }
    if contents.circuits:
        fields["circuits"] = [str(circuit.without_noise()) for circuit in contents.circuits]
    write_text(path, _text(plain(fields)) + "\n")


def read_gate_model(path: Path) -> Contents:
    fields = read_json(path)
    if not isinstance(fields, dict) or "operations" not in fields:
        raise InputError(f'{path} is no gate model: that is a JSON object with "operations", as `characterize` writes.')
    limits.check_version(fields.get("format_version", limits.FORMAT_VERSION), path)
    check_keys(fields, _KEYS, path)
    with refusing_damage(f"{path} is a damaged gate model"):
        rates = _rates_in(fields, path)
        qubits = list(dict.fromkeys(qubit for operation in rates.operations for qubit in operation.qubits))
        states = [
            state_in(state | {"qubits": _numbers_of(state["qubits"], qubits, path)}, path)
            for state in fields.get("hidden_states", [])
        ]
        test = fields.get("test", {})
        events = {str(name): float(ratio) for name, ratio in test.get("events", {}).items()}
        reported = fields.get("reported")
        return Contents(
            noise=ChipNoise(
                rates, states, qubits, float(test.get("p_value", 1)), float(test.get("dispersion", 1)), events
            ),
            without_states=_rates_in(fields["without_states"], path)
            if states and "without_states" in fields
            else rates,
            origin=origin_in(fields.get("origin", {}), path),
            places={str(name): (float(x), float(y)) for name, (x, y) in fields.get("places", {}).items()},
            dead_qubits=tuple(map(str, np.ravel(fields.get("dead_qubits", ())))),
            reported=None if reported is None else {_operation_in(row, path): _rate_in(row, path) for row in reported},
            circuits=[read_circuit(parse_structure(text, path, is_dem=False)) for text in fields.get("circuits", [])],
        )


def _rows(rates: OperationRates) -> list[dict[str, Any]]:
    rows = [
        operation.fields() | {"rate": _rounded(rate), "interval": list(map(_rounded, interval)), "bias": {}}
        for operation, rate, interval in zip(
            rates.operations, rates.rate.tolist(), rates.interval.tolist(), strict=True
        )
    ]
    for component, number, share in zip(rates.components, rates.formula.operation, rates.shares.tolist(), strict=True):
        rows[number]["bias"] |= {component.error: _rounded(share)}
    for row, stderr, ties in zip(rows, rates.bias_stderr.tolist(), rates.ties, strict=True):
        tied = [rates.operations[other].fields() | {"weight": _rounded(weight)} for other, weight in ties.items()]
        row |= {"bias_stderr": round(stderr, 3), "tied_to": tied}
    return rows


def _encoded(rates: OperationRates) -> list[str]:
    """Each draw, as 16-bit floats in base 64, with the components in the order in which the rows name them."""
    in_order = rates.draws[:, np.argsort(rates.formula.operation, kind="stable")]
    return [base64.b64encode(draw.astype("<f2").tobytes()).decode() for draw in in_order]


def _rates_in(fields: Mapping[str, Any], path: Path) -> OperationRates:
    rows = fields["operations"]
    if not isinstance(rows, list) or not rows:
        raise InputError(f"in {path}, operations must be a list of one or more.")
    operations = [_operation_in(row, path) for row in rows]
    number = {operation: place for place, operation in enumerate(operations)}
    if len(number) < len(operations):
        raise InputError(f"{path} has {next(each for each in operations if operations.count(each) > 1)} twice.")
    biases = [_checked_bias(row, operation, path) for row, operation in zip(rows, operations, strict=True)]
    components = [
        Component(operation, error) for operation, bias in zip(operations, biases, strict=True) for error in bias
    ]
    formula = RateFormula(components)
    rate = np.array([_rate_in(row, path) for row in rows])
    attenuation = formula.with_rates(np.array([share for bias in biases for share in bias.values()], float), rate)
    interval = np.array([_interval_in(row, path) for row in rows], float)
    ties = [
        {
            number[other]: float(tie.get("weight", 1))
            for tie in row.get("tied_to") or []
            if (other := _operation_in(tie, path)) in number
        }
        for row in rows
    ]
    bias_stderr = np.array([row.get("bias_stderr", 0) for row in rows], float)
    rates = OperationRates(components, attenuation, interval, np.zeros((0, len(components))), ties, bias_stderr)
    return dataclasses.replace(rates, draws=_draws_in(fields.get("draws", []), rates))


def _draws_in(texts: Sequence[str], rates: OperationRates) -> np.ndarray:
    """If there are none, or operations were added or removed by hand, each is drawn by itself from its interval."""
    draws = [np.frombuffer(base64.b64decode(text, validate=True), "<f2") for text in texts]
    if draws and all(len(draw) == len(rates.components) and np.isfinite(draw).all() for draw in draws):
        return np.array(draws, float)
    stderr = np.minimum(rates.relative_stderr, Z95)
    normal = np.random.default_rng(0).standard_normal((_OWN_DRAWS * bool(stderr.any()), len(stderr)))
    return np.asarray((normal * stderr)[:, rates.formula.operation])


def _operation_in(row: Any, path: Path) -> ChipOperation:
    if not isinstance(row, dict) or not isinstance(row.get("qubits"), list) or not row["qubits"]:
        raise InputError(f"in {path}, each operation needs its kind, and a list of its qubits.")
    if str(row.get("kind")) not in TYPICAL:
        raise InputError(f"{path} has the unknown kind {row.get('kind')!r}. Choose from {listing(TYPICAL)}.")
    operation = ChipOperation.of(row["kind"], map(str, row["qubits"]))
    if not operation.is_possible or not all(isinstance(name, str | int) for name in row["qubits"]):
        raise InputError(
            f"{path} has a {row['kind']} on the qubits {json.dumps(row['qubits'])}. Each needs as many different "
            'names as it has qubits, such as "3,5" or 7.'
        )
    return operation


def _rate_in(row: Mapping[str, Any], path: Path) -> float:
    if not is_number(rate := row.get("rate")) or not 0 <= row["rate"] <= 1:
        raise InputError(f"in {path}, the rate of {_operation_in(row, path)} must be a probability, not {rate!r}.")
    return float(row["rate"])


def _interval_in(row: Mapping[str, Any], path: Path) -> list[float]:
    """A rate with none is exact. One that was edited to lie outside its interval widens it."""
    rate, ends = _rate_in(row, path), row.get("interval")
    if ends is None:
        return [rate, rate]
    if not (isinstance(ends, list) and len(ends) == 2 and all(map(is_number, ends)) and 0 <= ends[0] <= ends[1] <= 1):
        raise InputError(
            f"in {path}, the interval of {_operation_in(row, path)} must be two probabilities, the lower first."
        )
    return [min(ends[0], rate), max(ends[1], rate)]


def _checked_bias(row: dict[str, Any], operation: ChipOperation, path: Path) -> Mapping[str, float]:
    check_keys(row, _OPERATION_KEYS, path)
    errors = TYPICAL[operation.kind]
    bias = errors if row.get("bias") is None else row["bias"]
    is_valid = (
        isinstance(bias, dict)
        and bias.keys() <= errors.keys()
        and all(is_number(each) and 0 <= each < math.inf for each in bias.values())
    )
    if not is_valid or not sum(bias.values()):
        raise InputError(f"in {path}, the bias of {operation} must give shares to {listing(errors)}.")
    return dict(bias)


def _numbers_of(names: Sequence[Any], qubits: Sequence[str], path: Path) -> list[int]:
    if unknown := [name for name in map(str, names) if name not in qubits]:
        raise InputError(f"in {path}, a hidden state names qubit {listing(unknown)}, which has no operation.")
    return [qubits.index(str(name)) for name in names]


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _text(value: Any, indent: str = "") -> str:
    """JSON in which each item of a list that an object holds has one line."""
    inner = f"{indent}  "
    if isinstance(value, dict) and "operations" in value:
        lines = [f"{inner}{json.dumps(key)}: {_text(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value:
        return "[\n" + ",\n".join(inner + json.dumps(item) for item in value) + f"\n{indent}]"
    return json.dumps(value)
