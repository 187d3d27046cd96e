"""What every result can do: print, tabulate, plot and write a report."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from qec_insitu.errors import InputError, listing
from qec_insitu.files.columns import Columns
from qec_insitu.files.json_files import plain
from qec_insitu.files.outputs import PathLike
from qec_insitu.report.text import table

if TYPE_CHECKING:
    import pandas as pd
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


class Result(ABC):
    """A frozen result, which prints, tabulates, plots and writes a report.

    A subclass says what was found, through `finding`, `notes` and the hooks below. Only this class calls the hooks.
    """

    @property
    @abstractmethod
    def finding(self) -> str:
        """The result in one sentence."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What else a reader should know, a sentence or two each."""
        return ()

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values, with None for what is not finite: what `--json` prints."""
        return dict(plain({**self._fields(), "finding": self.finding, "notes": self.notes}))

    def to_frame(self, table: str | None = None) -> pd.DataFrame:
        """One of the result's tables, as a DataFrame.

        Args:
            table: The key of any list of rows in `to_dict()`. By default, the main table.

        Returns:
            The whole table.

        Raises:
            InputError: The result has no such table.
        """
        import pandas as pd

        if table is None:
            return pd.DataFrame(self._columns())
        lists = {name: rows for name, rows in self._fields().items() if isinstance(rows, list)}
        tables = {name: rows for name, rows in lists.items() if all(isinstance(row, Mapping) for row in rows)}
        if table not in tables:
            raise InputError(f"a {type(self).__name__} has no table {table!r}. It has: {listing(tables) or 'none'}.")
        return pd.DataFrame(tables[table])

    def plot(self, ax: Axes | None = None, *, figure: str = "") -> Axes:
        """Draws one of the result's figures.

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.
            figure: A word of the title that it has in the report, such as "budget". By default, the main one.

        Returns:
            The axes.

        Raises:
            InputError: The result has no such figure.
        """
        from qec_insitu.report.style import draw

        panels = [panel for section in self._sections() for panel in section.panels]
        if not panels:
            raise InputError(f"a {type(self).__name__} has nothing to draw.")
        if not (named := [panel for panel in panels if figure.lower() in panel.title.lower()]):
            titles = listing(repr(panel.title) for panel in panels)
            raise InputError(f"no figure has {figure!r} in its title. There are {titles}.")
        return draw(named[0], ax)

    def write_report(self, path: PathLike) -> None:
        """Writes one self-contained HTML page, with all the result's figures.

        Args:
            path: The file to write.

        Raises:
            InsituError: The file cannot be written.
        """
        from qec_insitu.report.html import write_page

        write_page(self._sections(), path)

    def __repr__(self) -> str:
        parts = (self.finding, table(self._brief()), "\n".join(self.notes))
        return "\n\n".join(part for part in parts if part)

    def _repr_html_(self) -> str:
        from qec_insitu.report.html import fragment

        return fragment(Section(self.finding, self.notes, self._brief()))

    # The hooks.

    @abstractmethod
    def _columns(self) -> Columns:
        """The whole table."""

    @abstractmethod
    def _fields(self) -> Mapping[str, Any]:
        """What `to_dict` holds beside the finding and the notes."""

    def _brief(self) -> Columns:
        """The table for people, most telling rows first."""
        return self._columns()

    def _panels(self) -> list[Panel]:
        """The figures, the main one first. Import their module here, so that Matplotlib loads only when needed."""
        return []

    def _parts(self) -> Sequence[Result]:
        """Other results, whose sections follow this one's in its report."""
        return ()

    def _sections(self) -> list[Section]:
        own = Section(self.finding, self.notes, self._brief(), self._panels())
        return [own, *sections_of(self._parts())]


def sections_of(results: Iterable[Result]) -> list[Section]:
    """What a report of these results holds."""
    return [section for result in results for section in result._sections()]  # noqa: SLF001 (our own class)
