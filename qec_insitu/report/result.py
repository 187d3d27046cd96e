"""What every result can do: print, tabulate, plot and write a report."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from qec_insitu.errors import InputError, listing
from qec_insitu.files.columns import Columns
from qec_insitu.files.json_files import plain
from qec_insitu.files.outputs import PathLike
from qec_insitu.report.text import table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

T = TypeVar("T")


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

    @property
    def tables(self) -> tuple[str, ...]:
        """The names that `to_frame` takes. "summary" is the table that the result prints."""
        return tuple(self._tables())

    def to_frame(self, table: str | None = None) -> pd.DataFrame:
        """One of the result's tables, as a DataFrame.

        Args:
            table: One of `tables`. By default, the main table.

        Returns:
            The whole table.

        Raises:
            InputError: The result has no such table.
        """
        import pandas as pd

        if table is None:
            return pd.DataFrame(self._columns())
        if table not in (tables := self._tables()):
            raise InputError(f"a {type(self).__name__} has no table {table!r}. It has: {listing(tables, len(tables))}.")
        return pd.DataFrame(tables[table])

    @property
    def figures(self) -> tuple[str, ...]:
        """The names that `plot` takes, which are the titles in the report. The main one is first."""
        return tuple(self._figures())

    def plot(self, ax: Axes | None = None, *, figure: str = "") -> Axes:
        """Draws one of the result's figures.

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.
            figure: One of `figures`, or a part of it, such as "budget". By default, the main one.

        Returns:
            The axes.

        Raises:
            InputError: The result has no such figure.
        """
        from qec_insitu.report.style import draw

        if not (panels := self._figures()):
            raise InputError(f"a {type(self).__name__} has nothing to draw.")
        named = [title for title in panels if figure.lower() == title.lower()]
        named += [title for title in panels if figure.lower() in title.lower()]
        if not named:
            titles = listing(map(repr, panels), len(panels))
            raise InputError(f"no figure has {figure!r} in its title. There are {titles}.")
        return draw(panels[named[0]], ax)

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

    def _tables(self) -> dict[str, Any]:
        """Each as rows or as columns."""
        tables = {"summary": self._brief()} | {name: each for name, each in self._fields().items() if _is_table(each)}
        of_parts = [each for part in self._parts() for each in part._tables().items()]  # noqa: SLF001 (our own class)
        return _uniquely_named([*tables.items(), *of_parts])

    def _figures(self) -> dict[str, Panel]:
        return _uniquely_named((panel.title, panel) for section in self._sections() for panel in section.panels)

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


def _is_table(field: object) -> bool:
    """Whether it is a list of rows, or a mapping of equally long columns."""
    if isinstance(field, Mapping):
        lengths = {len(column) if isinstance(column, list | np.ndarray) else None for column in field.values()}
        return len(lengths) == 1 and None not in lengths
    return isinstance(field, list) and all(isinstance(row, Mapping) for row in field)


def _uniquely_named(pairs: Iterable[tuple[str, T]]) -> dict[str, T]:
    """A name that comes again is numbered.

    >>> _uniquely_named([("a", 1), ("b", 2), ("a", 3)])
    {'a': 1, 'b': 2, 'a 2': 3}
    """
    times: Counter[str] = Counter()
    named = {}
    for name, value in pairs:
        times[name] += 1
        named[name if times[name] == 1 else f"{name} {times[name]}"] = value
    return named


def sections_of(results: Iterable[Result]) -> list[Section]:
    """What a report of these results holds."""
    return [section for result in results for section in result._sections()]  # noqa: SLF001 (our own class)
