"""Splits delimited text into columns, whatever its separator and whatever stands above its headings."""

import csv
import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from qec_insitu.arrays import Array
from qec_insitu.channels.records.cells import RawBatch, column_name, known_columns
from qec_insitu.errors import QUOTED, InputError, gist
from qec_insitu.files.streams import text_blocks

_SEPARATORS = ",;\t| "
_TITLE_LINES = 100
"""How far down the headings are sought."""
_BATCH_ROWS = 2**17
"""Each cell is a Python string, so these batches are smaller than those of typed columns."""
_PIECE_BLOCKS = 4
"""The blocks of text that a worker gets at a time: a few tenths of a second of parsing."""
_SPARE_COLUMNS = 4
"""A row with up to this many cells too many gets our own message, and a longer one that of pandas."""
_FIRST_VISIBLE = "!"
"""The character after the space. A cell sorts before it if it is empty or starts with white space."""


class _HeaderRow(NamedTuple):
    line: int
    """Counted from 1."""
    separator: str
    headings: list[str]

    @property
    def used(self) -> int:
        """The number of columns, without any at the end that have no heading."""
        return max(place for place, heading in enumerate(self.headings, 1) if heading.strip())


class _BlockReader(io.TextIOBase):
    """Blocks of text, as a file for pandas to read."""

    def __init__(self, blocks: Iterator[str]) -> None:
        self._blocks = blocks

    def read(self, size: int | None = -1) -> str:
        return next(self._blocks, "")


def text_batches(path: Path) -> Iterator[RawBatch]:
    """The file's cells as text. A row's number is the one that a spreadsheet shows."""
    header, places, blocks = _opened(path)
    return _batches_below(header, places, blocks, path)


def text_pieces(path: Path) -> Iterator[Callable[[], Iterator[RawBatch]]]:
    """What reads each segment of the file's lines. Each holds its text, and numbers its rows as if it stood first."""
    header, places, blocks = _opened(path)
    while piece := list(itertools.islice(blocks, _PIECE_BLOCKS)):
        yield partial(_batches_below, header, places, piece, path)


def _opened(path: Path) -> tuple[_HeaderRow, dict[str, int], Iterator[str]]:
    """The header, the place of each column that we read, and the text below."""
    blocks = text_blocks(path)
    lines = next(blocks, "").split("\n", _TITLE_LINES)  # The last holds the rest of the block.
    with _as_csv(path):
        header = _find_header(lines[:_TITLE_LINES], path)
    return header, known_columns(header.headings, path), itertools.chain(["\n".join(lines[header.line :])], blocks)


def _batches_below(header: _HeaderRow, places: dict[str, int], text: Iterable[str], path: Path) -> Iterator[RawBatch]:
    blocks = iter(text)
    with _as_csv(path):
        for frame in _frames(header, next(blocks), blocks):
            cells, rows = _without_blank_rows(frame.to_numpy(), frame.index.to_numpy() + header.line)
            _refuse_extra_cells(cells, rows, header.used, path)
            yield RawBatch({name: cells[:, place] for name, place in places.items()}, rows)


@contextmanager
def _as_csv(path: Path) -> Iterator[None]:
    try:
        yield
    except (csv.Error, pd.errors.ParserError) as error:
        reason = gist(error).rpartition("C error: ")[2]
        raise InputError(f"{path} is not readable as CSV: {reason}.") from None


def _find_header(lines: list[str], path: Path) -> _HeaderRow:
    """The line and the separator that name the most columns."""
    best = None
    most_known = 0
    for number, line in enumerate(lines, 1):
        for separator in _SEPARATORS:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            known = sum(column_name(cell) is not None for cell in cells)
            is_prose = separator == " " and known != len(line.split())  # A title may well mention a column.
            if known > most_known and not is_prose:
                best = _HeaderRow(number, separator, cells)
                most_known = known
    if best is None:
        raise InputError(f"{path} has no header row. It needs one that names its columns: syndrome, tau, omega_c.")
    return best


def _frames(header: _HeaderRow, start: str, blocks: Iterator[str]) -> Iterator[pd.DataFrame]:
    """The rows below the header, numbered from 1."""
    # pandas sizes the table by its first row. An empty one with spare cells lets us see rows that are too long.
    empty_row = header.separator.join(['""'] * (len(header.headings) + _SPARE_COLUMNS))
    with pd.read_csv(
        _BlockReader(itertools.chain([f"{empty_row}\n{start}"], blocks)),
        sep=header.separator,
        header=None,
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        chunksize=_BATCH_ROWS,
        low_memory=False,
    ) as reader:
        yield from reader


def _without_blank_rows(cells: Array, rows: Array) -> tuple[Array, Array]:
    """cells[row, column] and the rows' numbers. Only rows that start blank need the slower, full look."""
    suspects = np.flatnonzero(cells[:, 0] < _FIRST_VISIBLE)
    blank = [row for row in suspects if not "".join(cells[row]).strip()]
    return np.delete(cells, blank, axis=0), np.delete(rows, blank)


def _refuse_extra_cells(cells: Array, rows: Array, used: int, path: Path) -> None:
    beyond = cells[:, used:]
    filled = np.argwhere(beyond >= _FIRST_VISIBLE)
    if len(filled):
        row, column = filled[0]
        raise InputError(
            f"{path}, row {rows[row]}: {beyond[row, column][:QUOTED]!r} stands beyond the {used} headings. "
            "With decimal commas, separate the cells with semicolons."
        )
