"""Tables as plain columns, which need no pandas, and their files."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from qec_insitu.files.json_files import plain
from qec_insitu.files.outputs import PathLike, new_file, write_text
from qec_insitu.files.streams import format_of

Columns: TypeAlias = dict[str, Any]


def to_rows(columns: Columns) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def to_columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    return {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}


def inert(value: Any) -> Any:
    """Text that a spreadsheet will not run as a formula.

    >>> inert("=1+1"), inert(-1)
    ("'=1+1", -1)
    """
    risky = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r\n"))
    return f"'{value}" if risky else value


def write_table(path: PathLike, columns: Columns) -> None:
    """Writes CSV, or TSV or Parquet if the name says so."""
    if (form := format_of(Path(path))) == "parquet":
        import pandas as pd

        with new_file(path) as stream:
            pd.DataFrame(columns).to_parquet(stream)
        return
    text = io.StringIO()
    rows = zip(*(map(inert, plain(values)) for values in columns.values()), strict=True)
    csv.writer(text, delimiter="\t" if form == "tsv" else ",", lineterminator="\n").writerows(
        [map(inert, columns), *rows]
    )
    write_text(path, text.getvalue())


def write_frame(path: PathLike, frame: Any) -> None:
    """The same for a DataFrame."""
    write_table(path, {name: frame[name].to_numpy() for name in frame})
