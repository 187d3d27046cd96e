import json
import os
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

# The test workers already use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from qec_insitu.cli import run

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def refuse_constant(name):
    raise AssertionError(f"{name} is not strict JSON")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder. With --json, `.json` is the parsed output."""
    monkeypatch.chdir(tmp_path)

    def call(line, *more, status=0):
        capsys.readouterr()
        code = run([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert code == status, err
        parsed = json.loads(out, parse_constant=refuse_constant) if "--json" in line and status < 2 else None
        return SimpleNamespace(out=out, err=err, json=parsed)

    return call


class ThreadPerJob(Executor):
    """Gives each job a thread that ends with it."""

    def submit(self, function, *arguments):
        with ThreadPoolExecutor(1) as own:
            return own.submit(function, *arguments)


@pytest.fixture(scope="session")
def aer():
    """Aer's own thread never ends, and beside it every later test would spawn its workers, at seconds a pool."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("qiskit_aer.jobs.utils.DEFAULT_EXECUTOR", ThreadPerJob())
        yield


@pytest.fixture(scope="session")
def hardware():
    if not (folder := os.environ.get("QEC_INSITU_DATA")):
        pytest.skip("QEC_INSITU_DATA does not name the folder of Google's and IBM's data")
    return Path(folder)
