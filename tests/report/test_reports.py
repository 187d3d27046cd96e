import html
import json
import os
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.figure import Figure

import qec_insitu as qi
from tests.devices import experiment, generated

CODE = "repetition:3"
DEVICE = qi.BitFlip(omega=1, gamma=0.01)
MODEL = f"--code {CODE} --channel bitflip"
HOSTILE = "<img src=x onerror=alert(1)>$\\frac$<b>"

# The page forbids scripts, so another page holds it in a frame and looks at what the browser made of it.
VIEWER = """<iframe src="report.html" onload="const page = this.contentDocument;
document.body.innerText = JSON.stringify({
  widths: [...page.images].map(image => image.naturalWidth),
  text: page.body.innerText, lead: page.querySelector('h1').innerText, bold: page.querySelectorAll('b').length,
  loaded: this.contentWindow.performance.getEntriesByType('resource').map(entry => entry.name)})"></iframe>"""


def opened(folder):
    """What headless Chromium sees of report.html, and its console."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("no Chromium on PATH, so the reports were written and not opened")
    (folder / "viewer.html").write_text(VIEWER)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files enable-logging=stderr dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={folder / 'profile'}",
        (folder / "viewer.html").as_uri(),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", done.stdout, re.DOTALL)[1]))
    return seen, [line for line in done.stderr.splitlines() if ":CONSOLE" in line]


@pytest.mark.parametrize(
    ("line", "figures"),
    [
        ("learn --drift", 6),
        ("bench --workers 1", 2),
        (f"validate r.csv {MODEL} --set omega=1 --set gamma=0.01", 2),
        (f"fit r.csv {MODEL}", 3),
        (f"fit r.csv {MODEL} --method smc --seed 1", 3),
        (f"compare r.csv {MODEL} --channel flips --particles 800 --seed 1", 1),
        ("control --rounds 100 --runs 4 --workers 1 --seed 1", 3),
    ],
    ids=lambda value: str(value).split()[0],
)
def test_reports_open_offline_and_keep_text_as_text(cli, tmp_path, line, figures):
    qi.sample(CODE, DEVICE, tau=[0.3, 0.6], omega_c=[0.7, 1.3], shots=5000, seed=1, out="r.csv")
    qi.sample_circuit(generated(3, 3, 0.01), shots=5000, seed=1, out=HOSTILE)
    folders = [HOSTILE] if line.startswith(("learn", "bench")) else []
    finding = cli(f"{line} --report report.html --json", *folders).json["finding"]
    assert not re.search(r"https?:|<script", (tmp_path / "report.html").read_text())
    seen, console = opened(tmp_path)
    assert (console, seen["loaded"], seen["bold"], seen["lead"]) == ([], [], 0, finding)
    assert [width > 0 for width in seen["widths"]] == [True] * figures
    assert HOSTILE in seen["text"] or not line.startswith("learn")


def test_the_browser_check_can_fail(tmp_path):
    (tmp_path / "report.html").write_text("<h1>a</h1><img src='absent.png'><script>console.error('broken')</script>")
    seen, console = opened(tmp_path)
    assert (seen["widths"], len(console)) == ([0], 1)


def test_the_demo_tells_the_chain_and_then_the_papers_loop(cli, tmp_path):
    story = cli("demo --out d --json").json
    rows = {row["step"]: row for row in story["rows"]}
    chain, loop = ["characterize", "twin", "predict", "forecast", "steer"], ["sample", "validate", "fit", "control"]
    assert list(rows) == [*chain, "learn", "bench", *loop]
    for step in ("characterize", "twin"):
        assert rows[step]["found"].partition(" at ")[0] == rows[step]["hidden truth"].partition(" at ")[0]
    assert story["notes"] == [f"Report: {tmp_path.resolve() / 'd/report.html'}"]
    sections = (tmp_path / "d/report.html").read_text().split("<h2>")[1:]
    assert len(sections) == 8
    assert all("<figure>" in section for section in sections)
    kept = {"records.parquet", "surface_code", "learned.dem", "mechanisms.csv", "logical_errors.csv", "twin.json"}
    assert {path.name for path in (tmp_path / "d").iterdir()} == kept | {"chip.json", "report.html"}


def records(**controls):
    return qi.sample(CODE, DEVICE, shots=20_000, seed=2, **controls or {"tau": [0.3, 0.6], "omega_c": [0.7, 1.3]})


def runs():
    return [experiment(generated(3, r, 0.01), generated(3, r, 0.01), 5000, seed=r) for r in (2, 4)]


@pytest.mark.parametrize(
    "make",
    [
        lambda: qi.probs("steane", qi.Flips(p=0.1)),
        lambda: qi.validate(records(), CODE, DEVICE),
        lambda: qi.fit(records(tau=0.7), CODE, "bitflip"),
        lambda: qi.fit(records(tau=0.7), CODE, "flips"),
        lambda: qi.fit(records(tau=0.7), CODE, "flips", method="smc", seed=1),
        lambda: qi.fit(records(), CODE, "bitflip", per_qubit=True),
        lambda: qi.fit(records(), CODE, "bitflip", drift=1e-4),
        lambda: qi.compare(records(tau=0.7), CODE, {"$a_$": "flips", "_b": "pairflips"}, seed=1),
        lambda: qi.plan(CODE, DEVICE),
        lambda: qi.plan_surface(qi.Pauli(px=0.01, pz=0.02), tau=1, qubits=17, shots=1000, seed=1),
        lambda: qi.control(runs=2, rounds=20, per_qubit=True, seed=1),
        lambda: qi.learn(runs()[0]),
        lambda: qi.error_budget(qi.learn(runs()[0])),
        lambda: qi.bench(runs()),
        lambda: qi.characterize(runs(), plain=True),
        lambda: qi.steer(epochs=4, seed=1),
    ],
)
def test_every_result_prints_tabulates_and_draws(make, tmp_path):
    result = make()
    figure, ax = plt.subplots()
    assert str(result).startswith(result.finding)
    assert "<table>" in result._repr_html_()
    assert isinstance(result.to_frame(), pd.DataFrame)
    json.dumps(result.to_dict(), allow_nan=False)
    assert result.plot(ax) is ax
    assert all([ax.has_data(), ax.get_xlabel(), ax.get_ylabel()])
    plt.close(figure)
    result.write_report(tmp_path / "r.html")
    titles = re.findall(r"<figure><h3>(.*?)</h3>", (tmp_path / "r.html").read_text())
    assert list(map(html.unescape, titles)) == list(result.figures)
    for title in result.figures:
        assert result.plot(Figure().subplots(), figure=title).has_data()
    assert all(isinstance(result.to_frame(name), pd.DataFrame) for name in result.tables)
    assert all(heading in str(result) for heading in result.to_frame("summary"))
