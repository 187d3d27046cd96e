"""What a result shows of itself, in any medium."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from qec_insitu.files.columns import Columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Panel(NamedTuple):
    """One figure, not yet drawn."""

    title: str
    caption: str
    draw: Callable[[Axes], object]


class Section(NamedTuple):
    """One result's part of a report."""

    finding: str
    notes: Sequence[str]
    table: Columns
    panels: Sequence[Panel] = ()
