"""Reads records whole, or reduces them to counts a batch at a time."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.data.records.controls import as_columns, checked_controls, read_controls
from qec_insitu.data.records.counts import Counts
from qec_insitu.data.records.tables import Table, batches, name_of
from qec_insitu.errors import InputError, InsituWarning
from qec_insitu.files.streams import format_of
from qec_insitu.model.codes import Code, as_code, syndrome_bits
from qec_insitu.model.settings import CONTROL_COLUMN, Settings


def read_records(source: Table, code: Code | str) -> pd.DataFrame:
    """Records from CSV, TSV or Parquet, or from a DataFrame, checked and with the standard column names.

    The estimators take a file's name too, and then never hold it whole.
    """
    parts = [batch.astype({"syndrome": str}) for batch in batches(source, len(as_code(code).stabilizers))]
    records = pd.concat(parts, ignore_index=True)
    return records[["syndrome", *records.columns.drop("syndrome")]]


def count_records(source: Table, code: Code) -> Counts:
    return _reduce(
        ((batch, np.zeros(len(batch), int)) for batch in batches(source, len(code.stabilizers))), source, code
    )[0]


def count_windows(source: Table, code: Code, fractions: Array) -> tuple[list[Counts], Array] | None:
    """Cuts ordered records at fractions of their duration. Gives the windows that hold any, and their mean times.

    Time is the `round` column, or else the row's place. Counts with no `round` have no order, and give None.
    """

    def timed() -> Iterator[tuple[pd.DataFrame, Array]]:
        seen = 0
        for batch in batches(source, len(code.stabilizers)):
            yield batch, batch["round"].to_numpy() if "round" in batch else seen + np.arange(len(batch))
            seen += len(batch)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InsituWarning)  # Whoever counted the records has given them.
        first, last = np.inf, -np.inf
        for batch, time in timed():
            if "round" not in batch and "count" in batch and (batch["count"] > 1).any():
                return None
            first, last = min(first, time.min()), max(last, time.max())
        ends = np.unique(np.ceil(first + fractions * (last + 1 - first)) - 1).astype(np.int64)
        elapsed = np.zeros(len(ends))

        def placed() -> Iterator[tuple[pd.DataFrame, Array]]:
            for batch, time in timed():
                window = np.searchsorted(ends, time)
                np.add.at(elapsed, window, time * np.asarray(batch.get("count", 1), float))
                yield batch, window

        windows = _reduce(placed(), source, code)
    return list(windows.values()), np.array([elapsed[index] / counts.rounds for index, counts in windows.items()])


def _reduce(parts: Iterable[tuple[pd.DataFrame, Array]], source: Table, code: Code) -> dict[int, Counts]:
    """The counts of each window, from batches and their rows' windows."""

    def merged(frame: pd.DataFrame) -> pd.DataFrame:
        keys = list(frame.columns.drop("count"))
        return frame.groupby(keys, observed=True, sort=False, as_index=False)["count"].sum()

    held: list[pd.DataFrame] = []
    rounds = 0.0
    for batch, window in parts:
        batch = batch.drop(columns="round", errors="ignore").assign(window=window, count=batch.get("count", 1))
        limits.ROUNDS.check(rounds := rounds + batch["count"].to_numpy().sum(dtype=float), name_of(source))
        held.append(merged(batch).astype({"syndrome": object}))
        if len(held) > 16 and sum(map(len, held[1:])) > len(held[0]):
            held = [merged(pd.concat(held))]
    if not rounds:
        raise InputError(f"{name_of(source)} holds no rounds: every count is 0.")
    table = pd.concat(held)
    return {int(window): _counts(rows, code) for window, rows in table[table["count"] > 0].groupby("window")}


def _counts(frame: pd.DataFrame, code: Code) -> Counts:
    names = [name for name in frame.columns if CONTROL_COLUMN.fullmatch(name)]
    setting = frame.groupby(names, sort=False).ngroup().to_numpy() if names else np.zeros(len(frame), int)
    first = np.unique(setting, return_index=True)[1]
    settings = Settings.from_columns({name: frame[name].to_numpy()[first] for name in names}, code.qubits)
    bits = syndrome_bits(frame["syndrome"].tolist(), len(code.stabilizers))
    return Counts.of(settings, setting, bits, frame["count"].to_numpy())


def control_columns(source: Table | Mapping[str, Any]) -> dict[str, Any]:
    """A list of settings: a table with the control columns of records, or what controls.json holds."""
    if isinstance(source, Mapping):
        flat = all(np.ndim(value) == 0 for value in source.values())
        return as_columns(checked_controls(source, "controls") if flat and "format_version" in source else source)
    if not isinstance(source, pd.DataFrame) and format_of(Path(source)) == "json":
        return as_columns(read_controls(Path(source)))
    table = pd.concat(batches(source, None))
    return {name: table[name].to_numpy() for name in table.columns if CONTROL_COLUMN.fullmatch(name)}
