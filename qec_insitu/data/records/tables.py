"""Reads records and lists of controls in batches: from delimited text, Parquet or a DataFrame."""

import csv
import io
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from qec_insitu import limits
from qec_insitu.data.records.cells import Cells, column_name, known_columns
from qec_insitu.errors import InputError, gist, listing
from qec_insitu.files.outputs import PathLike
from qec_insitu.files.streams import format_of, open_bytes, text_blocks
from qec_insitu.parallel import spans

Table: TypeAlias = pd.DataFrame | PathLike
_Batch: TypeAlias = tuple[dict[str, Any], Any]
"""Unparsed columns, and the rows' numbers."""

VERSION_KEY = b"qec_insitu.format_version"
_BATCH = 2**19
_TEXT_BATCH = 2**17
_SPARE_COLUMNS = 4
_TITLE_LINES = 100


def name_of(table: Table) -> str:
    return "the DataFrame" if isinstance(table, pd.DataFrame) else str(table)


def batches(table: Table, width: int | None) -> Iterator[pd.DataFrame]:
    """Checked batches with our column names. `width` is the syndromes' length, or None for a table of controls."""
    if isinstance(table, pd.DataFrame):
        raw = _frame_batches(table, name_of(table), 0)
    elif not isinstance(table, str | os.PathLike):
        raise InputError(f"records are a DataFrame or a file's name, not {type(table).__name__}.")
    else:
        with open_bytes(path := Path(table)) as stream:
            start = stream.read(4)
        if start == b"PK\x03\x04":
            raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
        raw = _parquet_batches(path) if start == b"PAR1" or format_of(path) == "parquet" else _text_batches(path)
    cells, empty = Cells(name_of(table), width or 0), True
    for columns, rows in raw:
        if width is None:
            columns.pop("syndrome", None)
        elif "syndrome" not in columns:
            raise InputError(f"{name_of(table)} has no syndrome column, only {listing(columns) or 'unknown ones'}.")
        if len(rows):
            empty = False
            yield cells.parse(columns, rows)
    if empty:
        raise InputError(f"{name_of(table)} has no rows.")
    cells.finish()


def _frame_batches(frame: pd.DataFrame, where: object, first_row: int) -> Iterator[_Batch]:
    if "syndrome" in map(column_name, frame.index.names):
        frame = frame.reset_index()
    places = known_columns(list(frame.columns), where)
    for start, stop in spans(0, len(frame), _BATCH):
        part, rows = frame.iloc[start:stop], np.arange(start, stop) + first_row + 1
        if not (filled := part.notna().to_numpy().any(axis=1)).all():
            part, rows = part[filled], rows[filled]
        yield {name: part.iloc[:, place] for name, place in places.items()}, rows


def _parquet_batches(path: Path) -> Iterator[_Batch]:
    with open_bytes(path) as stream:
        try:
            schema = pq.read_schema(stream)
            limits.check_version((schema.metadata or {}).get(VERSION_KEY, b"1").decode(), path)
            names = [schema.names[place] for place in known_columns(schema.names, path).values()]
            seen = 0
            for batch in pq.ParquetFile(stream, read_dictionary=names, pre_buffer=False).iter_batches(
                _BATCH, columns=names
            ):
                batch.validate(full=True)
                yield from _frame_batches(batch.replace_schema_metadata().to_pandas(), path, seen)
                seen += len(batch)
        except (pa.ArrowException, UnicodeDecodeError) as error:
            raise InputError(f"{path} is not readable Parquet: {gist(error)}.") from None


class _Reader(io.TextIOBase):
    """Blocks of text, as a file for pandas to read."""

    def __init__(self, blocks: Iterator[str]) -> None:
        self._blocks = blocks

    def read(self, size: int | None = -1) -> str:
        return next(self._blocks, "")


def _text_batches(path: Path) -> Iterator[_Batch]:
    blocks = text_blocks(path)
    lines = next(blocks, "").split("\n", _TITLE_LINES)
    try:
        header_row, separator, headers = _find_header(lines[:_TITLE_LINES], path)
        places = known_columns(headers, path)
        used = max(place for place, header in enumerate(headers) if header.strip()) + 1
        # pandas sizes the table by its first row. An empty one with spare cells lets us see rows that are too long.
        start = separator.join(['""'] * (len(headers) + _SPARE_COLUMNS)) + "\n" + "\n".join(lines[header_row:])
        with pd.read_csv(
            _Reader(itertools.chain([start], blocks)),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_TEXT_BATCH,
            low_memory=False,
        ) as reader:
            for frame in reader:
                cells, rows = frame.to_numpy(), frame.index.to_numpy() + header_row
                blank = np.flatnonzero(cells[:, 0] < "!")
                blank = blank[[not "".join(cells[row]).strip() for row in blank]] if len(blank) else blank
                cells, rows = np.delete(cells, blank, axis=0), np.delete(rows, blank)
                for row, column in np.argwhere(cells[:, used:] >= "!")[:1]:
                    raise InputError(
                        f"{path}, row {rows[row]}: {cells[row, used + column][:60]!r} stands beyond the {used} "
                        "headings. "
                        "With decimal commas, separate the cells with semicolons."
                    )
                yield {name: cells[:, place] for name, place in places.items()}, rows
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(f"{path} is not readable as CSV: {gist(error).rpartition('C error: ')[2]}.") from None


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The line number, separator and cells of the line that names the most columns."""
    best: tuple[int, int, str, list[str]] = (0, 0, "", [])
    for number, line in enumerate(lines, 1):
        for separator in ",;\t| ":
            cells = next(csv.reader([line.strip("\n")], delimiter=separator, skipinitialspace=True), [])
            known = sum(column_name(cell) is not None for cell in cells)
            # A title may well mention a column among its words.
            if known > best[0] and (separator != " " or known == len(line.split())):
                best = (known, number, separator, cells)
    if not best[0]:
        raise InputError(f"{path} has no header row. It needs one that names its columns: syndrome, tau, omega_c.")
    return best[1], best[2], best[3]
