"""The headings and the cells of records, as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.channels.model.settings import CONTROL_COLUMN
from qec_insitu.errors import QUOTED, InputError, warn

# Headings.

_PLAIN_COLUMNS = ("syndrome", "count", "round", "format_version")
_PLURALS = {"counts": "count", "syndromes": "syndrome"}
_UNIT = re.compile(r"[(\[].*[)\]]")
_DECORATION = "\ufeff\u200b#\"' \t"
"""What may surround a heading: a byte order mark, a zero-width space, a comment sign, quotes and spaces."""
_NEAR_MISS = re.compile(r"\s*(omega|ω|shots\s*$|n_?shots)", re.IGNORECASE)
"""Headings that were probably meant for us."""


def column_name(heading: object) -> str | None:
    """Our name for a column, or None for an extra one.

    >>> [column_name(h) for h in (" Tau (µs)", "ω_c", "Omega C 2", "notes")]
    ['tau', 'omega_c', 'omega_c_2', None]
    """
    name = unicodedata.normalize("NFKC", str(heading)).casefold()
    name = name.replace("τ", "tau").replace("ω", "omega")
    name = _UNIT.sub("", name).strip(_DECORATION)
    name = re.sub(r"[\s_-]+", "_", name)
    name = re.sub(r"^omega_?c", "omega_c", name)
    name = re.sub(r"^omega_c_([xyz])", r"omega_c\1", name)
    name = _PLURALS.get(name, name)
    return name if name in _PLAIN_COLUMNS or CONTROL_COLUMN.fullmatch(name) else None


def known_columns(headings: Sequence[Any], where: object) -> dict[str, int]:
    """The place of each column that we read, by our name for it."""
    places: dict[str, int] = {}
    for place, heading in enumerate(headings):
        name = column_name(heading)
        if name in places:
            raise InputError(f"{where} has two columns for {name}: {headings[places[name]]!r} and {heading!r}.")
        if name is not None:
            places[name] = place
        elif _NEAR_MISS.match(str(heading)):
            warn(f"{where}: the column {heading!r} is not read. The names are omega_c for a control, and count.")
    return places


# Cells.

_INTEGER_COLUMNS = ("count", "round")
_UNSIGNED_COLUMNS = ("tau", "count")
_LARGEST_INTEGER = 2**53
"""Cells pass through floats, which hold every integer up to here."""

_PADDING = "\ufeff\u200b \t\n"
"""A byte order mark, a zero-width space, and white space."""
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
"""With either decimal mark."""
_GROUPED = re.compile(
    r"""
    [1-9][0-9]{0,2}
    (?P<mark>[ ,.'’_]) [0-9]{3} ((?P=mark)[0-9]{3})*    # Thousands, all with one mark.
    ((?!(?P=mark))[.,][0-9]*)?                          # A fraction, with another.
    """,
    re.VERBOSE,
)
_SYNDROME = re.compile(
    r"""
    ('|=?")?            # How a spreadsheet is told that a cell is text.
    (?P<bits>[01]+)
    (["']|[.,]0+)?      # The closing quote, or the decimals of a cell that was taken for a number.
    """,
    re.VERBOSE,
)


class RawBatch(NamedTuple):
    """Some rows of a table, not yet parsed."""

    columns: dict[str, Any]
    """An array or a Series for each column that we read, by our name for it."""
    rows: Array
    """Each row's number, for messages."""


class Cells:
    """Parses one source's columns, batch by batch. It remembers what they show of the source's conventions."""

    def __init__(self, where: object, width: int) -> None:
        self._where = where
        self._width = width
        self.decimal_mark = ""  # Until a number shows it.
        self.kept_zeros = False  # Whether a syndrome has had a leading zero.
        self.lost_zeros = False  # Whether a syndrome has been too short.

    def parse(self, batch: RawBatch) -> pd.DataFrame:
        """The batch's checked values. The format version is checked and left out."""
        parsed = {}
        for name in sorted(batch.columns, key=_parsing_order):
            values = batch.columns[name]
            if name == "format_version":
                self._check_versions(values, batch.rows)
            elif name == "syndrome":
                parsed[name] = self._syndromes(values, batch.rows)
            else:
                parsed[name] = self._numbers(name, values, batch.rows)
        return pd.DataFrame(parsed, copy=False)

    def follow(self, later: "Cells") -> None:
        """Takes over what a later piece of the same source has shown, which was parsed apart."""
        self.kept_zeros |= later.kept_zeros
        self.lost_zeros |= later.lost_zeros
        marks = {self.decimal_mark, later.decimal_mark} - {""}
        if len(marks) > 1 or (self.kept_zeros and self.lost_zeros):
            raise InputError(f"{self._where} changes its way of writing numbers.")
        self.decimal_mark = "".join(marks)

    def finish(self) -> None:
        """Says what was mended, once the whole source has been read."""
        if self.lost_zeros:
            warn(f"{self._where}: leading zeros were restored to syndromes of fewer than {self._width} bits.")

    # Columns.

    def _check_versions(self, values: Any, rows: Array) -> None:
        labels, versions = pd.factorize(np.asarray(values), use_na_sentinel=False)
        for label, version in enumerate(versions):
            limits.check_version(_text_of(version), self._where, rows[np.argmax(labels == label)])

    def _syndromes(self, values: Any, rows: Array) -> pd.Categorical:
        labels, texts = self._parse_distinct("syndrome", values, rows, self._syndrome)
        merged_labels, syndromes = pd.factorize(np.array(texts, object))  # Two spellings may be one syndrome.
        return pd.Categorical.from_codes(merged_labels[labels], syndromes)

    def _numbers(self, name: str, values: Any, rows: Array) -> Array:
        is_integer = name in _INTEGER_COLUMNS
        if values.dtype.kind in "iuf":
            numbers = np.asarray(pd.Series(values).to_numpy(float, na_value=np.nan))
        elif is_integer and values.dtype == object and _plain_digits(values):
            numbers = values.astype(float)  # Every round's number is distinct, and too many to parse one by one.
        else:
            labels, parsed = self._parse_distinct(name, values, rows, self._integer if is_integer else self._decimal)
            numbers = np.array(parsed, float)[labels]
        for fault, is_faulty in _faults(name, numbers).items():
            if is_faulty.any():
                first = int(is_faulty.argmax())
                text = "" if fault == "is empty" else str(np.asarray(values)[first])
                raise self._complaint(rows[first], name, text, fault)
        return numbers.astype(np.int64) if is_integer else numbers

    def _parse_distinct(
        self, name: str, values: Any, rows: Array, parse: Callable[[str], Any]
    ) -> tuple[Array, list[Any]]:
        """Parses each distinct cell once. Gives each row's place among the results, and the results."""
        try:
            labels, distinct = pd.factorize(values, use_na_sentinel=False)
        except (TypeError, NotImplementedError):
            raise InputError(f"{self._where}, column {name}: each cell must hold one number or text.") from None
        parsed = []
        for label, value in enumerate(np.asarray(distinct).tolist()):
            text = _text_of(value)
            try:
                if not text:
                    raise ValueError("is empty")
                parsed.append(parse(text))
            except ValueError as fault:
                first = np.argmax(labels == label)
                raise self._complaint(rows[first], name, text, str(fault)) from None
        return labels, parsed

    def _complaint(self, row: int, name: str, text: str, fault: str) -> InputError:
        cell = repr(text[:QUOTED]) if text else "the cell"
        return InputError(f"{self._where}, row {row}, column {name}: {cell} {fault}.")

    # Single cells. A ValueError's message goes on from the cell's text.

    def _syndrome(self, text: str) -> str:
        """A spreadsheet drops the leading zeros of every syndrome or of none, so a source may not show both."""
        match = _SYNDROME.fullmatch(text)
        if not match and "e+" in text.lower():
            raise ValueError("is not made of 0 and 1. A spreadsheet may have rounded it: store the column as text")
        if not match:
            raise ValueError("is not made of 0 and 1")
        bits = match["bits"]
        is_short = len(bits) < self._width
        has_leading_zero = len(bits) > 1 and bits.startswith("0")
        if len(bits) > self._width or (is_short and (has_leading_zero or self.kept_zeros)):
            raise ValueError(f"has {len(bits)} bits, and the code has {self._width} stabilizers")
        if has_leading_zero and self.lost_zeros:
            raise ValueError("has its leading zeros, so the shorter syndromes before it cannot just have lost theirs")
        self.kept_zeros |= has_leading_zero
        self.lost_zeros |= is_short
        return bits.zfill(self._width)

    def _decimal(self, text: str) -> float:
        """A number with either decimal mark, so long as the source keeps to one."""
        text = text.removeprefix("'").replace("−", "-")
        if not _NUMBER.fullmatch(text):
            raise ValueError("is not a number")
        if found := re.search("[.,]", text):
            mark = found[0]
            if self.decimal_mark not in ("", mark):
                raise ValueError(f"has the decimal mark {mark!r}, and other numbers have {self.decimal_mark!r}")
            self.decimal_mark = mark
        return float(text.replace(",", "."))

    def _integer(self, text: str) -> float:
        """A number that may have thousands marks. Only the source's decimal mark can say what 1,000 means."""
        text = text.removeprefix("'")
        grouped = _GROUPED.fullmatch(text)
        if not grouped:
            return self._decimal(text)
        is_ambiguous = _NUMBER.fullmatch(text) is not None
        if is_ambiguous and not self.decimal_mark:
            raise ValueError("may have a decimal mark or a thousands mark. Write it without one")
        if is_ambiguous and grouped["mark"] == self.decimal_mark:
            return self._decimal(text)
        return self._decimal(text.replace(grouped["mark"], ""))


def _parsing_order(name: str) -> int:
    """The version says whether the rest can be read, and the controls show the decimal mark that integers need."""
    if name == "format_version":
        return 0
    return 2 if name in _INTEGER_COLUMNS else 1


def _text_of(value: Any) -> str:
    if pd.isna(value) is True:  # For a cell that holds a list, it is an array.
        return ""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return unicodedata.normalize("NFKC", text).strip(_PADDING)


def _faults(name: str, numbers: Array) -> dict[str, Array]:
    """Each thing that can be wrong in this column, with the rows that have it."""
    largest = _LARGEST_INTEGER if name in _INTEGER_COLUMNS else limits.LARGEST_NUMBER
    faults = {"is empty": np.isnan(numbers), "is too large": abs(numbers) > largest}
    if name in _UNSIGNED_COLUMNS:
        faults["is negative"] = numbers < 0
    if name in _INTEGER_COLUMNS:
        faults["is not a whole number"] = numbers != np.floor(numbers)
    return faults


def _plain_digits(values: Array) -> bool:
    """Whether every cell is text of digits and nothing else."""
    try:
        text = "".join(values)
    except TypeError:
        return False
    return text.isascii() and text.isdigit() and all(values)
