"""controls.json: the setting at which an experiment was run."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qec_insitu import limits
from qec_insitu.errors import InputError, listing
from qec_insitu.files.json_files import read_json
from qec_insitu.model.settings import Settings

_ROTATIONS = ("omega_c", "omega_cx", "omega_cy", "omega_cz")
_NEAR_MISS = re.compile("omega|ω|tau|τ", re.IGNORECASE)


def read_controls(path: Path) -> dict[str, Any]:
    return checked_controls(read_json(path), path)


def checked_controls(controls: Any, where: object) -> dict[str, Any]:
    """{"tau": 0.6, "omega_c": 0.7}, or with a counter-rotation by qubit: {"omega_c": {"0": 0.7, "1": 1.3}}."""
    if not isinstance(controls, Mapping):
        raise InputError(f'{where} must hold an object such as {{"tau": 0.6, "omega_c": 0.7}}.')
    limits.check_version(controls.get("format_version", limits.FORMAT_VERSION), where)
    if unknown := [name for name in controls if name not in ("tau", *_ROTATIONS) and _NEAR_MISS.match(str(name))]:
        raise InputError(f"{where} has {listing(map(repr, unknown))}; the controls are tau, {', '.join(_ROTATIONS)}.")

    def number(name: str, value: Any) -> float:
        real = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
        if not real or not math.isfinite(value) or (name == "tau" and value < 0):
            raise InputError(f"{where}: {name} is {value!r}, where a number{', 0 or more,' * (name == 'tau')} belongs.")
        return float(value)

    checked: dict[str, Any] = {}
    for name, value in controls.items():
        if name in _ROTATIONS and isinstance(value, Mapping):
            if strays := [key for key in value if not (str(key).isdecimal() and len(str(key)) < 10)]:
                raise InputError(f"{where}: {name} has the key {strays[0]!r}, which is no qubit's index.")
            checked[name] = {int(key): number(f"{name} of qubit {key}", item) for key, item in value.items()}
        elif name in ("tau", *_ROTATIONS):
            checked[name] = number(name, value)
    return checked


def as_columns(controls: Mapping[str, Any]) -> dict[str, Any]:
    """Controls with the names that records use.

    >>> as_columns({"tau": 1, "omega_c": {4: 0.5}})
    {'tau': 1, 'omega_c_4': 0.5}
    """
    columns: dict[str, Any] = {}
    for name, value in controls.items():
        columns |= (
            {f"{name}_{key}": item for key, item in value.items()} if isinstance(value, Mapping) else {name: value}
        )
    return columns


def marked_settings(columns: Mapping[str, Any], marked: Sequence[int], where: object) -> Settings:
    """Settings for a circuit's marked qubits, from columns that name qubits by their Stim index."""
    renamed = {}
    for name, values in columns.items():
        stem, _, qubit = name.rpartition("_")
        if qubit.isdecimal() and int(qubit) not in marked:
            raise InputError(f"{where} controls qubit {qubit}; I[idle] marks {listing(marked)}.")
        renamed[f"{stem}_{marked.index(int(qubit))}" if qubit.isdecimal() else name] = values
    return Settings.from_columns(renamed, len(marked))


def as_controls(setting: Settings, marked: Sequence[int]) -> dict[str, Any]:
    """What controls.json holds for one setting."""
    controls: dict[str, Any] = {"format_version": limits.FORMAT_VERSION}
    for name, (value,) in setting.columns().items():
        stem, _, position = name.rpartition("_")
        if position.isdecimal():
            controls.setdefault(stem, {})[str(marked[int(position)])] = float(value)
        else:
            controls[name] = float(value)
    return controls
