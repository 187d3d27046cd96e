"""Reads records and lists of controls in batches: from delimited text, Parquet or a DataFrame."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from qec_insitu import limits
from qec_insitu.channels.records.cells import Cells, RawBatch, known_columns
from qec_insitu.channels.records.delimited import text_batches, text_pieces
from qec_insitu.errors import InputError, gist, listing
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.files.streams import Stamp, format_of, open_bytes, stamp_of
from qec_insitu.files.tables import VERSION_KEY
from qec_insitu.parallel import spans

Table: TypeAlias = pd.DataFrame | PathLike
Piece: TypeAlias = Callable[[], Iterator[RawBatch]]


_BATCH_ROWS = 2**19
"""Larger batches cost less overhead, and smaller ones less memory."""
_PIECE_ROWS = 2**22
"""About this many rows of Parquet go to a worker at a time: half a second of work."""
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
    for batch in parsed_batches(_raw_batches(table), cells, where, has_syndromes=width is not None):
        has_rows = True
        yield batch
    if not has_rows:
        raise InputError(f"{where} has no rows.")
    cells.finish()


def parsed_batches(
    raw: Iterable[RawBatch], cells: Cells, where: object, *, has_syndromes: bool
) -> Iterator[pd.DataFrame]:
    """The batches that have rows, parsed."""
    for batch in raw:
        if not has_syndromes:
            batch.columns.pop("syndrome", None)
        elif "syndrome" not in batch.columns:
            raise InputError(f"{where} has no syndrome column, only {listing(batch.columns) or 'unknown ones'}.")
        if len(batch.rows):
            yield cells.parse(batch)


def pieces(path: Path) -> Iterator[Piece]:
    """A file in pieces that can be sent to workers. Their rows' numbers are not the file's."""
    return _parquet_pieces(path) if _is_parquet(path) else text_pieces(path)


def _raw_batches(table: Table) -> Iterator[RawBatch]:
    if isinstance(table, pd.DataFrame):
        return _frame_batches(table, name_of(table), rows_before=0)
    if not is_path(table):
        raise InputError(f"records are a DataFrame or a file's name, not {type(table).__name__}.")
    path = Path(table)
    return _row_groups(path, _known_names(path), groups=None) if _is_parquet(path) else text_batches(path)


def _is_parquet(path: Path) -> bool:
    with open_bytes(path) as stream:
        signature = stream.read(len(_PARQUET_SIGNATURE))
    if signature == _ZIP_SIGNATURE:
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    return signature == _PARQUET_SIGNATURE or format_of(path) == "parquet"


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


def _parquet_pieces(path: Path) -> Iterator[Piece]:
    names = _known_names(path)
    with _parquet(path) as stream:
        metadata = pq.read_metadata(stream)
        stamp = stamp_of(stream)
    groups_per_piece = max(_PIECE_ROWS * metadata.num_row_groups // max(metadata.num_rows, 1), 1)
    for start, stop in spans(0, metadata.num_row_groups, groups_per_piece):
        yield partial(_row_groups, path.resolve(), names, range(start, stop), stamp)


def _known_names(path: Path) -> list[str]:
    with _parquet(path) as stream:
        schema = pq.read_schema(stream)
        limits.check_version((schema.metadata or {}).get(VERSION_KEY, b"1").decode(), path)
        return [schema.names[place] for place in known_columns(schema.names, path).values()]


def _row_groups(path: Path, names: list[str], groups: range | None, stamp: Stamp | None = None) -> Iterator[RawBatch]:
    """A worker on another machine knows by the `stamp` whether its file of this name is the one that was meant."""
    with _parquet(path) as stream:
        if stamp not in (None, stamp_of(stream)):
            raise InputError(f"to a worker, {path} has another size or date.")
        file = pq.ParquetFile(stream, read_dictionary=names, pre_buffer=False)
        rows_before = 0
        for batch in file.iter_batches(_BATCH_ROWS, row_groups=groups, columns=names):
            batch.validate(full=True)
            frame = batch.replace_schema_metadata().to_pandas()  # Without what pandas noted of an index.
            yield from _frame_batches(frame, path, rows_before)
            rows_before += len(batch)


@contextmanager
def _parquet(path: Path) -> Iterator[IO[bytes]]:
    with open_bytes(path) as stream:
        try:
            yield stream
        except (pa.ArrowException, UnicodeDecodeError) as error:
            raise InputError(f"{path} is not readable Parquet: {gist(error)}.") from None
