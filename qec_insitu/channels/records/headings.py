"""The headings of records, as people write them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from qec_insitu.channels.model.settings import CONTROL_COLUMN
from qec_insitu.errors import InputError, warn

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
