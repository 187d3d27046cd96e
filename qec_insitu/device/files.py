"""A twin as JSON. The keys are a stored format: files of earlier releases must still open."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import stim

from qec_insitu import limits
from qec_insitu.dem.levels import Levels
from qec_insitu.dem.origin import KINDS, Origin, Uncertainty
from qec_insitu.dem.stim_files import circuit_text, parse_structure, read_circuit
from qec_insitu.dem.text import ErrorList
from qec_insitu.device.states import HiddenState
from qec_insitu.errors import InputError, listing
from qec_insitu.files.json_files import read_json, write_json
from qec_insitu.files.outputs import PathLike
from qec_insitu.files.streams import format_of, text_blocks

_UNCERTAINTY_KEYS = ("relative_stderrs", "groups")
_KEYS = (
    "format_version",
    "hidden_states",
    "rounds",
    "doubt",
    "origin",
    "levels",
    "circuit",
    "errors",
    *_UNCERTAINTY_KEYS,
)
_STATE_KEYS = tuple(field.name for field in dataclasses.fields(HiddenState))
_NEEDED_STATE_KEYS = ("qubits", "rate", "lifetime")


class Contents(NamedTuple):
    circuit: stim.Circuit | None
    states: Sequence[HiddenState]
    errors: stim.DetectorErrorModel | None
    rounds: int | None
    doubt: float
    origin: Origin
    uncertainty: Uncertainty | None
    levels: Levels | None


def is_twin_file(path: Path) -> bool:
    """By its name, or by its start: no file of Stim's opens with a brace."""
    return format_of(path) == "json" or next(text_blocks(path), "").lstrip().startswith("{")


def write_twin(path: PathLike, contents: Contents) -> None:
    """What people read comes first. The circuit and the errors are lists of lines."""
    assert contents.errors is not None
    if contents.circuit is None:
        raise InputError(f"{path} would be JSON, which needs the model's circuit. Name a .dem file.")
    lines = str(ErrorList.of(contents.errors)).splitlines()
    fields = {
        "format_version": limits.FORMAT_VERSION,
        "hidden_states": [dataclasses.asdict(state) for state in contents.states],
        "rounds": contents.rounds,
        "doubt": contents.doubt,
        "origin": contents.origin._asdict(),
        "circuit": circuit_text(contents.circuit).splitlines(),
        "errors": [line for line in lines if line.startswith("error")],
    }
    if contents.levels is not None:
        fields["levels"] = str(contents.levels)
    if contents.uncertainty is not None:
        fields |= dict(zip(_UNCERTAINTY_KEYS, contents.uncertainty.texts(), strict=True))
    write_json(path, fields)


def read_twin(path: Path) -> Contents:
    fields = read_json(path)
    if not isinstance(fields, dict) or "circuit" not in fields:
        raise InputError(f'{path} is no twin: that is a JSON object with a "circuit" and "hidden_states".')
    limits.check_version(fields.get("format_version", limits.FORMAT_VERSION), path)
    check_keys(fields, _KEYS, path)
    states = fields.get("hidden_states", [])
    if not isinstance(states, list):
        raise InputError(f"in {path}, hidden_states must be a list.")
    if states and "levels" in fields:
        raise InputError(f"{path} has both hidden states and levels. Give noisy shots as a state of all the qubits.")
    errors = parse_structure(_text_of(fields["errors"], path), path, is_dem=True) if "errors" in fields else None
    columns = [_text_of(fields.get(key, ""), path) for key in _UNCERTAINTY_KEYS]
    return Contents(
        circuit=_circuit_in(fields["circuit"], path),
        states=[state_in(state, path) for state in states],
        errors=errors,
        rounds=fields.get("rounds"),
        doubt=fields.get("doubt", 0.0),
        origin=origin_in(fields.get("origin", {}), path),
        uncertainty=Uncertainty.parsed(columns, 0 if errors is None else errors.num_errors, path)
        if any(columns)
        else None,
        levels=Levels.parsed(str(fields["levels"]), path) if "levels" in fields else None,
    )


def origin_in(fields: Any, path: Path) -> Origin:
    if isinstance(fields, dict):
        check_keys(fields, Origin._fields, path)
        kind, shots, fits, fingerprints = origin = Origin(**fields)
        has_shots = shots is None or (isinstance(shots, int) and 0 < shots <= limits.SHOTS.most)
        if kind in KINDS and has_shots and isinstance(fits, bool) and isinstance(fingerprints, str):
            return origin
    raise InputError(f'in {path}, the origin must be like {{"kind": "learned", "shots": 1000, "fits": true}}.')


def _circuit_in(value: Any, path: Path) -> stim.Circuit:
    """Its text, or the name of its file, from the twin's own folder."""
    if isinstance(value, str) and value.lower().removesuffix(".gz").endswith(".stim"):
        return read_circuit(path.parent / value)
    return parse_structure(_text_of(value, path), path, is_dem=False)


def _text_of(value: Any, path: Path) -> str:
    lines = [value] if isinstance(value, str) else value
    if not isinstance(lines, list) or not all(isinstance(line, str) for line in lines):
        raise InputError(
            f"in {path}, the circuit, the errors and their uncertainty must each be text, or a list of its lines."
        )
    return "\n".join(lines).encode(errors="replace").decode()  # JSON can spell half a character, and Stim takes none.


def state_in(fields: Any, path: Path) -> HiddenState:
    if not isinstance(fields, dict) or not fields.keys() >= set(_NEEDED_STATE_KEYS):
        raise InputError(f"in {path}, each hidden state needs {listing(_NEEDED_STATE_KEYS)}.")
    check_keys(fields, _STATE_KEYS, path)
    if fields["lifetime"] is None:  # JSON has no infinity.
        fields["lifetime"] = math.inf
    return HiddenState(**fields)


def check_keys(fields: dict[str, Any], known: Sequence[str], path: Path) -> None:
    if strays := [key for key in fields if key not in known]:
        raise InputError(f"{path} has the unknown key {strays[0]!r}. Choose from {listing(known)}.")
