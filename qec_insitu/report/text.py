"""Results as terminal text."""

from typing import Any

from qec_insitu.files.columns import Columns
from qec_insitu.files.json_files import plain

_ROWS = 16
"""How much of a long table a terminal shows."""
_WORTH_CUTTING = 4
"""A table counts as long only if it has more than this many times the rows that would be shown."""

_WRITTEN_OUT_FROM = 1e4
_WRITTEN_OUT_BELOW = 1e15
"""Four significant digits would need an exponent from the first, and a float's digits run out near the second."""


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
        return f"{value:,.0f}" if _WRITTEN_OUT_FROM <= abs(value) < _WRITTEN_OUT_BELOW else f"{value:.4g}"
    if value is None:
        return "-"
    return "".join(character if character.isprintable() else "?" for character in str(value))


def excerpt(columns: Columns, most: int = _ROWS) -> tuple[dict[str, list[str]], int]:
    """All of a short table as text, or `most` rows of a long one; and the number of rows left out."""
    rows = max(map(len, columns.values()), default=0)
    shown = most if rows > _WORTH_CUTTING * most else rows
    cells = {name: [cell(value) for value in values[:shown]] for name, values in columns.items()}
    return cells, rows - shown


def is_text(values: Any) -> bool:
    """Whether a column holds text, to be aligned on the left."""
    return len(values) > 0 and isinstance(next(iter(values)), str)


def table(columns: Columns) -> str:
    """Aligned columns under their headings."""
    cells, left_out = excerpt(columns)
    aligned = [_aligned([name, *texts], left=is_text(columns[name])) for name, texts in cells.items()]
    lines = ["  ".join(row).rstrip() for row in zip(*aligned, strict=True)]
    if left_out:
        lines.append(f"and {left_out:,} more rows")
    return "\n".join(f"  {line}" for line in lines)


def _aligned(texts: list[str], left: bool) -> list[str]:
    width = max(map(len, texts))
    return [text.ljust(width) if left else text.rjust(width) for text in texts]
