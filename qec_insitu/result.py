"""What every result can do: print, tabulate, plot and write a report."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

from qec_insitu.files.columns import Columns
from qec_insitu.files.json_files import plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Z95 = 1.959964
"""The half-width of a 95% interval, in standard errors."""


class Result(ABC):
    """A frozen result. Subclasses say what was found; `report/` decides how that looks."""

    @property
    @abstractmethod
    def finding(self) -> str:
        """The result in one sentence."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What else a reader should know."""
        return ()

    @property
    def _parts(self) -> tuple[Result, ...]:
        """The results whose figures are this one's."""
        return (self,)

    @abstractmethod
    def _columns(self) -> Columns:
        """The whole table."""

    def _brief(self) -> Columns:
        """The table for people, most telling rows first."""
        return self._columns()

    @abstractmethod
    def _fields(self) -> Mapping[str, Any]:
        """What `to_dict` holds beside the finding and the notes."""

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values: what `--json` prints."""
        return dict(plain({**self._fields(), "finding": self.finding, "notes": self.notes}))

    def to_frame(self) -> pd.DataFrame:
        """The result as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws the result's main figure on `ax`, or on new axes."""
        from qec_insitu.report.figures import plot

        return plot(self, ax)

    def write_report(self, path: str | PathLike[str]) -> None:
        """Writes one self-contained HTML page."""
        from qec_insitu.report.html import write_report

        write_report([self], path)

    def _repr_html_(self) -> str:
        from qec_insitu.report.html import fragment

        return fragment(self)

    def __repr__(self) -> str:
        from qec_insitu.report.text import describe

        return describe(self)


def with_error(value: float, error: float) -> str:
    """A value to the precision that its error deserves.

    >>> with_error(1.002345, 0.00123)
    '1.0023 ± 0.0012'
    """
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{digits}f} ± {error:.{digits}f}" if digits < 10 else f"{value:.6g} ± {error:.2g}"
