"""How commands hand results to the user."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from qec_insitu.report.result import Result


def say(text: str, fields: Mapping[str, Any], as_json: bool) -> None:
    """Prints the text, or the fields with the warnings so far."""
    if as_json:
        _print_json(fields)
    else:
        _print(text)


def show(*results: Result, as_json: bool, report: str | None = None, **more: Any) -> None:
    """Prints results, the main one first, and writes their report. `more` holds further fields of the JSON."""
    if report is not None:
        from qec_insitu.report.html import write_page
        from qec_insitu.report.result import sections_of

        write_page(sections_of(results), report, warnings=_warnings_so_far())
    if as_json:
        fields: dict[str, Any] = {}
        for result in reversed(results):  # Where results share a key, the main one has the last word.
            fields |= result.to_dict()
        _print_json(fields | more)
    else:
        _print("\n\n".join(map(str, results)))


def _warnings_so_far() -> list[str]:
    """`cli.run` keeps them as the context's object."""
    return click.get_current_context().obj


def _print_json(fields: Mapping[str, Any]) -> None:
    _print(json.dumps({**fields, "warnings": _warnings_so_far()}, allow_nan=False))


def _print(text: str) -> None:
    """A character that the terminal's encoding lacks becomes a question mark."""
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "replace").decode(encoding))
