"""Checks what a laboratory says it ran."""

from __future__ import annotations

from typing import Any

import numpy as np

from qec_insitu.arrays import Array, pack
from qec_insitu.errors import InputError, listing
from qec_insitu.steering.controls import Controls

_FURTHEST = 1e6
"""Scales from the start. A setting beyond that is in other units, or is another control's."""


def checked_settings(settings: Any, controls: Controls) -> Array:
    """[setting, control]. A DataFrame's columns are taken by their names."""
    names = controls.name
    if hasattr(settings, "columns") and list(settings.columns) != list(range(len(names))):
        columns = {str(name): name for name in settings.columns}
        if lacking := [name for name in names.tolist() if name not in columns]:
            raise InputError(f"the settings have no column for {listing(lacking, 4)}.")
        settings = settings[[columns[name] for name in names.tolist()]]
    try:
        values = np.ascontiguousarray(settings, float)
    except (TypeError, ValueError):
        raise InputError("the settings must be a table of numbers, [setting, control], as `ask` gives them.") from None
    if values.ndim != 2 or values.shape[1] != len(names):
        raise InputError(f"the settings have the shape {values.shape}, and must be [setting, {len(names)} controls].")
    if len(values) < 2:
        raise InputError(f"an epoch needs at least two settings to compare, and this has {len(values)}.")
    if not (abs(controls.in_scales(np.array([values.min(axis=0), values.max(axis=0)]))) < _FURTHEST).all():
        setting, control = np.argwhere(~(abs(controls.in_scales(values)) < _FURTHEST))[0]
        raise InputError(
            f"setting {setting} has {values[setting, control]:g} for {str(names[control])!r}, which started at "
            f"{controls.start[control]:g} with a scale of {controls.scale[control]:g}. Give the value that ran."
        )
    return values


def packed_events(dets: Any, settings: int, detectors: int) -> list[Array]:
    """[setting][shot, byte], from bits. The settings may have different numbers of shots."""
    wanted = f"dets must be bits, [{settings} settings, shot, {detectors} detectors]"
    if not isinstance(dets, list | tuple):
        dets = np.asarray(dets)
        if dets.ndim != 3:
            raise InputError(f"{wanted}, and has the shape {dets.shape}.")
    if len(dets) != settings:
        raise InputError(f"{wanted}, and has {len(dets):,} settings.")
    return [_packed(rows, detectors, f"{wanted}, and setting {number}") for number, rows in enumerate(dets)]


def _packed(rows: Any, detectors: int, complaint: str) -> Array:
    try:
        bits = np.asarray(rows)
    except ValueError:
        raise InputError(f"{complaint} has shots of different lengths.") from None
    if bits.ndim != 2 or bits.shape[1] != detectors:
        is_packed = bits.dtype == np.uint8 and bits.shape[1:] == (-(-detectors // 8),)
        hint = f" Unpack Stim's bytes by np.unpackbits(dets, axis=-1, count={detectors}, bitorder='little')."
        raise InputError(f"{complaint} has the shape {bits.shape}.{hint * is_packed}")
    if not len(bits):
        raise InputError(f"{complaint} has no shots. Leave it out of the settings too.")
    if bits.dtype.kind not in "buif":
        raise InputError(f"{complaint} holds {bits.dtype}.")
    if bits.dtype != bool:
        is_one = bits == 1
        if np.count_nonzero(is_one) != np.count_nonzero(bits):
            raise InputError(f"{complaint} holds {bits[(bits != 0) & ~is_one][0]}.")
        bits = is_one
    return pack(bits)
