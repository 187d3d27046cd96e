"""Reads records whole, or reduces them to counts a batch at a time."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.model.codes import Code, as_code, syndrome_bits
from qec_insitu.channels.model.settings import CONTROL_COLUMN, Settings, as_columns
from qec_insitu.channels.records.cells import Cells
from qec_insitu.channels.records.counts import Counts
from qec_insitu.channels.records.tables import Piece, Table, batches, name_of, parsed_batches, pieces
from qec_insitu.data.shots.controls import checked_controls, read_controls
from qec_insitu.errors import InputError, InsituWarning
from qec_insitu.files.outputs import is_path
from qec_insitu.files.streams import format_of

_WORTH_WORKERS = 2**22
"""Bytes. A smaller file is read in about the time that workers take to start."""
_BATCHES_BEFORE_MERGING = 16
"""Merging more often saves memory, and costs time."""


def read_records(source: Table, code: Code | str) -> pd.DataFrame:
    """Reads and checks records, undoing what a spreadsheet may have done to them.

    The estimators take a file's name too, and then never hold it whole.

    Args:
        source: A CSV, TSV or Parquet file, or a DataFrame. It has the column `syndrome`, and may have controls, such
            as `tau` and `omega_c`, and `count` and `round`. Other columns are left out.
        code: The code whose syndromes they are, or its name.

    Returns:
        The records with the standard column names, the syndrome first and as text.

    Raises:
        InputError: The file cannot be read, has no rows or no syndromes, or has a cell that is wrong or ambiguous.

    Examples:
        >>> read_records(pd.DataFrame({"Tau (µs)": ["0,5"], "Syndrome": ["'01"]}), "repetition:3")
          syndrome  tau
        0       01  0.5
    """
    parts = [batch.astype({"syndrome": str}) for batch in batches(source, len(as_code(code).stabilizers))]
    records = pd.concat(parts, ignore_index=True)
    return records[["syndrome", *records.columns.drop("syndrome")]]


def count_records(source: Table, code: Code, workers: parallel.Workers = 1) -> Counts:
    """How often each syndrome came at each setting. Workers share out a large file."""
    if workers != 1 and is_path(source) and Path(source).is_file() and Path(source).stat().st_size > _WORTH_WORKERS:
        # A piece knows neither its rows' numbers nor what came before it. So if one is refused, or a worker cannot
        # read it, the file is read again as a whole, which either succeeds or says just what is wrong.
        with suppress(InputError):
            return _count_in_pieces(Path(source), code, workers)
    running = _RunningCounts(source, code)
    for batch in batches(source, len(code.stabilizers)):
        running.add(_distinct_rows(batch, np.zeros(len(batch), int), name_of(source)))
    return running.by_window()[0]


def _count_in_pieces(path: Path, code: Code, workers: parallel.Workers) -> Counts:
    width = len(code.stabilizers)
    running = _RunningCounts(path, code)
    cells = Cells(path, width)
    for counted, its_cells in parallel.run(_count_piece, ((piece, path, width) for piece in pieces(path)), workers):
        cells.follow(its_cells)
        for rows in counted:
            running.add(rows)
    counts = running.by_window()[0]
    cells.finish()
    return counts


def _count_piece(piece: Piece, path: Path, width: int) -> tuple[list[pd.DataFrame], Cells]:
    cells = Cells(path, width)
    parsed = parsed_batches(piece(), cells, path, has_syndromes=True)
    return [_distinct_rows(batch, np.zeros(len(batch), int), path) for batch in parsed], cells


def count_windows(source: Table, code: Code, fractions: Array) -> tuple[list[Counts], Array] | None:
    """Cuts ordered records at fractions of their duration, the last of which is 1.

    Returns the counts of each window that has any rounds, and the mean time of those rounds.
    Time is the `round` column, or else the row's place. Counts with no `round` have no order, and give None.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InsituWarning)  # Whoever counted the records has given them.
        ends = _window_ends(source, code, fractions)
        if ends is None:
            return None
        running = _RunningCounts(source, code)
        summed_times = np.zeros(len(ends))
        for batch, time in _timed_batches(source, code):
            window = np.searchsorted(ends, time)
            np.add.at(summed_times, window, time * np.asarray(batch.get("count", 1), float))
            running.add(_distinct_rows(batch, window, name_of(source)))
        windows = running.by_window()
    mean_times = [summed_times[window] / counts.rounds for window, counts in windows.items()]
    return list(windows.values()), np.array(mean_times)


