"""How `--help` is laid out: the commands by job, and the examples under each command."""

import sys
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import click

from qec_insitu.cli.output import printable


class _Formatter(click.HelpFormatter):
    def getvalue(self) -> str:
        return printable(super().getvalue(), sys.stdout)


class _Context(click.Context):
    formatter_class = _Formatter


class JobsGroup(click.Group):
    """Lists its commands under the job that they serve, and gives each one's whole first paragraph."""

    context_class = _Context

    def __init__(self, *arguments: Any, jobs: Mapping[str, Sequence[click.Command]], **more: Any) -> None:
        super().__init__(*arguments, **more)
        self.jobs = jobs
        for command in chain.from_iterable(jobs.values()):
            command.context_class = _Context
            self.add_command(command)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for job, commands in self.jobs.items():
            with formatter.section(job):
                formatter.write_dl([(f"{command.name:{width}}", _summary(command)) for command in commands])


def _summary(command: click.Command) -> str:
    first_paragraph = (command.help or "").split("\n\n")[0]
    return " ".join(first_paragraph.split())


def examples(*lines: str) -> str:
    """A command's epilog. Each line is what follows `qec-insitu`, and may be broken with a newline."""
    shown = [f"  qec-insitu {line}".replace("\n", " \\\n      ") for line in lines]
    heading = "Examples:" if len(lines) > 1 else "Example:"
    return "\n".join(["\b", heading, *shown])  # Click does not rewrap a paragraph that begins with \b.
