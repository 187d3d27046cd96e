"""How commands hand results to the user."""

from __future__ import annotations

import json
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TextIO

import click

if TYPE_CHECKING:
    from qec_insitu.report.result import Result

_SPELLINGS = {"±": "+/-", "−": "-", "–": "-", "×": "x", "·": "*", "√": "sqrt", "∞": "inf", "½": "1/2", "µ": "u"}
_SPELLINGS |= {"≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "→": "->"}
"""The signs whose loss would change what a number says."""


def say(text: str, fields: Mapping[str, Any], as_json: bool) -> None:
    """Prints the text, or the fields with the warnings so far."""
    if as_json:
        _print_json(fields)
    else:
        _print(text)


def show(
    *results: Result, as_json: bool, report: str | None = None, for_people: Sequence[Result] = (), **more: Any
) -> None:
    """Prints results, the main one first, and writes their report. `more` holds further fields of the JSON.

    Any results `for_people` take their place in the text and the report.
    """
    shown = for_people or results
    if report is not None:
        from qec_insitu.report.html import write_page
        from qec_insitu.report.result import sections_of

        write_page(sections_of(shown), report, warnings=_warnings_so_far())
    if as_json:
        fields: dict[str, Any] = {}
        for result in reversed(results):  # Where results share a key, the main one has the last word.
            fields |= result.to_dict()
        _print_json(fields | more)
    else:
        _print("\n\n".join(map(str, shown)))


def _warnings_so_far() -> list[str]:
    """`cli.run` keeps them as the context's object."""
    return click.get_current_context().obj


def _print_json(fields: Mapping[str, Any]) -> None:
    _print(json.dumps({**fields, "warnings": _warnings_so_far()}, allow_nan=False))


def _print(text: str) -> None:
    click.echo(printable(text, sys.stdout))


def complain(text: str) -> None:
    """Prints a warning or an error."""
    click.echo(printable(text, sys.stderr), err=True)


def printable(text: str, stream: TextIO) -> str:
    """With the characters that the stream's encoding lacks spelt out. Windows encodes piped output as cp1252."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    lacking = [character for character in set(text) if not character.encode(encoding, "ignore")]
    return text.translate({ord(character): _in_ascii(character) for character in lacking})


def _in_ascii(character: str) -> str:
    """A Greek letter becomes its name, and an accent is left off.

    >>> [_in_ascii(character) for character in "ωΛ±é²語"]
    ['omega', 'Lambda', '+/-', 'e', '^2', '?']
    """
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    match name.split():
        case ["GREEK", size, "LETTER", letter]:
            return letter.title() if size == "CAPITAL" else letter.lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"
    return f"^{plain}" if name.startswith("SUPERSCRIPT") else plain