def _timed_batches(source: Table, code: Code) -> Iterator[tuple[pd.DataFrame, Array]]:
    """Each batch, with the time of each of its rows."""
    rows_before = 0
    for batch in batches(source, len(code.stabilizers)):
        time = batch["round"].to_numpy() if "round" in batch else rows_before + np.arange(len(batch))
        yield batch, time
        rows_before += len(batch)


def _window_ends(source: Table, code: Code, fractions: Array) -> Array | None:
    """The last time of each window, or None if the records have no order."""
    first = np.inf
    last = -np.inf
    for batch, time in _timed_batches(source, code):
        if "round" not in batch and "count" in batch and (batch["count"] > 1).any():
            return None
        first = min(first, time.min())
        last = max(last, time.max())
    duration = last + 1 - first
    return np.unique(np.ceil(first + fractions * duration) - 1).astype(np.int64)


class _RunningCounts:
    """Adds up batches of records, holding little more than their distinct rows."""

    def __init__(self, source: Table, code: Code) -> None:
        self._where = name_of(source)
        self._code = code
        self._held: list[pd.DataFrame] = []
        self._rounds = 0.0

    def add(self, rows: pd.DataFrame) -> None:
        self._rounds += rows["count"].to_numpy().sum(dtype=float)
        limits.ROUNDS.check(self._rounds, self._where)
        self._held.append(rows)
        # Merging only once the new rows outnumber the old keeps the work in proportion to the rows.
        oldest, *newer = self._held
        if len(self._held) > _BATCHES_BEFORE_MERGING and sum(map(len, newer)) > len(oldest):
            self._held = [_merged(pd.concat(self._held))]

    def by_window(self) -> dict[int, Counts]:
        """The counts of each window that has any rounds, in order."""
        if not self._rounds:
            raise InputError(f"{self._where} holds no rounds: every count is 0.")
        table = pd.concat(self._held)
        table = table[table["count"] > 0]
        return {int(window): _as_counts(rows, self._code) for window, rows in table.groupby("window")}


def _distinct_rows(batch: pd.DataFrame, window: Array, where: object) -> pd.DataFrame:
    rows = batch.drop(columns="round", errors="ignore").assign(window=window, count=batch.get("count", 1))
    limits.ROUNDS.check(rows["count"].to_numpy().sum(dtype=float), where)  # Before a sum of integers can overflow.
    return _merged(rows).astype({"syndrome": object})


def _merged(rows: pd.DataFrame) -> pd.DataFrame:
    """With the counts of equal rows added."""
    keys = list(rows.columns.drop("count"))
    return rows.groupby(keys, observed=True, sort=False, as_index=False)["count"].sum()


def _as_counts(rows: pd.DataFrame, code: Code) -> Counts:
    controls = _control_names(rows)
    setting = rows.groupby(controls, sort=False).ngroup().to_numpy() if controls else np.zeros(len(rows), int)
    _, first_rows = np.unique(setting, return_index=True)
    settings = Settings.from_columns({name: rows[name].to_numpy()[first_rows] for name in controls}, code.qubits)
    bits = syndrome_bits(rows["syndrome"].tolist(), len(code.stabilizers))
    return Counts.of(settings, setting, bits, rows["count"].to_numpy())


def _control_names(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns if CONTROL_COLUMN.fullmatch(name)]


def control_columns(source: Table | Mapping[str, Any]) -> dict[str, Any]:
    """A list of settings: a table with the control columns of records, or what controls.json holds."""
    if isinstance(source, Mapping):
        is_one_setting = all(np.ndim(value) == 0 for value in source.values())
        if is_one_setting and "format_version" in source:
            return as_columns(checked_controls(source, "controls"))
        return as_columns(source)
    if not isinstance(source, pd.DataFrame) and format_of(Path(source)) == "json":
        return as_columns(read_controls(Path(source)))
    table = pd.concat(batches(source, width=None))
    return {name: table[name].to_numpy() for name in _control_names(table)}
