"""All that a `Steering` holds beside its circuit, and its file. The arrays' names are a stored format."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import stim

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.dem.mechanisms import PADDING
from qec_insitu.dem.stim_files import file_text, parse_structure
from qec_insitu.files.outputs import PathLike, new_file
from qec_insitu.files.stored_arrays import read_npz
from qec_insitu.files.streams import open_bytes
from qec_insitu.steering.controls import Controls
from qec_insitu.steering.health import Health
from qec_insitu.steering.history import Snapshot
from qec_insitu.steering.tracking import Tracking


class State(NamedTuple):
    """No part of it is ever changed in place, so a step that fails leaves it whole."""

    seed: int
    budget: float
    asks: int
    epochs: int
    credit: Array
    """[control]: the fraction of a probe that it is owed."""
    asked: Array
    """[control]: whether it has been given a probe since the last batch."""
    ignored: Array
    """[control]: in how many epochs in a row its probes were not run."""
    saturated: Array
    """[detector]: in the last batch."""
    tracking: Tracking
    health: Health


class Stored(NamedTuple):
    circuit: stim.Circuit
    controls: Controls
    mechanisms: Array
    history: tuple[Snapshot, ...]
    arrays: Mapping[str, Array]

    def state_like(self, fresh: State) -> State:
        """The stored state, whose arrays must have the shapes of a fresh one's."""
        return _restored(fresh, "state", self.arrays)


def write_state(
    path: PathLike,
    circuit: stim.Circuit,
    controls: Controls,
    mechanisms: Array,
    history: tuple[Snapshot, ...],
    state: State,
) -> None:
    by_epoch = {f"history.{name}": [getattr(each, name) for each in history] for name in Snapshot._fields}
    stored: dict[str, Any] = {
        "format_version": limits.FORMAT_VERSION,
        "circuit": np.bytes_(file_text(circuit).encode()),
        "mechanisms": mechanisms,
        **dict(_flattened(controls, "controls")),
        **dict(_flattened(state, "state")),
        **by_epoch,
    }
    with new_file(path) as stream:
        np.savez(stream, **stored)


def read_state(path: Path) -> Stored:
    """Damage may raise anything."""
    with open_bytes(path) as stream:
        arrays = read_npz(stream, path)
    limits.check_version(arrays["format_version"].item(), path)
    controls = Controls._make(arrays[f"controls.{name}"] for name in Controls._fields)
    columns = [arrays[f"history.{name}"] for name in Snapshot._fields]
    history = tuple(map(Snapshot, *(each.tolist() if each.ndim == 1 else each for each in columns)))
    circuit = parse_structure(arrays["circuit"].item().decode(), path, is_dem=False)
    if not np.isin(arrays["mechanisms"], [PADDING, *range(circuit.num_detectors)]).all():
        raise ValueError("mechanisms does not fit its circuit")
    return Stored(circuit, controls, arrays["mechanisms"], history, arrays)


def _flattened(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The leaves of nested named tuples, with dotted names."""
    if not isinstance(value, tuple):
        yield name, value
        return
    for field, part in value._asdict().items():  # type: ignore[attr-defined]
        yield from _flattened(part, f"{name}.{field}")


def _restored(like: Any, name: str, arrays: Mapping[str, Array]) -> Any:
    """The inverse of `_flattened`."""
    if hasattr(like, "_fields"):
        return like._make(_restored(getattr(like, field), f"{name}.{field}", arrays) for field in like._fields)
    found = arrays[name]
    if found.shape != np.shape(like) or found.dtype.kind != np.asarray(like).dtype.kind:
        raise ValueError(f"{name} does not fit its circuit and controls")
    return found if found.ndim else found.item()
