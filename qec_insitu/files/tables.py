"""Writes records as they come, to Parquet or delimited text."""

import itertools
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from qec_insitu import limits
from qec_insitu.errors import InputError
from qec_insitu.files.outputs import PathLike, new_stream
from qec_insitu.files.streams import format_of, is_gzip

VERSION_KEY = b"qec_insitu.format_version"
"""Where Parquet's metadata holds the format version."""
_SEPARATORS = {"csv": ",", "tsv": "\t"}


def records_format(path: PathLike) -> str:
    """The format that a name asks for, if records can be written in it."""
    form = format_of(Path(path))
    if form in _SEPARATORS or (form == "parquet" and not is_gzip(Path(path))):
        return form
    raise InputError(f"records are written as .parquet, .csv or .tsv (the last two also with .gz), not as {path}.")


def write_records(path: PathLike, tables: Iterable[pa.Table], about: Mapping[str, Any]) -> None:
    """Writes tables of one schema as they come. Parquet takes each as a row group, and keeps `about`."""
    form = records_format(path)
    remaining = iter(tables)
    with new_stream(path) as stream:
        first = next(remaining)
        tables = itertools.chain([first], remaining)
        if form == "parquet":
            _write_parquet(stream, first.schema, tables, about)
        else:
            _write_delimited(stream, first.schema, tables, _SEPARATORS[form])


def _write_parquet(stream: BinaryIO, schema: pa.Schema, tables: Iterable[pa.Table], about: Mapping[str, Any]) -> None:
    metadata = {VERSION_KEY.decode(): str(limits.FORMAT_VERSION)}
    metadata |= {f"qec_insitu.{name}": json.dumps(value) for name, value in about.items()}
    # The round counts up, so its differences take next to no room. The other columns repeat a few values.
    repetitive = [name for name in schema.names if name != "round"]
    encodings = {"round": "DELTA_BINARY_PACKED"} if "round" in schema.names else None
    schema = schema.with_metadata(metadata)
    with pq.ParquetWriter(stream, schema, use_dictionary=repetitive, column_encoding=encodings) as writer:
        for table in tables:
            writer.write_table(table)


def _write_delimited(stream: BinaryIO, schema: pa.Schema, tables: Iterable[pa.Table], separator: str) -> None:
    """Text has no metadata, so the format version is a column."""
    headings = separator.join([*schema.names, "format_version"])
    stream.write(f"{headings}\n".encode())
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator, quoting_style="none")
    for table in tables:
        versions = pa.array(np.full(len(table), limits.FORMAT_VERSION, np.int8))
        pyarrow.csv.write_csv(table.append_column("format_version", versions), stream, options)
