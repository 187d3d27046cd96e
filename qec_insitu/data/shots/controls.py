"""controls.json: the setting at which an experiment was run. It names qubits by their Stim index."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qec_insitu import limits
from qec_insitu.errors import InputError, listing
from qec_insitu.files.json_files import read_json

_ROTATIONS = ("omega_c", "omega_cx", "omega_cy", "omega_cz")
_CONTROLS = ("tau", *_ROTATIONS)
_NEAR_MISS = re.compile("omega|ω|tau|τ", re.IGNORECASE)
"""Keys that were probably meant as controls. Any others are the user's own notes."""

_FITS_A_FLOAT = 1e300
"""JSON's integers have no bound."""
_INDEX_DIGITS = 9
"""More than any of Stim's qubit indices has."""


def read_controls(path: Path) -> dict[str, Any]:
    """The checked contents of a controls.json."""
    return checked_controls(read_json(path), path)


def checked_controls(controls: Any, where: object) -> dict[str, Any]:
    """{"tau": 0.6, "omega_c": 0.7}, or with a counter-rotation by qubit: {"omega_c": {"0": 0.7, "1": 1.3}}."""
    if not isinstance(controls, Mapping):
        raise InputError(f'{where} must hold an object such as {{"tau": 0.6, "omega_c": 0.7}}.')
    limits.check_version(controls.get("format_version", limits.FORMAT_VERSION), where)
    if misspelt := [name for name in controls if name not in _CONTROLS and _NEAR_MISS.match(str(name))]:
        raise InputError(f"{where} has {listing(map(repr, misspelt))}; the controls are {', '.join(_CONTROLS)}.")

    checked: dict[str, Any] = {}
    for name, value in controls.items():
        if name in _ROTATIONS and isinstance(value, Mapping):
            checked[name] = _checked_by_qubit(name, value, where)
        elif name in _CONTROLS:
            checked[name] = _checked_number(name, value, where)
    return checked


def _checked_by_qubit(name: str, values: Mapping[Any, Any], where: object) -> dict[int, float]:
    for key in values:
        if not str(key).isdecimal() or len(str(key)) > _INDEX_DIGITS:
            raise InputError(f"{where}: {name} has the key {key!r}, which is no qubit's index.")
    return {int(key): _checked_number(f"{name} of qubit {key}", value, where) for key, value in values.items()}


def _checked_number(name: str, value: Any, where: object) -> float:
    is_finite = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _FITS_A_FLOAT
    if not is_finite or (name == "tau" and value < 0):
        wanted = "a number, 0 or more," if name == "tau" else "a number"
        raise InputError(f"{where}: {name} is {value!r}, where {wanted} belongs.")
    return float(value)
