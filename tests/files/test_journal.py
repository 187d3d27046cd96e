"""A run that was stopped takes up where it was."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import pytest

import qec_insitu as qi
from tests.devices import generated


@pytest.mark.parametrize(
    ("line", "stop", "status"),
    [
        ("sample --code repetition:3 --channel flips --set p=0.1 --shots 1e9 --counts --seed 3", signal.SIGKILL, -9),
        ("sample --code repetition:3 --channel flips --set p=0.1 --shots 1e9 --counts --seed 3", signal.SIGINT, 130),
        ("bench run --decoder correlated", signal.SIGKILL, -9),
    ],
    ids=["killed", "interrupted", "bench"],
)
def test_a_stopped_run_resumes_to_the_same_result(cli, tmp_path, line, stop, status):
    if line.startswith("bench"):
        qi.sample_circuit(generated(3, 10, 0.01), shots=200_000, seed=3, out="run")
    command = [sys.executable, "-m", "qec_insitu", *line.split(), "--workers=2", "--out=a.csv"]
    journal = tmp_path / ".a.csv.resume"
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A shell's background jobs ignore it.
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True, "preexec_fn": hear_ctrl_c}
    with subprocess.Popen(command, **options) as process:
        while process.poll() is None and not (journal.exists() and journal.read_bytes().count(b"NUMPY") > 2):
            time.sleep(0.005)
        if stop == signal.SIGINT:
            os.killpg(process.pid, stop)
        else:
            process.kill()
        assert "Traceback" not in process.communicate(timeout=60)[1]  # This also waits for the workers to go.
    assert (process.returncode, (tmp_path / "a.csv").exists()) == (status, False)
    journal.write_bytes(journal.read_bytes()[:-7])  # As if it had died while writing.
    assert "resuming" in cli(f"{line} --workers 1 --out a.csv").err
    cli(f"{line} --workers 1 --out b.csv")
    columns = 2 if line.startswith("bench") else None  # Shots and errors; the seconds differ.
    resumed, fresh = (
        [row.split(",")[:columns] for row in (tmp_path / name).read_text().split("\n")] for name in ("a.csv", "b.csv")
    )
    assert resumed == fresh
    assert not list(tmp_path.glob(".*"))
