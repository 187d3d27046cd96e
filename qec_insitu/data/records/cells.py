"""The cells of records, as spreadsheets leave them."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.errors import InputError, warn
from qec_insitu.model.settings import CONTROL_COLUMN

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([ ,.'’_])[0-9]{3}(\1[0-9]{3})*(?P<fraction>(?!\1)[.,][0-9]*)?")
_LARGEST_COUNT = 2**53


def column_name(header: object) -> str | None:
    """Our name for a column, or None for an extra one.

    >>> [column_name(h) for h in (" Tau (µs)", "ω_c", "Omega C 2", "notes")]
    ['tau', 'omega_c', 'omega_c_2', None]
    """
    name = unicodedata.normalize("NFKC", str(header)).casefold().replace("τ", "tau").replace("ω", "omega")
    name = re.sub(r"[(\[].*[)\]]", "", name).strip("\ufeff\u200b#\"' \t")
    name = re.sub(r"^omega_?c", "omega_c", re.sub(r"[\s_-]+", "_", name))
    name = re.sub(r"^omega_c_([xyz])", r"omega_c\1", {"counts": "count", "syndromes": "syndrome"}.get(name, name))
    return name if name in ("syndrome", "count", "round", "format_version") or CONTROL_COLUMN.fullmatch(name) else None


def known_columns(headers: Any, where: object) -> dict[str, int]:
    """The place of each column that we read."""
    places: dict[str, int] = {}
    for place, header in enumerate(headers):
        if (name := column_name(header)) in places:
            raise InputError(f"{where} has two columns for {name}: {headers[places[name]]!r} and {header!r}.")
        if name is not None:
            places[name] = place
        elif re.match(r"\s*(omega|ω|shots\s*$|n_?shots)", str(header), re.IGNORECASE):
            warn(f"{where}: the column {header!r} is not read. The names are omega_c for a control, and count.")
    return places


class Cells:
    """Parses one source's columns, batch by batch. It remembers what they show of the source's conventions."""

    def __init__(self, where: object, width: int) -> None:
        self._where, self._width = where, width
        self._decimal_mark = ""
        self._kept_zeros = self._lost_zeros = False

    def parse(self, columns: dict[str, Any], rows: Any) -> pd.DataFrame:
        """`rows` holds each row's number, for messages."""
        parsed = {}
        # Controls first: their decimal mark says what a count such as 1,000 means.
        for name in sorted(columns, key=lambda name: (name != "format_version", name in ("count", "round"))):
            if name == "format_version":
                for version in pd.unique(np.asarray(columns[name])):
                    limits.check_version(version, self._where)
            elif name == "syndrome":
                codes, texts = self._each(name, columns[name], rows, self._syndrome)
                relabel, distinct = pd.factorize(np.array(texts, object))
                parsed[name] = pd.Categorical.from_codes(relabel[codes], distinct)
            else:
                parsed[name] = self._numbers(name, columns[name], rows)
        return pd.DataFrame(parsed, copy=False)

    def _each(self, name: str, values: Any, rows: Any, parse: Callable[[str], Any]) -> tuple[Array, list[Any]]:
        """Parses each distinct value once."""
        try:
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
        except (TypeError, NotImplementedError):
            raise InputError(f"{self._where}, column {name}: each cell must hold one number or text.") from None
        parsed = []
        for code, value in enumerate(np.asarray(distinct).tolist()):
            text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
            text = "" if pd.isna(value) is True else unicodedata.normalize("NFKC", text).strip("\ufeff\u200b \t\n")
            try:
                if not text:
                    raise ValueError("is empty")
                parsed.append(parse(text))
            except ValueError as error:
                raise self._complaint(rows[np.argmax(codes == code)], name, text, str(error)) from None
        return codes, parsed

    def _complaint(self, row: int, name: str, text: str, fault: str) -> InputError:
        return InputError(
            f"{self._where}, row {row}, column {name}: {repr(text[:60]) if text else 'the cell'} {fault}."
        )

    def _syndrome(self, text: str) -> str:
        match = re.fullmatch(r"""(?:'|=?")?([01]+)(?:["']|[.,]0+)?""", text)
        if not match:
            rounded = " A spreadsheet may have rounded it: store the column as text" if "e+" in text.lower() else ""
            raise ValueError(f"is not made of 0 and 1.{rounded}".rstrip("."))
        bits, short = match[1], len(match[1]) < self._width
        padded = len(bits) > 1 and bits[0] == "0"
        if len(bits) > self._width or (short and (padded or self._kept_zeros)):
            raise ValueError(f"has {len(bits)} bits, and the code has {self._width} stabilizers")
        if padded and self._lost_zeros:
            raise ValueError("has its leading zeros, so the shorter syndromes before it cannot just have lost theirs")
        self._kept_zeros |= padded
        self._lost_zeros |= short
        return bits.zfill(self._width)

    def finish(self) -> None:
        if self._lost_zeros:
            warn(f"{self._where}: leading zeros were restored to syndromes of fewer than {self._width} bits.")

    def _numbers(self, name: str, values: Any, rows: Any) -> Array:
        integral = name in ("count", "round")
        if values.dtype.kind in "iuf":
            numbers = np.asarray(pd.Series(values).to_numpy(float, na_value=np.nan))
        elif integral and values.dtype == object and _plain_digits(values):
            numbers = values.astype(float)
        else:
            codes, parsed = self._each(name, values, rows, self._integer if integral else self._decimal)
            numbers = np.array(parsed, float)[codes]
        faults = {
            "is empty": np.isnan(numbers),
            "is too large": abs(numbers) > (_LARGEST_COUNT if integral else 1e100),
            "is negative": (numbers < 0) & (name in ("tau", "count")),
            "is not a whole number": (numbers != np.floor(numbers)) & integral,
        }
        for fault, found in faults.items():
            if found.any():
                at = int(found.argmax())
                raise self._complaint(rows[at], name, "" if fault == "is empty" else str(np.asarray(values)[at]), fault)
        return numbers.astype(np.int64) if integral else numbers

    def _decimal(self, text: str) -> float:
        text = text.removeprefix("'").replace("−", "-")
        if not _NUMBER.fullmatch(text):
            raise ValueError("is not a number")
        if mark := "," if "," in text else "." if "." in text else "":
            if self._decimal_mark not in ("", mark):
                raise ValueError(f"has the decimal mark {mark!r}, and other numbers have {self._decimal_mark!r}")
            self._decimal_mark = mark
        return float(text.replace(",", "."))

    def _integer(self, text: str) -> float:
        match = _GROUPED.fullmatch(text := text.removeprefix("'"))
        could_be_decimal = match and _NUMBER.fullmatch(text)
        if could_be_decimal and not self._decimal_mark:
            raise ValueError("may have a decimal mark or a thousands mark. Write it without one")
        if match and not (could_be_decimal and match[1] == self._decimal_mark):
            text = text.replace(match[1], "")
        return self._decimal(text)


def _plain_digits(values: Array) -> bool:
    try:
        text = "".join(values)
    except TypeError:
        return False
    return text.isascii() and text.isdigit() and all(values)
