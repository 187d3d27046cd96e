"""Shots as CSV and its like, as NumPy, pandas and spreadsheets write them."""

from __future__ import annotations

import csv
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.expected import APPENDED, ExpectedBits
from qec_insitu.errors import QUOTED, InputError
from qec_insitu.files.streams import text_blocks

DELIMITED_FORMATS = ("csv", "tsv", "txt")

_SEPARATORS = ";\t,|"
"""The comma comes after those that make room for decimal commas. A line with none of them is split at spaces."""
_MOST_HEADING_LINES = 100
_LEAST_NUMBERING = 3
"""This many cells that count up are a numbering. Fewer, such as 0 and 1, could be bits."""
_INDEX_HEADINGS = {"", "unnamed: 0", "index", "id", "shot", "shots", "#"}
_DETECTOR_HEADINGS = {"d", "det", "detector"}
_OBSERVABLE_HEADING = re.compile(r"(l|obs|observable|logical)s?[_ ]?(flips?)?[0-9]*", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?|[0-9]+\.|true|false|nan", re.IGNORECASE)


class _Bits(dict[str, bytes]):
    """A cell's bits by its text, worked out once for each spelling: 1, 1.0, TRUE, or a string such as 0110."""

    def __missing__(self, cell: str) -> bytes:
        text = _bare(cell).replace(" ", "").lower()
        if re.fullmatch("[01]{2,}", text):
            return bytes(map(int, text))
        text = {"true": "1", "false": "0"}.get(text, text)
        if not _NUMBER.fullmatch(text) or (value := float(text.replace(",", "."))) not in (0, 1):
            raise KeyError(cell)
        self[cell] = bytes([int(value)])
        return self[cell]


class _Table(NamedTuple):
    """What the first lines show."""

    separator: str | None
    heading_lines: int
    has_index: bool
    """Whether the first column numbers the shots."""
    columns: list[int] | None = None
    """[bit]: its column, if numbered headings pick the bits from among others, or put them in another order."""
    headings: int = 0
    """How many columns there are then."""


def delimited_chunks(path: Path, expected: ExpectedBits) -> Iterator[Array]:
    """A row per shot, and a bit or a string of bits per cell. Headings and a column of row numbers are passed over.

    So is any other column, if the bits' own are numbered, as D0, D1 and so on are.
    """
    blocks = text_blocks(path)
    lines = next(blocks, "").split("\n", _MOST_HEADING_LINES)  # The last holds the rest of the block.
    first_lines = lines[:_MOST_HEADING_LINES]
    table = _numbered_table(first_lines, expected) or _table_of(first_lines, expected.width)
    lines_before = table.heading_lines
    for block in itertools.chain(["\n".join(lines[table.heading_lines :])], blocks):
        bits = None if table.has_index or table.columns else _tidy_rows(block, expected.width)
        if bits is None:
            bits = _untidy_rows(block, table, expected, path, lines_before)
        lines_before += block.count("\n")
        yield pack(bits)


def _numbered_table(lines: list[str], expected: ExpectedBits) -> _Table | None:
    """If some line heads a column for each bit with its number, and those are not simply all the columns in order."""
    for (number, line), separator in itertools.product(enumerate(lines, 1), (*_SEPARATORS, None)):
        if not line.strip(f"{_SEPARATORS} 01"):
            continue
        headings = [_bare(cell) for cell in _cells(line.removeprefix("#"), separator)]
        if columns := _numbered_columns(headings, expected.width):
            if expected.spare and any(map(_OBSERVABLE_HEADING.fullmatch, headings)):
                return None  # Observables are not dropped: the row's length leads to the advice on them.
            is_plain = columns == list(range(len(headings)))
            return _Table(separator, number, False, None if is_plain else columns, len(headings))
    return None


def _numbered_columns(headings: list[str], width: int) -> list[int] | None:
    """[bit]: its column. Headings such as m0, m1, m10, m2 were sorted as text. Only a detector's number holds in any
    other order, since q3, q0, q1 may name the qubits in the order that they were measured."""
    families = defaultdict(list)
    for column, heading in enumerate(headings if len(headings) >= width else ()):
        if match := re.fullmatch(r"([^\W\d][^\d,;|\t]*)([0-9]{1,9})", heading):
            families[match[1].strip("_ ").lower()].append((int(match[2]), column))
    whole = [name for name, members in families.items() if sorted(number for number, _ in members) == [*range(width)]]
    named = [name for name in whole if name in _DETECTOR_HEADINGS] or whole
    if len(named) != 1:
        return None
    members = families[named[0]]
    texts = [headings[column] for _, column in members]
    is_binding = texts == sorted(texts) or named[0] in _DETECTOR_HEADINGS
    return [column for _, column in (sorted(members) if is_binding else members)]


def _table_of(lines: list[str], width: int) -> _Table:
    filled = [line for line in lines if not _is_blank(line)]
    separator = next((mark for mark in _SEPARATORS if filled and mark in filled[-1]), None)
    rows = [[_bare(cell) for cell in _cells(line, separator)] for line in lines]
    is_data = [not _is_blank(line) and not _is_heading(row, width) for line, row in zip(lines, rows, strict=True)]
    start = is_data.index(True) if any(is_data) else 0
    headings = rows[start - 1] if start else []
    data = list(itertools.compress(rows, is_data))

    is_named_index = bool(data) and len(headings) == len(data[0]) > 1 and headings[0].lower() in _INDEX_HEADINGS
    counts_up = len(data) >= _LEAST_NUMBERING and len(data[0]) > 1 and _counts_up([row[0] for row in data])
    has_index = is_named_index or counts_up
    return _Table(separator, start, has_index)


def _is_heading(cells: list[str], width: int) -> bool:
    """Words, the numbers of the columns, or a note such as "rounds,5". A shot with a spoiled cell is none of these."""
    is_number = [bool(_NUMBER.fullmatch(cell.replace(" ", ""))) for cell in cells]
    if not any(is_number):
        return True
    if is_number[0]:
        return len(cells) >= _LEAST_NUMBERING and _counts_up(cells)
    numbers_columns = _counts_up(cells[1:]) and len(cells[1:]) >= min(width, _LEAST_NUMBERING)
    fits_a_shot = len(cells) in (width, width + 1)  # With or without an index.
    return numbers_columns or not fits_a_shot


def _counts_up(cells: list[str]) -> bool:
    """In steps of one. Strings of bits such as 00, 01 do not get far."""
    numbers = [int(cell) for cell in cells if re.fullmatch("0|[1-9][0-9]{0,17}", cell)]
    return len(numbers) == len(cells) and bool((np.diff(numbers) == 1).all())


def _tidy_rows(block: str, width: int) -> Array | None:
    """[shot, bit], if the text is nothing but single digits with single separators."""
    data = np.frombuffer(block.encode(), np.uint8)
    if len(data) % (2 * width):
        return None
    rows = data.reshape(-1, 2 * width)
    bits = rows[:, ::2] - np.uint8(ord("0"))  # Any character before "0" wraps round to a large value.
    between = rows[:, 1:-1:2]
    is_separated = between.size == 0 or (chr(between[0, 0]) in f"{_SEPARATORS} " and (between == between[0, 0]).all())
    return bits if is_separated and (bits <= 1).all() and (rows[:, -1] == ord("\n")).all() else None


def _untidy_rows(block: str, table: _Table, expected: ExpectedBits, path: Path, lines_before: int) -> Array:
    """The slow way, which names the first line that is wrong."""
    bits_of = _Bits().__getitem__
    rows = []
    for number, line in enumerate(block.split("\n"), lines_before + 1):
        if _is_blank(line):
            continue
        cells = _cells(line, table.separator)[table.has_index :]
        if table.columns:
            if not max(table.columns) < len(cells) <= table.headings:
                raise InputError(f"{path}, line {number:,}: {len(cells):,} cells, under {table.headings:,} headings.")
            cells = [cells[column] for column in table.columns]
        try:
            rows.append(b"".join(map(bits_of, cells)))
        except KeyError as error:
            raise InputError(f"{path}, line {number:,}: {error.args[0][:QUOTED]!r} is neither 0 nor 1.") from None
        if len(rows[-1]) != expected.width:
            hint = _hint(len(rows[-1]), len(cells), expected)
            raise InputError(f"{path}, line {number:,}: {len(rows[-1]):,} bits, for {expected}.{hint}")
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), expected.width)


def _hint(bits: int, cells: int, expected: ExpectedBits) -> str:
    if expected.spare and bits == expected.appended.width:
        return f" It has room for more: {APPENDED}"
    if cells == 1 and bits < expected.width:
        return " A spreadsheet may have taken the leading zeros. Give each bit a cell of its own."
    return " A row for each shot is needed."


def _cells(line: str, separator: str | None) -> list[str]:
    """Spreadsheets may add empty cells at the end, and put quotes round one that holds the separator."""
    line = line.rstrip(f"{separator or ''} ")
    if separator and '"' in line:
        with suppress(csv.Error):
            return next(csv.reader([line], delimiter=separator))
    return line.split(separator)


def _is_blank(line: str) -> bool:
    return not line.strip(f"{_SEPARATORS} ") or line.startswith("# ")


def _bare(cell: str) -> str:
    return cell.strip(" \t\"'")
