"""Strict JSON, read and written."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qec_insitu.errors import InputError, gist
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.files.streams import read_text


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with None for what is not finite.

    >>> plain({"a": np.array([1.0, np.nan])})
    {'a': [1.0, None]}
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: PathLike, fields: Mapping[str, Any]) -> None:
    """Writes an object, indented for people to read."""
    write_text(path, json.dumps(plain(fields), indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    """The file's value. A repeated key is refused, since one of its values would be lost."""
    text = read_text(path)
    try:
        return json.loads(text, object_pairs_hook=_without_repeated_keys)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be read.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {gist(error)}.") from None


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("an object has the same key twice")
    return fields
