"""The result of a command that tells a story and leaves files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.report.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class Story(Result):
    """What `demo` or `paper` found, and where it left its files.

    Attributes:
        headline: The outcome in one sentence.
        rows: The table, as a mapping for each row.
        folder: Where the files are.
        remarks: Further sentences.
        results: Those that were made on the way. A report shows them after the table.
    """

    headline: str
    rows: Sequence[Mapping[str, Any]]
    folder: Path
    remarks: tuple[str, ...]
    results: tuple[Result, ...]

    @property
    def finding(self) -> str:
        """The headline."""
        return self.headline

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks."""
        return self.remarks

    def _parts(self) -> tuple[Result, ...]:
        return self.results

    def _columns(self) -> Columns:
        return to_columns(self.rows)

    def _fields(self) -> Mapping[str, Any]:
        return {"out": str(self.folder), "rows": self.rows}
