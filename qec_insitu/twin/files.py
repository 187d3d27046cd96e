"""A twin as JSON. The keys are a stored format: files of earlier releases must still open."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import stim

from qec_insitu import limits
from qec_insitu.dem.stim_files import circuit_text, parse_structure, read_circuit
from qec_insitu.dem.text import ErrorList
from qec_insitu.errors import InputError, listing
from qec_insitu.files.json_files import read_json, write_json
from qec_insitu.files.outputs import PathLike
from qec_insitu.twin.states import HiddenState

_KEYS = ("format_version", "hidden_states", "rounds", "doubt", "fits", "circuit", "errors")
_STATE_KEYS = tuple(field.name for field in dataclasses.fields(HiddenState))
_NEEDED_STATE_KEYS = ("qubits", "rate", "lifetime")


class Contents(NamedTuple):
    circuit: stim.Circuit
    states: Sequence[HiddenState]
    errors: stim.DetectorErrorModel | None
    rounds: int | None
    doubt: float
    fits: bool


def write_twin(path: PathLike, contents: Contents) -> None:
    """What people read comes first. The circuit and the errors are lists of lines."""
    assert contents.errors is not None
    lines = str(ErrorList.of(contents.errors)).splitlines()
    fields = {
        "format_version": limits.FORMAT_VERSION,
        "hidden_states": [dataclasses.asdict(state) for state in contents.states],
        "rounds": contents.rounds,
        "doubt": contents.doubt,
        **({} if contents.fits else {"fits": False}),
        "circuit": circuit_text(contents.circuit).splitlines(),
        "errors": [line for line in lines if line.startswith("error")],
    }
    write_json(path, fields)


def read_twin(path: Path) -> Contents:
    fields = read_json(path)
    if not isinstance(fields, dict) or "circuit" not in fields:
        raise InputError(f'{path} is no twin: that is a JSON object with a "circuit" and "hidden_states".')
    limits.check_version(fields.get("format_version", limits.FORMAT_VERSION), path)
    _check_keys(fields, _KEYS, path)
    states = fields.get("hidden_states", [])
    if not isinstance(states, list):
        raise InputError(f"in {path}, hidden_states must be a list.")
    return Contents(
        circuit=_circuit_in(fields["circuit"], path),
        states=[_state_in(state, path) for state in states],
        errors=parse_structure(_text_of(fields["errors"], path), path, is_dem=True) if "errors" in fields else None,
        rounds=fields.get("rounds"),
        doubt=fields.get("doubt", 0.0),
        fits=fields.get("fits", True),
    )


def _circuit_in(value: Any, path: Path) -> stim.Circuit:
    """Its text, or the name of its file, from the twin's own folder."""
    if isinstance(value, str) and value.lower().removesuffix(".gz").endswith(".stim"):
        return read_circuit(path.parent / value)
    return parse_structure(_text_of(value, path), path, is_dem=False)


def _text_of(value: Any, path: Path) -> str:
    lines = [value] if isinstance(value, str) else value
    if not isinstance(lines, list) or not all(isinstance(line, str) for line in lines):
        raise InputError(f"in {path}, the circuit and the errors must each be text, or a list of its lines.")
    return "\n".join(lines).encode(errors="replace").decode()  # JSON can spell half a character, and Stim takes none.


def _state_in(fields: Any, path: Path) -> HiddenState:
    if not isinstance(fields, dict) or not fields.keys() >= set(_NEEDED_STATE_KEYS):
        raise InputError(f"in {path}, each hidden state needs {listing(_NEEDED_STATE_KEYS)}.")
    _check_keys(fields, _STATE_KEYS, path)
    if fields["lifetime"] is None:  # JSON has no infinity.
        fields["lifetime"] = math.inf
    return HiddenState(**fields)


def _check_keys(fields: dict[str, Any], known: Sequence[str], path: Path) -> None:
    if strays := [key for key in fields if key not in known]:
        raise InputError(f"{path} has the unknown key {strays[0]!r}. Choose from {listing(known)}.")
