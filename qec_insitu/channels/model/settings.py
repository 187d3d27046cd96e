"""The controls of a round: its length tau, and the counter-rotation omega_c."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array, distinct
from qec_insitu.channels.model.channels import Channel, is_timed, rotation_axes
from qec_insitu.errors import InputError, listing

Rotation: TypeAlias = float | Sequence[float] | Sequence[Sequence[float]] | Array
"""A counter-rotation: one about x for all qubits, a list by qubit, or rows (x, y, z), one for all or one for each."""

CONTROL_COLUMN = re.compile(r"tau|omega_c(?P<axis>[xyz]?)(?:_(?P<qubit>[0-9]{1,6}))?")
"""What records call a control. With no axis it is about x, and with no qubit it is for all."""

_AXES = "xyz"
ABOUT_X = np.array([1.0, 0.0, 0.0])


@dataclass(frozen=True, eq=False)
class Settings:
    """A list of control settings."""

    tau: Array
    """[setting]; NaN where it was not given."""
    omega_c: Array
    """[setting, qubit, axis], with one qubit standing for all if they share a control."""

    def __post_init__(self) -> None:
        is_bad = (self.tau < 0) | (self.tau > limits.LARGEST_NUMBER)
        if is_bad.any():
            raise InputError(f"tau must be 0 or more, and finite, not {self.tau[is_bad][0]:g}.")
        if not (abs(self.omega_c) <= limits.LARGEST_NUMBER).all():
            raise InputError("omega_c must be finite.")

    @classmethod
    def one(cls, tau: float | None, omega_c: Rotation = 0.0) -> Settings:
        """A list of one setting."""
        rotation = _floats("omega_c", omega_c)
        if rotation.ndim < 2:
            rotation = rotation.reshape(-1, 1) * ABOUT_X
        length = _floats("tau", np.nan if tau is None else tau)
        if rotation.ndim != 2 or rotation.shape[1] != len(_AXES) or length.size != 1:
            raise InputError("a round takes one tau; omega_c is a number, a list by qubit, or rows of (x, y, z).")
        return cls(length.reshape(1), rotation[None])

    @classmethod
    def grid(cls, **lists: Any) -> Settings:
        """Every combination of the listed controls.

        >>> Settings.grid(tau=[1, 2], omega_c=0.5).columns()
        {'tau': array([1., 2.]), 'omega_c': array([0.5, 0.5])}
        """
        given = {name: _floats(name, values).ravel() for name, values in lists.items() if values is not None}
        given = given or {"omega_c": np.zeros(1)}
        table = np.array(list(itertools.product(*given.values()))).reshape(-1, len(given))
        return cls.from_columns(dict(zip(given, table.T, strict=True)), qubits=1)

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any], qubits: int) -> Settings:
        """From columns named as in records. An absent control is 0."""
        arrays = {name: np.atleast_1d(_floats(name, values)) for name, values in columns.items()}
        size = max((len(values) for values in arrays.values()), default=1)
        if not size or any(values.shape not in ((1,), (size,)) for values in arrays.values()):
            raise InputError("controls must be lists of one length, with at least one setting.")
        tau = np.broadcast_to(arrays.pop("tau", np.nan), size).copy()
        return cls(tau, _rotations(arrays, size, qubits))

    @classmethod
    def join(cls, parts: Sequence[Settings]) -> Settings:
        """The parts, one after another."""
        qubits = max(part.omega_c.shape[1] for part in parts)
        rotations = [np.broadcast_to(part.omega_c, (len(part), qubits, len(_AXES))) for part in parts]
        return cls(np.concatenate([part.tau for part in parts]), np.concatenate(rotations))

    def columns(self) -> dict[str, Array]:
        """The inverse of `from_columns`. A name has an axis or a qubit only where it needs one."""
        columns = {} if np.isnan(self.tau).all() else {"tau": self.tau}
        qubits = self.omega_c.shape[1]
        is_about_x = not self.omega_c[..., 1:].any()
        stems = ["omega_c"] if is_about_x else [f"omega_c{letter}" for letter in _AXES]
        for axis, stem in enumerate(stems):
            for qubit in range(qubits):
                name = f"{stem}_{qubit}" if qubits > 1 else stem
                columns[name] = self.omega_c[:, qubit, axis]
        return columns

    def label(self, index: int) -> str:
        """One setting, for people to read."""
        return " ".join(f"{name}={values[index]:.4g}" for name, values in self.columns().items())

    def distinct(self) -> tuple[Settings, Array]:
        """The different settings, and which of them each one is."""
        rows = np.column_stack([self.tau, self.omega_c.reshape(len(self), -1)])
        first, label = distinct(rows + 0.0)  # Rows are compared by their bytes, and adding 0 turns −0 into 0.
        return self[first], label

    def acting_on(self, channel: Channel, qubits: int) -> Settings:
        """The settings as a channel feels them: without the controls that it does not depend on."""
        if self.omega_c.shape[1] not in (1, qubits):
            raise InputError(f"omega_c has {self.omega_c.shape[1]} values for {qubits} qubits.")
        if is_timed(channel) and np.isnan(self.tau).any():
            raise InputError(f"{channel.name} depends on the round's length: give tau.")
        tau = self.tau if is_timed(channel) else np.ones(len(self))
        omega_c = self.omega_c if rotation_axes(channel) else np.zeros((len(self), 1, len(_AXES)))
        return Settings(tau, omega_c)

    def __getitem__(self, index: Array | slice) -> Settings:
        return Settings(self.tau[index], self.omega_c[index])

    def __len__(self) -> int:
        return len(self.tau)


def settings_of_rounds(taus: Sequence[float | None], rotations: Sequence[Rotation]) -> Settings:
    """A setting for each round. Plain numbers are converted all at once, which is far quicker."""
    if all(isinstance(rotation, float) for rotation in rotations):
        return Settings.from_columns({"tau": taus, "omega_c": rotations}, 1)
    return Settings.join(list(map(Settings.one, taus, rotations)))


def _floats(name: str, values: Any) -> Array:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, not {values!r}.") from None


def _place(name: str, qubits: int) -> tuple[int | None, int]:
    """The qubit that a column of counter-rotations sets, or None for all, and its axis."""
    match = CONTROL_COLUMN.fullmatch(name)
    if not match:
        raise InputError(f"{name!r} is no control. Use tau, omega_c, omega_cx, omega_cy, omega_cz or omega_c_QUBIT.")
    qubit = int(match["qubit"]) if match["qubit"] else None
    if qubit is not None and qubit >= qubits:
        raise InputError(f"{name} names qubit {qubit}, and the qubits are 0 to {qubits - 1}.")
    return qubit, _AXES.index(match["axis"] or "x")


def _rotations(columns: Mapping[str, Array], size: int, qubits: int) -> Array:
    """[setting, qubit, axis], from the columns of counter-rotations. Those that overlap must agree."""
    places = {name: _place(name, qubits) for name in columns}
    is_by_qubit = any(qubit is not None for qubit, _ in places.values())
    omega_c = np.zeros((size, qubits if is_by_qubit else 1, len(_AXES)))
    is_set = np.zeros(omega_c.shape[1:], bool)
    for name, (qubit, axis) in places.items():
        values = columns[name][:, None]
        if qubit is None and not values.any():
            continue  # A shared control of 0 says nothing, so it gives way to controls by qubit.
        chosen = slice(None) if qubit is None else slice(qubit, qubit + 1)
        if (is_set[chosen, axis] & (omega_c[:, chosen, axis] != values)).any():
            raise InputError(f"{name} and another control set the same counter-rotation differently. Keep one.")
        omega_c[:, chosen, axis] = values
        is_set[chosen, axis] = True
    return omega_c


def as_columns(controls: Mapping[str, Any]) -> dict[str, Any]:
    """Controls with the names that records use.

    >>> as_columns({"tau": 1, "omega_c": {4: 0.5}})
    {'tau': 1, 'omega_c_4': 0.5}
    """
    columns: dict[str, Any] = {}
    for name, value in controls.items():
        if isinstance(value, Mapping):
            columns |= {f"{name}_{qubit}": item for qubit, item in value.items()}
        else:
            columns[name] = value
    return columns


def marked_settings(columns: Mapping[str, Any], marked: Sequence[int], where: object) -> Settings:
    """Settings for a circuit's marked qubits, from columns that name qubits by their Stim index."""
    renamed = {}
    for name, values in columns.items():
        stem, _, qubit = name.rpartition("_")
        if not qubit.isdecimal():
            renamed[name] = values
        elif int(qubit) in marked:
            renamed[f"{stem}_{marked.index(int(qubit))}"] = values
        else:
            raise InputError(f"{where} controls qubit {qubit}; I[idle] marks {listing(marked)}.")
    return Settings.from_columns(renamed, len(marked))


def as_controls(setting: Settings, marked: Sequence[int]) -> dict[str, Any]:
    """What controls.json holds for one setting."""
    controls: dict[str, Any] = {"format_version": limits.FORMAT_VERSION}
    for name, (value,) in setting.columns().items():
        stem, _, place = name.rpartition("_")
        if place.isdecimal():
            qubit = marked[int(place)]
            controls.setdefault(stem, {})[str(qubit)] = float(value)
        else:
            controls[name] = float(value)
    return controls
