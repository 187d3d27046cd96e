"""Results as terminal text."""

import math
from typing import Any

from qec_insitu.files.columns import Columns
from qec_insitu.files.json_files import plain
from qec_insitu.report.section import Section

_ROWS = 16


def cell(value: Any) -> str:
    """A value as a table shows it.

    >>> [cell(v) for v in (12345, 0.000123456, float("nan"), True)]
    ['12,345', '0.0001235', '-', 'yes']
    """
    value = plain(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= math.fabs(value) < 1e15 else f"{value:.4g}"
    return "-" if value is None else "".join(c if c.isprintable() else "?" for c in str(value))


def shown(columns: Columns, most: int = _ROWS) -> tuple[dict[str, list[str]], int]:
    """The first rows as text, and the number left out."""
    rows = max(map(len, columns.values()), default=0)
    most = rows if rows <= 4 * most else most
    return {name: [cell(value) for value in values[:most]] for name, values in columns.items()}, rows - most


def is_text(values: Any) -> bool:
    return any(isinstance(value, str) for value in values[:1])


def table(columns: Columns) -> str:
    cells, left_out = shown(columns)
    padded = []
    for name, texts in cells.items():
        width = max(map(len, [name, *texts]))
        padded.append([t.ljust(width) if is_text(columns[name]) else t.rjust(width) for t in [name, *texts]])
    lines = ["  " + "  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n".join(lines + ([f"  and {left_out:,} more rows"] if left_out else []))


def describe(section: Section) -> str:
    parts = (section.finding, table(section.table), "\n".join(section.notes))
    return "\n\n".join(part for part in parts if part)
