"""Strict JSON, read and written."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qec_insitu import limits
from qec_insitu.errors import InputError, gist
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.files.streams import read_text

_NO_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
"""The bytes that neither open nor close anything."""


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
    limits.NESTING.check(_depth(text), path, "It is nested too deeply to be read.")
    try:
        return json.loads(text, object_pairs_hook=_without_repeated_keys)
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {gist(error)}.") from None


def _depth(text: str) -> int:
    """How deeply its arrays and objects nest. The parser recurses, and so does whatever prints or copies a value.

    >>> _depth('{"a": [1, "]]{{{", []]}')
    3
    """
    unescaped = text.encode().replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NO_STRUCTURE), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~is_quote & ~np.logical_xor.accumulate(is_quote)]
    steps = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("an object has the same key twice")
    return fields
