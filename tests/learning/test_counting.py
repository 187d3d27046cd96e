"""Workers that read their own shots, and a count that is stopped and taken up again."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import qec_insitu as qi
from qec_insitu.arrays import pack, unpack
from qec_insitu.files import journal
from qec_insitu.learning import counting
from tests.devices import generated, shots_of
from tests.remote import Remote

CIRCUIT = generated(3, 5, 0.005)
SHOTS = 10**6


@pytest.fixture(scope="module")
def dets():
    return shots_of(CIRCUIT, SHOTS, seed=1)[0]


@pytest.fixture
def file(dets, tmp_path, monkeypatch):
    monkeypatch.setattr(counting, "_STEPS_PER_TASK", 2**22)
    dets.tofile(tmp_path / "dets.b8")
    return tmp_path / "dets.b8"


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
@pytest.mark.parametrize("case", ["plain", "likelihood", "drift", "every other", "reversed", "appended", "dead qubit"])
def test_workers_read_for_themselves_to_the_same_result(file, dets, case):
    bits = unpack(dets, 40)
    reading = {"reversed": {"bit_order": "reversed"}, "appended": {"appended_observables": True}}.get(case, {})
    options = {"likelihood": {"method": "likelihood"}, "drift": {"drift": True}}.get(case, {})
    if case == "dead qubit":
        bits[:, [9, 17]] ^= np.random.default_rng(0).integers(2, size=(SHOTS, 1), dtype=np.uint8)
    pack({"reversed": bits[:, ::-1], "appended": np.pad(bits, ((0, 0), (0, 1)))}.get(case, bits)).tofile(file)
    rows = slice(None, None, 2 if case == "every other" else 1)
    remote = Remote()
    learned = qi.learn(qi.Experiment(CIRCUIT, dets=file, **reading)[rows], workers=remote, **options)
    assert learned.dem == qi.learn(qi.Experiment(CIRCUIT, dets=pack(bits))[rows], workers=1, **options).dem
    assert len(remote.sent) > 1
    assert remote.bytes_sent < dets.nbytes / 20


@pytest.mark.parametrize("trouble", ["cannot read", "another size or date"])
def test_workers_that_do_not_see_the_file_are_sent_the_shots(file, dets, trouble):
    def spoil(task):
        if task == 3:
            file.unlink()
            if trouble != "cannot read":
                file.write_bytes(bytes(dets.nbytes - 5))

    remote = Remote(spoil)
    with pytest.warns(qi.InsituWarning, match=f"{trouble}.*sent to the workers"):
        learned = qi.learn(qi.Experiment(CIRCUIT, dets=file), workers=remote)
    assert learned.dem == qi.learn(qi.Experiment(CIRCUIT, dets=dets)).dem
    assert remote.bytes_sent > dets.nbytes / 2


def stopped_at(last_task, run, out, **options):
    def stop(task):
        if task == last_task:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        qi.learn(run, workers=Remote(stop), resume=out, **options)


@pytest.fixture
def saving_always(monkeypatch):
    monkeypatch.setattr(journal, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(journal, "_BYTES_PER_SECOND", np.inf)


@pytest.mark.usefixtures("saving_always")
def test_each_count_of_a_stopped_run_is_taken_up_where_it_was(file, tmp_path):
    run = qi.Experiment(CIRCUIT, dets=file)
    fresh, resumed = Remote(), Remote()
    expected = qi.learn(run, workers=fresh, method="likelihood")
    stopped_at(len(fresh.sent) - 2, run, tmp_path / "m.dem", method="likelihood")
    with pytest.warns(qi.InsituWarning, match="resuming"):
        assert qi.learn(run, workers=resumed, method="likelihood", resume=tmp_path / "m.dem").dem == expected.dem
    assert len(resumed.sent) == 4  # Those from the one that was stopped, and the one that was under way beside it.
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.usefixtures("saving_always")
@pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")
@pytest.mark.parametrize("change", ["a shot", "the snapshot"])
def test_totals_that_cannot_be_trusted_are_not_used(file, dets, tmp_path, change):
    stopped_at(5, qi.Experiment(CIRCUIT, dets=file), tmp_path / "m.dem")
    (snapshot,) = tmp_path.glob(".*totals*")
    dets = dets.copy()
    if change == "a shot":
        dets[2000] ^= 1  # No fingerprint reads this one.
        dets.tofile(file)
    else:
        snapshot.write_bytes(snapshot.read_bytes()[:-50])
    learned = qi.learn(qi.Experiment(CIRCUIT, dets=file), resume=tmp_path / "m.dem")
    assert learned.dem == qi.learn(qi.Experiment(CIRCUIT, dets=dets)).dem


def test_the_command_resumes_after_it_is_killed(cli, dets, tmp_path):
    CIRCUIT.to_file(tmp_path / "c.stim")
    dets.tofile(tmp_path / "d.b8")
    line = "learn --circuit c.stim --dets d.b8 --workers 1 --out"
    slowed = (
        "import time; from qec_insitu.learning import parity; count = parity.add_counts; "
        "parity.add_counts = lambda *given: (time.sleep(0.6), count(*given)); "
        "from qec_insitu.cli import main; main()"
    )
    with subprocess.Popen([sys.executable, "-c", slowed, *line.split(), "a.dem"]) as process:
        while process.poll() is None and not list(tmp_path.glob(".*totals0")):
            time.sleep(0.01)
        process.kill()
    assert (process.returncode, (tmp_path / "a.dem").exists()) == (-signal.SIGKILL, False)
    assert "resuming" in cli(f"{line} a.dem").err
    assert "resuming" not in cli(f"{line} b.dem").err
    assert (tmp_path / "a.dem").read_text() == (tmp_path / "b.dem").read_text()
    assert not list(tmp_path.glob(".*"))
