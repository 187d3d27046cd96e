"""Runs the tutorials, and writes what they print and draw into their pages: python docs/tools/refresh.py [NAME]...

A `text` block holds the output of the `sh` or `python` block before it. An image `figures/PAGE-REPORT-N.svg` is the Nth
figure of the report REPORT.html that the page writes.
"""

import base64
import io
import os
import re
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

TUTORIALS = Path(__file__).resolve().parents[1] / "tutorials"
DATA = {"chip": ("chip", "sycamore_chip"), "decoding": ("run", "sycamore/surface_code_bZ_d3_r05_center_3_5")}
"""By page: the name of its folder, and where that is among the hardware data."""
BLOCK = re.compile(r"^```(sh|python|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FIGURE = re.compile(r"\]\((figures/\w+-(\w+)-(\d+)\.svg)\)")
EMBEDDED = re.compile(r'src="data:image/svg\+xml;base64,([^"]+)"')


def refresh(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        if page.stem in DATA:
            name, source = DATA[page.stem]
            Path(name).symlink_to(Path(os.environ["QEC_INSITU_DATA"], source))
        text = with_outputs(page.read_text(encoding="utf-8"))
        for image, report, number in FIGURE.findall(text):
            figures = EMBEDDED.findall(Path(f"{report}.html").read_text(encoding="utf-8"))
            (TUTORIALS / image).write_bytes(base64.b64decode(figures[int(number) - 1]))
    page.write_text(text, encoding="utf-8")


def with_outputs(text: str) -> str:
    names = {"__name__": "__main__"}
    printed = ""

    def run_or_fill(block: re.Match[str]) -> str:
        nonlocal printed
        language, source = block.groups()
        if language == "text":
            return f"```text\n{printed.rstrip()}\n```"
        printed = shell_output(source) if language == "sh" else python_output(source, names)
        return block[0]

    return BLOCK.sub(run_or_fill, text)


def shell_output(source: str) -> str:
    """Warnings too. The status 1 is that of a validation that disagrees, which a page may well show."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["sh", "-ec", source], env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    if done.returncode not in (0, 1):
        sys.exit(f"{source}{done.stdout}")
    return done.stdout


def python_output(source: str, names: dict[str, str]) -> str:
    with redirect_stdout(io.StringIO()) as printed:
        exec(source, names)
    return printed.getvalue()


if __name__ == "__main__":
    for chosen in [TUTORIALS / f"{name}.md" for name in sys.argv[1:]] or sorted(TUTORIALS.glob("*.md")):
        refresh(chosen)
