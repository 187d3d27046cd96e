"""Timing, memory and reporting."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_CLONE = Path(__file__).parents[1]

# A small process in between, since a child inherits its parent's peak memory.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, "-m", "qec_insitu", *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def data_folder() -> Path | None:
    """Of Google's and IBM's data, and the colour and bicycle codes. If there is none, it says so."""
    if folder := os.environ.get("QEC_INSITU_DATA"):
        return Path(folder)
    print("  skipped: QEC_INSITU_DATA does not name the folder of the data")
    return None


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least of some runs' seconds, and the last one's result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def command(line: str, repeats: int = 1, *, source: Path | None = None) -> tuple[float, float]:
    """A whole qec-insitu command's least seconds and megabytes. `source` is a folder with another version of it."""
    # As pip does on installing. Under PYTHONDONTWRITEBYTECODE, a clone would otherwise be compiled at every start.
    compileall.compile_dir((source or _CLONE) / "qec_insitu", quiet=1)
    watcher = [sys.executable, "-c", _WATCHER, *line.split()]
    runs = [subprocess.check_output(watcher, cwd=source).split() for _ in range(repeats)]
    seconds, memory = min((float(a), float(b)) for a, b in runs)
    return seconds, memory / (2**20 if sys.platform == "darwin" else 2**10)


@contextmanager
def source_at(commit: str) -> Iterator[Path]:
    """A folder with the package as it was at this commit."""
    archive = subprocess.check_output(["git", "archive", commit, "qec_insitu"], cwd=_CLONE)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def claim(what: str, figure: float, detail: str = "", *, least: float | None = None, most: float | None = None) -> None:
    """Prints a figure, and whether it meets its target."""
    bounds = [f"{word} {bound:g}" for word, bound in (("at least", least), ("at most", most)) if bound is not None]
    met = (least is None or figure >= least) and (most is None or figure <= most)
    verdict = f"  [{', '.join(bounds)}: {'met' if met else 'MISSED'}]" if bounds else ""
    shown = f"{figure:,.0f}" if abs(figure) >= 1000 else f"{figure:.3g}"
    print(f"  {what}: {shown}{verdict}  {detail}".rstrip(), flush=True)
