"""Writes records as they come, to Parquet or delimited text."""

import gzip
import itertools
import json
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from qec_insitu import limits
from qec_insitu.data.records.tables import VERSION_KEY
from qec_insitu.errors import InputError
from qec_insitu.files.outputs import PathLike, new_file
from qec_insitu.files.streams import format_of, is_gzip

_SEPARATORS = {"csv": ",", "tsv": "\t"}


def records_format(path: PathLike) -> str:
    if (form := format_of(Path(path))) not in ("parquet", *_SEPARATORS) or (form == "parquet" and is_gzip(Path(path))):
        raise InputError(f"records are written as .parquet, .csv or .tsv (the last two also with .gz), not as {path}.")
    return form


def write_records(path: PathLike, tables: Iterable[pa.Table], about: Mapping[str, Any]) -> None:
    """Writes tables of one schema as they come. Parquet takes each as a row group, and keeps `about`."""
    form, remaining = records_format(path), iter(tables)
    with new_file(path) as stream:
        first = next(remaining)
        if form == "parquet":
            metadata = {f"qec_insitu.{name}": json.dumps(value) for name, value in about.items()}
            schema = first.schema.with_metadata({VERSION_KEY.decode(): str(limits.FORMAT_VERSION), **metadata})
            plain = [name for name in schema.names if name != "round"]
            deltas = {"round": "DELTA_BINARY_PACKED"} if "round" in schema.names else None
            with pq.ParquetWriter(stream, schema, use_dictionary=plain, column_encoding=deltas) as writer:
                for table in itertools.chain([first], remaining):
                    writer.write_table(table)
            return
        options = pyarrow.csv.WriteOptions(include_header=False, delimiter=_SEPARATORS[form], quoting_style="none")
        with gzip.open(stream, "wb", compresslevel=3) if is_gzip(Path(path)) else nullcontext(stream) as text:
            text.write((_SEPARATORS[form].join([*first.column_names, "format_version"]) + "\n").encode())
            for table in itertools.chain([first], remaining):
                versions = pa.array(np.full(len(table), limits.FORMAT_VERSION, np.int8))
                pyarrow.csv.write_csv(table.append_column("format_version", versions), text, options)
