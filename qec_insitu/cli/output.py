"""How commands hand work to workers, and results to the user."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

import qec_insitu as qi
from qec_insitu.errors import InputError, whole

if TYPE_CHECKING:
    from qec_insitu.parallel import Workers
    from qec_insitu.report.result import Result


def executor(workers: int | None, scheduler: str | None) -> Workers:
    """A cluster's executor stays open until the command ends."""
    if scheduler is None:
        return workers if workers is None else whole("workers", workers)
    if workers is not None:
        raise InputError("--workers starts local workers, and --scheduler uses a cluster's. Give one of them.")
    return click.get_current_context().with_resource(qi.cluster(scheduler))


def say(text: str, fields: Mapping[str, Any], as_json: bool) -> None:
    """Prints the text, or the fields with the warnings so far."""
    if as_json:
        text = json.dumps({**fields, "warnings": click.get_current_context().obj}, allow_nan=False)
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "replace").decode(encoding))


def show(*results: Result, as_json: bool, report: str | None = None, **more: Any) -> None:
    """Prints results, the main one first, and writes their report."""
    if report is not None:
        from qec_insitu.report.html import write_page
        from qec_insitu.report.result import sections_of

        write_page(sections_of(results), report, warnings=click.get_current_context().obj)
    fields = (
        {name: value for result in reversed(results) for name, value in result.to_dict().items()} if as_json else {}
    )
    say("" if as_json else "\n\n".join(map(str, results)), fields | more, as_json)
