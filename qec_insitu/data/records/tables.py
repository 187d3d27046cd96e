"""Reads records and lists of controls in batches: from delimited text, Parquet or a DataFrame."""

from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from qec_insitu import limits
from qec_insitu.data.records.cells import Cells, RawBatch
from qec_insitu.data.records.delimited import text_batches
from qec_insitu.data.records.headings import known_columns
from qec_insitu.errors import InputError, gist, listing
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.files.streams import format_of, open_bytes
from qec_insitu.parallel import spans

Table: TypeAlias = pd.DataFrame | PathLike

VERSION_KEY = b"qec_insitu.format_version"
"""Where Parquet's metadata holds the format version."""

_BATCH_ROWS = 2**19
"""Larger batches cost less overhead, and smaller ones less memory."""
_PARQUET_SIGNATURE = b"PAR1"
_ZIP_SIGNATURE = b"PK\x03\x04"


def name_of(table: Table) -> str:
    """How a message refers to a table."""
    return "the DataFrame" if isinstance(table, pd.DataFrame) else str(table)


def batches(table: Table, width: int | None) -> Iterator[pd.DataFrame]:
    """Checked batches with our column names. `width` is the syndromes' length, or None for a table of controls."""
    where = name_of(table)
    cells = Cells(where, width or 0)
    has_rows = False
    for batch in _raw_batches(table):
        if width is None:
            batch.columns.pop("syndrome", None)
        elif "syndrome" not in batch.columns:
            raise InputError(f"{where} has no syndrome column, only {listing(batch.columns) or 'unknown ones'}.")
        if len(batch.rows):
            has_rows = True
            yield cells.parse(batch)
    if not has_rows:
        raise InputError(f"{where} has no rows.")
    cells.finish()


def _raw_batches(table: Table) -> Iterator[RawBatch]:
    if isinstance(table, pd.DataFrame):
        return _frame_batches(table, name_of(table), rows_before=0)
    if not is_path(table):
        raise InputError(f"records are a DataFrame or a file's name, not {type(table).__name__}.")
    path = Path(table)
    with open_bytes(path) as stream:
        signature = stream.read(len(_PARQUET_SIGNATURE))
    if signature == _ZIP_SIGNATURE:
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    if signature == _PARQUET_SIGNATURE or format_of(path) == "parquet":
        return _parquet_batches(path)
    return text_batches(path)


def _frame_batches(frame: pd.DataFrame, where: object, rows_before: int) -> Iterator[RawBatch]:
    frame = _with_index_as_columns(frame)
    places = known_columns(list(frame.columns), where)
    for start, stop in spans(0, len(frame), _BATCH_ROWS):
        part = frame.iloc[start:stop]
        rows = np.arange(start, stop) + rows_before + 1
        is_filled = part.notna().to_numpy().any(axis=1)
        if not is_filled.all():
            part = part[is_filled]
            rows = rows[is_filled]
        yield RawBatch({name: part.iloc[:, place] for name, place in places.items()}, rows)


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Each named level of the index, unless a column repeats it. One that contradicts a column is refused later."""
    for level, name in enumerate(frame.index.names):
        if name is None:
            continue
        values = frame.index.get_level_values(level)
        if name not in frame.columns or not np.array_equal(frame[name], values):
            frame = frame.copy(deep=False)
            frame.insert(0, name, values, allow_duplicates=True)
    return frame


def _parquet_batches(path: Path) -> Iterator[RawBatch]:
    with open_bytes(path) as stream:
        try:
            schema = pq.read_schema(stream)
            metadata = schema.metadata or {}
            limits.check_version(metadata.get(VERSION_KEY, b"1").decode(), path)
            names = [schema.names[place] for place in known_columns(schema.names, path).values()]
            file = pq.ParquetFile(stream, read_dictionary=names, pre_buffer=False)
            rows_before = 0
            for batch in file.iter_batches(_BATCH_ROWS, columns=names):
                batch.validate(full=True)
                frame = batch.replace_schema_metadata().to_pandas()  # Without what pandas noted of an index.
                yield from _frame_batches(frame, path, rows_before)
                rows_before += len(batch)
        except (pa.ArrowException, UnicodeDecodeError) as error:
            raise InputError(f"{path} is not readable Parquet: {gist(error)}.") from None
