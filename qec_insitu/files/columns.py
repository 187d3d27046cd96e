"""Tables as plain columns, which need no pandas, and their files."""

import csv
import io
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from qec_insitu.errors import InputError, listing
from qec_insitu.files.json_files import plain
from qec_insitu.files.outputs import PathLike, new_file, write_text
from qec_insitu.files.streams import format_of, read_text

Columns: TypeAlias = dict[str, Any]
"""A list or an array for each heading, all of one length."""

_FORMULA_SIGNS = ("=", "+", "-", "@")
_CONTROL_CHARACTERS = ("\t", "\r", "\n")


def spare_heading(wanted: str, taken: Container[str]) -> str:
    """A heading of ours that stands beside names of the user's, and so must give way to them.

    >>> spare_heading("weight", ["p"]), spare_heading("weight", ["weight"])
    ('weight', 'weight_')
    """
    while wanted in taken:
        wanted += "_"
    return wanted


def to_rows(columns: Columns) -> list[dict[str, Any]]:
    """A dictionary for each row."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def to_columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    """The inverse of `to_rows`."""
    if not rows:
        return {}
    return {name: [row[name] for row in rows] for name in rows[0]}


def inert(value: Any) -> Any:
    """Text that a spreadsheet will not run as a formula.

    >>> inert("=1+1"), inert(-1)
    ("'=1+1", -1)
    """
    if not isinstance(value, str):
        return value
    is_risky = value.lstrip().startswith(_FORMULA_SIGNS) or value.startswith(_CONTROL_CHARACTERS)
    return f"'{value}" if is_risky else value


def read_rows(
    path: Path, headings: Sequence[str | Sequence[str]], *, optional: Sequence[str] = ()
) -> list[dict[str, str]]:
    """The named columns of a small table, as a spreadsheet may have saved it. Some headings have other names too.

    A row is keyed by each heading's first name. Letter case, title rows, empty rows and other columns are passed over.
    """
    wanted = [[names] if isinstance(names, str) else list(names) for names in headings]
    lines = read_text(path).splitlines()
    for separator in ",;\t":
        rows = ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator))
        for cells in rows:
            found = [cell.lower() for cell in cells]
            places = {names[0]: found.index(name) for names in wanted for name in reversed(names) if name in found}
            if len(places) == len(wanted):
                places |= {name: found.index(name) for name in optional if name in found}
                filled = ([*row, *[""] * len(cells)] for row in rows if any(row))
                return [{name: row[place] for name, place in places.items()} for row in filled]
    raise InputError(f"{path} needs the columns {listing(' or '.join(names) for names in wanted)}.")


def write_table(path: PathLike, columns: Columns) -> None:
    """Writes CSV, or TSV or Parquet if the name says so."""
    form = format_of(Path(path))
    if form == "parquet":
        import pandas as pd

        with new_file(path) as stream:
            pd.DataFrame(columns).to_parquet(stream)
    else:
        write_text(path, _delimited(columns, "\t" if form == "tsv" else ","))


def _delimited(columns: Columns, separator: str) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerow(map(inert, columns))
    for row in zip(*map(plain, columns.values()), strict=True):
        writer.writerow(map(inert, row))
    return text.getvalue()


def write_frame(path: PathLike, frame: Any) -> None:
    """`write_table` for a DataFrame."""
    write_table(path, {name: frame[name].to_numpy() for name in frame})
