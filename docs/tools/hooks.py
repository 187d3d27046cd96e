"""What MkDocs adds to the Markdown pages: the README as the home page, the two references, and set mathematics."""

import html
import re
from pathlib import Path

import click
import latex2mathml.converter
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import qec_insitu as qi
from qec_insitu.cli import group

README = Path(__file__).parents[2] / "README.md"
HELP_COLUMNS = 110
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {
        "index.md": README.read_text(encoding="utf-8").replace("](docs/", "]("),
        "reference/commands.md": command_reference(),
        "reference/python.md": python_reference(),
    }
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def command_reference() -> str:
    parts = [
        "# Every command and flag",
        "This is what `--help` prints. [Using the commands](../commands.md) explains what they share.",
    ]
    program = click.Context(group, info_name="qec-insitu", terminal_width=HELP_COLUMNS, **group.context_settings)
    for name, command in group.commands.items():
        text = command.get_help(click.Context(command, info_name=name, parent=program))
        parts += [f"## {name}", f"```\n{text}\n```"]
    return "\n\n".join(parts)


def python_reference() -> str:
    """mkdocstrings reads the source, so it is told where each public name is defined."""
    parts = [
        "# Every function and class",
        "Each of these is an attribute of `qec_insitu`. [Using Python](../api.md) sorts them by their use.",
    ]
    for name in sorted([*qi.__all__, "QInferModel"], key=str.lower):
        parts.append(f"::: {getattr(qi, name).__module__}.{name}")
    return "\n\n".join(parts)


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, so the site needs no script or font for its formulas."""
    return FORMULA.sub(as_mathml, content)


def as_mathml(formula: re.Match[str]) -> str:
    element, latex = formula.groups()
    return latex2mathml.converter.convert(html.unescape(latex), display="block" if element == "div" else "inline")
