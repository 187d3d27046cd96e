"""Runs each page's `sh` and `python` examples, in order. Those marked `bash` install or take long, and are left out."""

import os
import re
import shlex
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

import pytest

import qec_insitu as qi
from qec_insitu import limits

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SHOWS_A_DISAGREEMENT = ("channel", "validate")
PART_OF_CHIP = ("surface_code_bX_d3_r11_center_5_7", "surface_code_bX_d5_r11_center_5_5")
DATA = {
    "chip": {f"chip/{name}": f"sycamore_chip/{name}" for name in PART_OF_CHIP},
    "decoding": {"run": "sycamore/surface_code_bZ_d3_r05_center_3_5"},
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("aer")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.stem
)
def test_examples_run(cli, page, request, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for link, source in DATA.get(page.stem, {}).items():
        Path(link).parent.mkdir(exist_ok=True)
        Path(link).symlink_to(request.getfixturevalue("hardware") / source)
    names = {"__name__": "__main__"}
    for language, text in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        for program, *arguments in map(shlex.split, text.replace("\\\n", "").splitlines()):
            if program == "qec-insitu":
                before_pipe = takewhile(lambda word: word != "|", arguments)
                cli("", *before_pipe, status=int((page.stem, arguments[0]) == SHOWS_A_DISAGREEMENT))
            else:
                subprocess.run([program, *arguments], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (path := page.parent / target).exists()
        heading = "'?".join(anchor).replace("-", ",? ")
        assert not anchor or re.search(rf"^#+ {heading}\??$", path.read_text(), re.MULTILINE | re.IGNORECASE)


def test_the_api_page_names_everything_that_is_public():
    assert set(qi.__all__) <= set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text()))


def test_the_formats_page_states_every_limit():
    page = (ROOT / "docs/formats.md").read_text()
    for limit in (value for value in vars(limits).values() if isinstance(value, limits.Limit)):
        spellings = (
            f"{limit.most:,}",
            f"{limit.most >> 20} MiB",
            f"{limit.most >> 30} GiB",
            f"{limit.most:.0e}".replace("+", ""),
        )
        assert any(re.search(rf"[|;] {spelling}[ ;]", page) for spelling in spellings), limit
