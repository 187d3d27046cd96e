"""Results as HTML that needs nothing else: no script, no font and no network."""

import base64
from collections.abc import Sequence
from typing import Any

import jinja2
from matplotlib.figure import Figure

from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.report import text
from qec_insitu.report.result import Panel, Section
from qec_insitu.report.style import rendered, style
from qec_insitu.version import VERSION

_FIGURE_INCHES = (5.6, 4.2)
_ROWS = 30
"""How much of a long table is shown. A page has more room than a terminal."""

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("qec_insitu.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
)


def _image(panel: Panel) -> str:
    """The figure as a data URL."""
    with style():
        figure = Figure(figsize=_FIGURE_INCHES)
        panel.draw(figure.subplots())
        svg = rendered(figure, "svg")
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


def _template_fields(section: Section) -> dict[str, Any]:
    """What section.html calls `section`."""
    cells, left_out = text.excerpt(section.table, most=_ROWS)
    return {
        "finding": section.finding,
        "notes": section.notes,
        "headings": [(name, text.is_text(values)) for name, values in section.table.items()],
        "rows": list(zip(*cells.values(), strict=True)),
        "left_out": left_out,
        "figures": [(panel.title, panel.caption, _image(panel)) for panel in section.panels],
    }


def fragment(section: Section) -> str:
    """For a notebook: the finding, the table and the notes."""
    return _TEMPLATES.get_template("section.html").render(section=_template_fields(section), heading="p")


def write_page(sections: Sequence[Section], path: PathLike, *, warnings: Sequence[str] = ()) -> None:
    """Writes a page with the sections in order, and the warnings that their work gave."""
    fields = [_template_fields(section) for section in sections]
    said = [f"Warning: {warning}" for warning in warnings]
    page = _TEMPLATES.get_template("page.html").render(sections=fields, warnings=said, version=VERSION)
    write_text(path, page)
